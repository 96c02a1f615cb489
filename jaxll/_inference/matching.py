"""Pairing the data's columns with the model's components, by name where both have names."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxll._base.tracers import PyTree
from jaxll._base.validation import as_state
from jaxll._base.warnings import warn
from jaxll._compiler.cache.calls import call_traced
from jaxll._data.covariates import Covariates, stacked, with_covariates
from jaxll._data.data import Data
from jaxll._data.reading import Form, leaf_names
from jaxll._data.signals import changed, is_input
from jaxll._model.emission import Emission, Emitter
from jaxll._model.lamperti import bind
from jaxll._model.limits import recorded_in
from jaxll._model.observation import Observation, prior_pair, read_prior, unsorted_keys
from jaxll._model.sde import SDE

_SLIPS = (TypeError, ValueError, IndexError, KeyError, AttributeError)


def match_columns(
    data: Data, sde: SDE, observation: Observation | Emission | None, dtype: Any
) -> None:
    """Put the data in the form and order that the model has."""
    form, own = data.form, stacked([data.series[0].covariates], dtype)
    if observation is not None:
        keys, names, is_array = _abstractly(
            _describe, data.args, own, observation, np.zeros((), dtype)
        )
        if keys := keys or observation.unsorted_keys:
            warn(
                f"The prior's mean has the keys {list(keys)}, but the rows of its covariance "
                f"matrix are taken in alphabetical order: {sorted(keys)}. Give it by name, as a "
                "dictionary "
                "of variances or of dictionaries, or write the mean's keys in that order."
            )
        if form.names is not None and names is not None:
            _reorder(data, form.names, names)
        elif form.was_sorted and is_array:
            warn(
                f"`ys` is a dictionary and `measure` gives an array, so the keys were taken in "
                f"alphabetical order: {list(form.names or ())}. Let `measure` give a dictionary "
                "with the same keys."
            )
    if form.names is not None and not isinstance(observation, Observation):
        _match_to_model(data, form.names, partial(_slip, data.args, own, sde, observation), dtype)


def _match_to_model(
    data: Data, names: tuple[str, ...], slip_on: Callable[[PyTree], str | None], dtype: Any
) -> None:
    """A frame's row is an array if the model takes that, and otherwise a dictionary."""
    row = np.ones(data.series[0].ys.shape[1], dtype)
    if not data.form.is_frame:
        if slip := slip_on(data.form.row(row)):
            _refuse(names, f"On them {slip}")
    elif (as_array := slip_on(row)) and (len(row) > 1 or slip_on(row[0])):
        by_name = dict(zip(names, row, strict=True))
        if slip := slip_on(by_name):
            _refuse(names, f"As an array, {as_array} As a dictionary, {slip}")
        _reorder(data, names, leaf_names(by_name))
        data.form = Form(jax.tree.structure(by_name), ((),) * len(row), leaf_names(by_name))


def _refuse(names: tuple[str, ...], cause: str) -> None:
    raise ValueError(
        f"The model does not take the columns {list(names)} of `ys` as its state, or as the y of "
        "its `Emission`. Give just those columns, under the names that it uses, or give an "
        f"`Observation`. {cause}"
    )


def _reorder(data: Data, given: tuple[str, ...], wanted: tuple[str, ...]) -> None:
    if set(given) != set(wanted):
        # One column cannot be mistaken for another.
        if len(given) == 1 and (len(wanted) == 1 or data.form.is_frame):
            return
        extra, missing = (
            [n for n in a if n not in b] for a, b in ((given, wanted), (wanted, given))
        )
        raise ValueError(
            f"`ys` has {list(given)}, and `measure` gives {list(wanted)}. Use the same names in "
            f"both: `ys` has {extra or 'nothing'} too many, and lacks {missing or 'nothing'}."
        )
    shapes = [()] * len(given) if data.form.is_frame else data.form.shapes
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
    columns = np.concatenate([np.arange(ends[i], ends[i + 1]) for i in map(given.index, wanted)])
    data.series = [
        each._replace(ys=each.ys[:, columns], covariates=_with_limits_of(each.covariates, columns))
        for each in data.series
    ]


def _with_limits_of(covariates: Covariates, columns: np.ndarray) -> Covariates:
    """The data's own limits follow their columns."""

    def moved(limits: Any) -> Any:
        return limits[..., columns] if limits.shape[-1:] == columns.shape else limits

    def own(entry: Any) -> Any:
        if not is_input(entry):
            return moved(entry)
        return changed(entry, values=moved(entry.values.reshape(len(entry.ts), -1)))

    return {**covariates, **{key: own(covariates[key]) for key in recorded_in(covariates)}}


def _abstractly(fn: Any, args: PyTree, covariates: PyTree, *rest: Any) -> Any:
    """`fn(args, *rest)` for the first series, from the inputs' shapes alone."""

    def shape_of(leaf: Any) -> Any:
        if not eqx.is_array(leaf) and type(leaf) is not float:
            return leaf
        return jax.ShapeDtypeStruct(np.shape(leaf), jax.typeof(leaf).dtype)

    def call(args: PyTree, covariates: PyTree, *rest: Any) -> Any:
        return fn(with_covariates(args, covariates, 0), *rest)

    return eqx.filter_eval_shape(call, *jax.tree.map(shape_of, (args, covariates, *rest)))


def _try(args: PyTree, sde: SDE, emission: Emission | None, row: PyTree) -> None:
    row = as_state("ys", row)
    if emission is None:
        bind(sde, row, args)
        return
    emitter = Emitter(emission, row)
    y = emitter.layout.flatten("ys", row)
    system = bind(sde, read_prior(emission.prior, args, y.dtype)[0], args)
    emitter.log_density(system, y[0], y, y > 0, y[0].repeat(system.d))


def _slip(
    args: PyTree, covariates: PyTree, sde: SDE, emission: Emission | None, row: PyTree
) -> str | None:
    """Why the model cannot take this row of data, if it cannot."""
    try:
        _abstractly(_try, args, covariates, sde, emission, row)
    except _SLIPS as error:
        return f"it raises {type(error).__name__}: {str(error).splitlines()[0].rstrip('.')}."
    return None


def _describe(
    args: PyTree, observation: Observation | Emission, time: Any
) -> tuple[Any, Any, bool]:
    """The prior's `unsorted_keys`; the measurement's names; and whether it is an array."""
    state = read_prior(observation.prior, args, time.dtype)[0]
    # A trace would sort the keys.
    pair = observation.prior(args) if callable(observation.prior) else observation.prior
    keys = unsorted_keys(*prior_pair(pair, args))
    if isinstance(observation, Emission):
        return keys, None, False
    reading = as_state("measure", call_traced("measure", observation.measure, time, state, args))
    paths = [path for path, _ in jax.tree.leaves_with_path(reading)]
    is_named = all(path and not isinstance(path[0], jax.tree_util.SequenceKey) for path in paths)
    return keys, leaf_names(reading) if is_named else None, eqx.is_array(reading)
