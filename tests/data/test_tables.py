"""Data as people hold them."""

import io
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy import stats

from jaxll import SDE, Input, Observation, log_likelihood
from jaxll._data.data import Data
from jaxll._data.times import read_times
from tests.inference.models import ARGS, OU, TS, YS, ou_likelihood, ou_series

RATES = SDE(lambda t, x, a: {"short": 0.7 * (1.5 - x["short"]), "long": 0.7 * (4 - x["long"])}, 0.4)
FRAME = pd.DataFrame({"short": YS, "long": ou_series(TS, seed=5) + 2.5})
EXACT = ou_likelihood(TS, YS) + ou_likelihood(TS, FRAME.long.to_numpy() - 2.5)


def rates(ts, ys, **settings):
    return float(log_likelihood(RATES, ts, ys, **settings))


def test_every_kind_of_table_is_matched_by_name():
    dataset = xr.Dataset({name: ("t", column) for name, column in FRAME.items()}, {"t": TS})
    tables = (
        FRAME,
        FRAME[["long", "short"]].astype("Float64"),
        dict(FRAME),
        pl.DataFrame({name: column.to_numpy() for name, column in FRAME.items()}),
        FRAME.to_records(index=False),
        dataset,
        dataset.to_dataarray().T,
    )
    assert [rates(TS, table) for table in tables] == pytest.approx([EXACT] * len(tables), rel=1e-11)
    assert rates([TS, TS], [FRAME, FRAME[["long", "short"]]]) == pytest.approx(2 * EXACT, rel=1e-11)


def test_a_measurement_and_a_prior_are_matched_by_name():
    mean, first = {"short": 1.0, "long": 4.0}, FRAME.iloc[0].to_numpy()
    matrix = np.array([[1.0, 0.5], [0.5, 9.0]])
    exact = EXACT + stats.multivariate_normal([1, 4], matrix).logpdf(first)
    nested = {"short": {"short": 1.0, "long": 0.5}, "long": {"long": 9.0}}
    for covariance in (nested, pd.DataFrame(matrix, list(mean), list(mean))):
        seen = Observation(lambda t, x, a: x, 0.0, (mean, covariance))
        assert rates(TS, FRAME, observation=seen) == pytest.approx(exact, rel=1e-10)
    with pytest.warns(RuntimeWarning, match=r"alphabetical order: \['long', 'short'\]"):
        rates(TS, FRAME, observation=Observation(seen.measure, 0.0, lambda a: (mean, matrix)))
    with pytest.raises(ValueError, match=r"\['brief'\] too many, and lacks \['short'\]"):
        rates(TS, FRAME.rename(columns={"short": "brief"}), observation=seen)


def test_rows_are_matched_by_index():
    shuffled = FRAME.long.sample(frac=1, random_state=0)
    assert rates(pd.Series(TS), {"short": FRAME.short, "long": shuffled}) == pytest.approx(EXACT)
    renumbered = pd.Series(YS, shuffled.index)
    by_position = log_likelihood(OU, np.arange(120), renumbered, args=ARGS)
    assert by_position == pytest.approx(ou_likelihood(np.arange(120), YS))
    with pytest.warns(RuntimeWarning, match="paired by label"):
        rates(pd.Series(TS, shuffled.index), FRAME)
    timed, kept = FRAME.set_index(TS), np.arange(120) % 3 != 1
    exact = ou_likelihood(TS, YS) + ou_likelihood(TS[kept], timed.long.to_numpy()[kept] - 2.5)
    assert rates(TS, {"short": timed.short, "long": timed.long[kept]}) == pytest.approx(exact)
    with pytest.raises(ValueError, match="different indexes"):
        rates(np.arange(119), {"short": timed.short.iloc[1:], "long": timed.long.iloc[:-1]})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (FRAME.assign(time=TS), r"ys\['time'\]` holds the times"),
        (FRAME.assign(site="a"), r"ys\['site'\]\[0\]` is 'a'"),
        (pl.DataFrame({"on": np.arange(120).astype("datetime64[D]"), "y": YS}), r"\['on'\]` holds"),
        ({"brief": YS, "long": YS}, r"\['brief', 'long'\].*KeyError: 'short'"),
        (pd.read_csv(io.StringIO(FRAME.to_csv(sep=";", index=False))), r"short;long.*`sep`"),
    ],
)
def test_a_column_that_does_not_belong_is_named(table, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rates(TS, table)


def test_a_column_of_labels_warns_where_the_model_would_take_it():
    table = pd.read_csv(io.StringIO(FRAME.to_csv()))
    with pytest.warns(RuntimeWarning, match="'Unnamed: 0'.*looks like a label"):
        log_likelihood(OU, TS, table, args=ARGS)


LONG = pd.DataFrame({"id": np.resize(["b", "a", "c"], 120), "t": TS, "y": YS})
BY_SUBJECT = sum(ou_likelihood(TS[i::3], YS[i::3]) for i in range(3))


def test_a_long_table_by_labels_or_by_groupby():
    groups, blocks = LONG.groupby("id"), LONG.sort_values(["id", "t"])
    values = (
        log_likelihood(OU, LONG.t, LONG.y.astype("Float64").values, series=LONG.id, args=ARGS),
        log_likelihood(OU, blocks.t, blocks.y, series=LONG.id, args=ARGS),
        log_likelihood(OU, groups.t, groups.y, args=ARGS),
    )
    np.testing.assert_allclose(values, BY_SUBJECT, rtol=1e-11)
    with pytest.raises(ValueError, match="several subjects.*`series`"):
        log_likelihood(OU, blocks.t, blocks.y, args=ARGS)
    with pytest.raises(ValueError, match=r"ts\[3\]`.*series 'b'"):
        log_likelihood(OU, -TS, YS, series=LONG.id, args=ARGS)


def test_covariates_follow_their_subjects_in_every_form():
    levels, groups = {"a": 1.0, "b": 2.0, "c": 1.5}, LONG.groupby("id")
    table, args = LONG.assign(mu=LONG.id.map(levels))[["mu"]], {"kappa": 0.7, "sigma": 0.4}
    exact = sum(
        ou_likelihood(TS[i::3], YS[i::3], {**args, "mu": levels[name]})
        for i, name in enumerate("bac")
    )
    listed = [{"mu": levels[name]} for name in "bac"]
    values = [
        *(
            log_likelihood(OU, LONG.t, LONG.y, series=LONG.id, covariates=each, args=args)
            for each in (table, table.iloc[::-1], table.where(LONG.t < TS[3]), listed)
        ),
        log_likelihood(OU, groups.t, groups.y, covariates=table, args=args),
    ]
    np.testing.assert_allclose(values, exact, rtol=1e-11)
    with pytest.raises(ValueError, match="'mu' is a key of both"):
        log_likelihood(OU, LONG.t, LONG.y, series=LONG.id, covariates=table, args=ARGS)
    with pytest.raises(TypeError, match="used as a number.*varies within a series"):
        log_likelihood(OU, LONG.t, LONG.y, series=LONG.id, covariates={"mu": TS}, args=args)


def test_a_later_part_keeps_the_clock_and_any_unit_serves():
    seasonal = SDE(lambda t, x, a: 0.1 * t + 0 * x, 1.0)
    dates = pd.date_range("2020-01-01", periods=120, freq="5min")
    law = stats.norm(0.1 * (np.arange(60, 119) + 0.5))
    for unit in ("5min", pd.Timedelta(minutes=5)):
        value = log_likelihood(
            seasonal, dates[60:], YS[60:], time_unit=unit, time_origin="2020-01-01"
        )
        assert value == pytest.approx(law.logpdf(np.diff(YS[60:])).sum(), rel=1e-11)
    days = np.arange(120).astype("datetime64[D]")
    value = log_likelihood(OU, days, jnp.asarray(YS), args=ARGS, time_unit="quarter")
    assert value == pytest.approx(ou_likelihood(np.arange(120) * 4 / 365.25, YS), rel=1e-11)


@pytest.mark.parametrize(
    "form",
    ["%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%d-%b-%Y %H:%M", "%d.%m.%Y", "%m/%d/%Y %I:%M:%S %p"],
)
def test_dates_as_people_write_them(form):
    dates = pd.date_range("2021-01-02", periods=len(YS), freq="36h" if ":" in form else "2D")
    np.testing.assert_array_equal(read_times("ts", list(dates.strftime(form))), dates)


def test_dates_that_could_be_read_in_two_ways_or_in_none_are_refused():
    with pytest.raises(ValueError, match="whether the day or the month"):
        read_times("ts", ["01/02/2021", "01/03/2021"])
    for text in ("2021/02/30", "2 Foo 2021"):
        with pytest.raises(ValueError, match=r"`ts\[1\]` is .*neither"):
            read_times("ts", ["2021/01/01", text])


def test_empty_rows_change_nothing_but_a_value_needs_a_time():
    sde = SDE(lambda t, x, a: 0.7 * (jnp.array([0.0, 1.5])[a["group"]] - x), 0.4)
    lines = [f"{day},{y},A,1" for day, y in zip(pd.date_range("2021", periods=9), YS, strict=False)]
    table = pd.read_csv(
        io.StringIO("\n".join(["t,y,id,group", *lines[:4], ",,,", *lines[4:], ",,,"]))
    )

    def run(table, **settings):
        return log_likelihood(
            sde, table.t, table.y, covariates=table[["group"]], time_unit="day", **settings
        )

    exact = pytest.approx(ou_likelihood(np.arange(9.0), YS[:9]))
    assert run(table) == exact and run(table, series=table.id) == exact
    with pytest.raises(ValueError, match=r"`ts\[4\]` is NaT"):
        run(table.fillna({"y": 1.0}))


@pytest.mark.parametrize("other", [" North Pier ", "north pier", "North\xa0Pier"])
def test_labels_that_are_nearly_the_same_are_both_named(other):
    labels = ["North Pier"] * (len(TS) - 1) + [other]
    with pytest.warns(RuntimeWarning, match=re.escape(f"'North Pier' and {other!r}")):
        log_likelihood(OU, TS, YS, args=ARGS, series=labels)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "2021-03-13T23:30:00Z",
        "2021-03-13 23:30:00.000 UTC",
        "2021-03-14T05:00+05:30",
        "2021-03-13T15:30:00-0800",
        "20210313T233000Z",
        "14/03/2021 12:30 am +01",
        "13 Mar 2021 23:30 GMT",
    ],
)
def test_dates_with_a_zone_are_read_in_utc(text):
    assert read_times("ts", [text])[0] == np.datetime64("2021-03-13T23:30")


DAYS = pd.date_range("2021-03-01", periods=120)
MONTHS = pd.period_range("2011-01", periods=120, freq="M")
SHUFFLED = np.random.default_rng(0).permutation(120)
FORCED = SDE(lambda t, x, a: a["push"](t) + 0 * x, 1.0)


def forced(ts, ys, pushes, **settings):
    run = dict(covariates={"push": pushes}, time_unit="day", **settings)
    return float(log_likelihood(FORCED, ts, ys, **run))


@pytest.mark.parametrize(
    ("ts", "labels"),
    [
        (DAYS, DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        (DAYS.to_numpy(), DAYS.tz_localize("America/New_York")),
        (pd.Series(DAYS), DAYS.to_period("D")),
        (DAYS.tz_localize("Asia/Tokyo"), DAYS),
        (list(DAYS.strftime("%d/%m/%Y")), pd.Index(DAYS.date)),
        (pl.Series(DAYS.to_numpy()), DAYS.strftime("%d %b %Y")),
        (MONTHS.end_time.normalize(), MONTHS),
        (MONTHS, MONTHS.end_time.normalize()),
        (DAYS, pd.MultiIndex.from_product([["a"], DAYS])),
    ],
    ids="utc local periods zoned text polars ends within levels".split(),  # noqa: SIM905
)
def test_rows_are_matched_by_date_however_the_dates_are_held(ts, labels):
    gaps = np.diff(read_times("ts", ts)) / np.timedelta64(1, "D")
    exact = pytest.approx(stats.norm(TS[:-1] * gaps, gaps**0.5).logpdf(np.diff(YS)).sum())
    ys, pushes = (pd.Series(each, labels).iloc[SHUFFLED] for each in (YS, TS))
    assert forced(ts, YS, pushes) == exact and forced(ts, ys, TS) == exact
    assert forced(ts, ys, pushes[::-1], series=pd.Series("a", labels)) == exact
    assert forced([ts], [YS], pushes) == exact


def test_dates_that_cannot_be_matched_are_not_paired_out_of_order():
    noon = pd.Series(TS, DAYS + pd.Timedelta(hours=12))
    assert forced(DAYS, YS, noon) == forced(DAYS, YS, TS)
    with pytest.raises(ValueError, match="in another order"):
        forced(DAYS, YS, noon[::-1])
    with pytest.warns(RuntimeWarning, match="in another order.*by position"):
        forced(DAYS, YS, noon.shift(400, freq="D")[::-1])
    twice, subjects = DAYS[:60].append(DAYS[:60]), np.repeat([0, 1], 60)
    with pytest.raises(ValueError, match="in another order"):
        forced(twice, YS, pd.Series(TS, twice).sort_index(), series=subjects)
    hours = pd.date_range("2021-01-01", periods=120, freq="h")
    with pytest.raises(ValueError, match="both in that zone and in UTC"):
        forced(hours, pd.Series(YS, hours.tz_localize("Europe/Paris"))[5:-5], TS)


@pytest.mark.parametrize("rows", [2, 120])
def test_an_xarray_may_have_its_time_last(rows):
    ts, frame = TS[:rows], FRAME[:rows]
    named = xr.DataArray(frame.to_numpy().T, {"rate": list(frame), "when": ts})
    exact = pytest.approx(ou_likelihood(ts, YS[:rows]) + ou_likelihood(ts, frame.long.values - 2.5))
    assert rates(ts, named) == exact and rates(named.when, named) == exact
    plain = xr.DataArray(frame.to_numpy().T - np.array([[0], [2.5]]), dims=["rate", "time"])
    assert log_likelihood(OU, ts, plain, args=ARGS) == exact
    wide = xr.DataArray([ts, ts], dims=["rate", "time"])
    assert log_likelihood(OU, wide, plain.T, args=ARGS) == exact
    np.testing.assert_array_equal(Input(ts, named).values, frame)


def test_dates_with_a_zone_beside_dates_without_one_warn():
    hours = pd.date_range("2026-01-04", periods=48, freq="h")
    zoned, layout = hours.tz_localize("America/Denver"), {"series": None, "covariates": None}

    def read(ts, signal_times):
        args = {"outside": Input(signal_times, np.arange(48.0))}
        return Data(ts, np.zeros(48), args, time_unit="h", time_origin=None, **layout)

    for pair in ((zoned, hours), (hours, pd.Series(zoned)), (zoned.astype(str), hours.astype(str))):
        with pytest.warns(RuntimeWarning, match="time zone"):
            read(*pair)
    for pair in ((zoned, zoned.tz_convert("Asia/Tokyo")), (hours.tz_localize("UTC"), hours)):
        assert read(*pair).args["outside"].ts[0] == 0
