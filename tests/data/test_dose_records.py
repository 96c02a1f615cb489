"""Dose records, against sums of exponentials."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.stats import norm

import jaxll
from jaxll._data.limit_keys import LOWER_LIMIT, NO_LIMIT, UPPER_LIMIT

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.filterwarnings("error")]

K = 0.3
SDE = jaxll.SDE(lambda t, x, args: args["dose"](t) - args["k"] * x, 0.0)
OBSERVATION = jaxll.Observation(lambda t, x, args: x, 1.0, (0.0, 0.0))
TEXT = """\
ID,TIME,DV,AMT,RATE,II,ADDL,WT
7,0,.,10,.,.,.,70.5
7,0,1,.,.,.,.,70.5
7,12,1,.,.,.,.,70.5
7,12,.,20,.,.,.,70.5
7,12,1,.,.,.,.,70.5
7,12,.,5,.,.,.,70.5
7,13,1,.,.,.,.,70.5
3,0.7,.,8,.,0.1,2,61
3,0.8,1,.,.,.,.,61
3,1,.,6,2,2,1,61
3,3.5,1,.,.,.,.,61
3,9,1,.,.,.,.,61
"""


def decayed(amount, elapsed):
    return amount * np.exp(-K * elapsed)


def infused(rate, start, end, t):
    return rate / K * (decayed(1, t - min(t, end)) - decayed(1, t - start))


# A trough and a peak share the time 12. The sum 0.7 + 0.1 is below 0.8, where a trough is read.
EXPECTED = [
    10,
    decayed(10, 12),
    decayed(10, 12) + 20,
    decayed(10, 13) + decayed(25, 1),
    decayed(8, 0.1),
    *(
        decayed(8, t - np.array([0.7, 0.8, 0.9])).sum() + infused(2, 1, 4, t) + infused(2, 3, 6, t)
        for t in (3.5, 9)
    ),
]


def table_of(text):
    names, *rows = (line.split(",") for line in text.split())
    return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


def read(text):
    return jaxll.dose_records(table_of(text))


def predictions(records, k=K):
    found = jaxll.filter_states(SDE, **records, args={"k": k}, observation=OBSERVATION)
    return jnp.concatenate([each.predicted.mean for each in found])[np.isfinite(records["ys"])]


def assert_same(records, others):
    leaves, structure = jax.tree.flatten(records)
    assert structure == jax.tree.structure(others)
    for leaf, other in zip(leaves, jax.tree.leaves(others), strict=True):
        np.testing.assert_array_equal(leaf, other)


def test_doses_and_readings_keep_their_order():
    records = read(TEXT)
    assert set(records) == {"ts", "ys", "series", "covariates"}
    assert list(dict.fromkeys(records["series"])) == [7, 3]
    assert [each["WT"] for each in records["covariates"]] == [70.5, 61]
    np.testing.assert_allclose(predictions(records), EXPECTED, rtol=1e-10)


SPELLINGS = {
    "plain": TEXT,
    "lower case": TEXT.lower().replace("wt", "WT"),
    "units": TEXT.replace("TIME", "Time (h)").replace("RATE", "RATE [mg/h]"),
    "windows": "\ufeff" + TEXT.replace("\n", "\r\n"),
    "spaces": "# A study\n@" + TEXT.replace(",", "   ") + "# The end\n\n",
    "decimal commas": TEXT.replace(",", ";").replace(";.", ";").replace(".", ",") + ";;;;;;;\n",
    "from R": "".join(
        f'"{i or ""}",{line.replace(",.", ",NA")}\n' for i, line in enumerate(TEXT.split())
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_files_as_they_are_saved(tmp_path, spelling):
    (path := tmp_path / "study.csv").write_bytes(SPELLINGS[spelling].encode())
    assert_same(jaxll.dose_records(path), read(TEXT))


def test_frames_and_arrays(tmp_path):
    (path := tmp_path / "study.csv").write_text(TEXT)
    frame = pd.read_csv(path, na_values=".")
    narrow, by_time = frame.astype({"TIME": "float32"}), frame.sort_values("TIME", kind="stable")
    for table in (pd.read_csv(path), frame.convert_dtypes(), narrow, by_time, pl.read_csv(path)):
        assert_same(jaxll.dose_records(table), read(TEXT))
    assert_same(jaxll.dose_records(frame.to_records(index=False)), read(TEXT))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("70.5", "70,5"), "line 2 has 9 cells"),
        (
            TEXT.replace(",", ";").replace("70.5", "70").replace(";20;", ";1,250;"),
            "'1,250' in line 5",
        ),
        (TEXT.replace("TIME", "HOUR"), "no header that names ID and TIME"),
        (TEXT.replace("7,13", '"7,13'), "is not CSV"),
        (TEXT[: TEXT.index("\n")], "no rows"),
    ],
    ids=range(5),
)
def test_a_doubtful_file_is_refused(tmp_path, text, message):
    (path := tmp_path / "study.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        jaxll.dose_records(path)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"ss": 1}, "ss is 1 in row 1 .ID 4.: steady states"),
        ({"EVID": 3, "AMT": 0}, "EVID is 3 in row 1 .* resets"),
        ({"EVID": 4}, "EVID is 4 in row 1 .* resets"),
        ({"EVID": 10101}, "EVID is 10101"),
        ({"EVID": 201, "CMT": 1}, "names another compartment"),
        ({"EVID": 0}, "AMT is 5 .* no dose"),
        ({"EVID": 1, "AMT": "."}, "needs an amount"),
        ({"RATE": -2}, "RATE is -2 .* that the model sets"),
        ({"RATE": 1e20}, "RATE = 0, for a bolus"),
        ({"TINF": 2}, "from RATE alone"),
        ({"ADM": 2}, "from CMT alone"),
        ({"CMT": -2}, "Turning one off"),
        ({"ADDL": 2}, "II is empty"),
        ({"ADDL": 1e12, "II": 1}, "over 10,000,000 doses"),
        ({"AMT": -5}, "negative"),
        ({"DV": 3}, "also a dose"),
        ({"AMT": 0, "DV": "<0.1"}, "DV is '<0.1' in row 1 .* CENS = 1"),
        ({"AMT": 0, "DV": 1, "CENS": 2}, "CENS is 2"),
        ({"AMT": 0, "DV": ".", "CENS": 1}, "its limit as DV"),
        ({"AMT": 0, "DV": 1, "CENS": 1, "LIMIT": 0}, "interval"),
        ({"TIME": 0}, "Sort the rows"),
        ({"TIME": "08:30"}, "time elapsed"),
        ({"DATE": "1/2/2024"}, "dates are not supported"),
        ({"ID": "."}, "ID is empty in row 1"),
        ({"time": 3}, "both 'TIME' and 'time'"),
    ],
)
def test_refusals_name_the_item_and_the_row(cells, message):
    first, second = {"ID": 4, "TIME": 1, "AMT": 5}, {"ID": 4, "TIME": 2, "AMT": 5} | cells
    with pytest.raises(ValueError, match=message):
        jaxll.dose_records({name: [first.get(name), cell] for name, cell in second.items()})


def test_which_rows_are_readings():
    text = "ID,TIME,DV,AMT,EVID,MDV 1,0,0,5,4,1 1,1,0,0,0,0 1,2,BLQ,0,0,1 1,3,8,0,2,. 1,4,9,0,0,."
    np.testing.assert_array_equal(read(text)["ys"], [np.nan, 0, np.nan, np.nan, 9])
    with pytest.warns(RuntimeWarning, match="marked C were left out.*: 1, from row 0 on"):
        assert read("C,ID,TIME,DV C,1,0,5 .,1,1,6")["ys"].tolist() == [6]
    with pytest.warns(RuntimeWarning, match="BLQ is 1 in row 1 .* plain reading"):
        read("ID,TIME,DV,BLQ 1,0,5,0 1,1,0,1")
    with pytest.warns(RuntimeWarning, match="ID is 'Total' in row 2"):
        read("ID,TIME,DV 1,0,5 1,1,6 Total,1,11")


def test_a_compartment_has_its_name_whatever_else_is_dosed():
    def totals(text):
        own = read(f"ID,TIME,AMT,EVID,CMT {text}")["covariates"]
        return [{key: signal.values.sum() for key, signal in each.items()} for each in own]

    assert totals("1,0,5,1,2") == [{"dose2": 5}]
    assert totals("1,0,5,1,. 1,0,6,101,1 2,0,7,201,. 2,1,8,1,gut") == [
        {"dose": 11, "dose2": 0, "dose_gut": 0},
        {"dose": 0, "dose2": 7, "dose_gut": 8},
    ]


@pytest.mark.parametrize(("item", "a", "b"), [("DVID", "pca", "cp"), ("CMT", 10, 2)])
def test_kinds_of_reading_become_columns(item, a, b):
    records = read(f"ID,TIME,DV,{item} 1,0,1,{a} 1,0,2,{b} 1,0,3,{b} 1,5,4,{a}")
    np.testing.assert_array_equal(records["ts"], [0, 0, 5])
    assert_same(records["ys"], {a: np.array([1, np.nan, 4]), b: np.array([2, 3, np.nan])})


def test_covariates():
    text = "ID,TIME,DV,WT,SEX,dose a,0,1,.,f,5 a,1,1,60,.,5 a,1,2,65,.,5 a,2,1,.,.,5 b,0,1,80,m,9"
    records = read(text)
    first, second = records["covariates"]
    np.testing.assert_array_equal(first["WT"](records["ts"][:4]), [60, 60, 65, 65])
    assert second["WT"](0.0) == 80
    assert [first[key] for key in ("SEX=f", "SEX=m", "DOSE")] == [1, 0, 5]
    for cells, cause in (("70,.", "no value for ID 2"), ("70,7O", "'7O'"), ("m,M", "two ways")):
        with pytest.warns(RuntimeWarning, match=f"'X' is left out .*{cause}"):
            records = jaxll.dose_records({"ID": [1, 2], "TIME": 0, "X": cells.split(",")})
        assert records["covariates"] == [{}, {}]


def test_limits_are_those_of_each_row():
    rows = "1,0,3,0,b 1,0,2,1,b 1,1,2,0,b 1,1,9,-1,a 1,2,1,0,a"
    records = read(f"ID,TIME,DV,CENS,DVID {rows}")
    (own,) = records["covariates"]
    # The reading of 2 that is not censored must not meet its kind's limit.
    np.testing.assert_array_equal(own[LOWER_LIMIT](records["ts"])[:, 1], [2, 2, -NO_LIMIT, 2])
    np.testing.assert_array_equal(own[UPPER_LIMIT], [9, NO_LIMIT])


@pytest.mark.slow
def test_censored_rows_count_by_their_probability():
    records = read("ID,TIME,DV,AMT,CENS 1,0,.,5,. 1,0,4,.,-1 1,0,4,.,0 1,2,2,.,1 1,3,1,.,1")
    means = 5 * np.exp(-K * np.array([2, 3]))
    expected = norm.logsf(4, 5) + norm.logpdf(4, 5) + norm.logcdf([2, 1], means).sum()
    found = jaxll.log_likelihood(SDE, **records, args={"k": K}, observation=OBSERVATION)
    assert found == pytest.approx(expected, abs=1e-9)
