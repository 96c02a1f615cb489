"""`passage_density`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.arithmetic import in_dtype, working_dtype
from jaxll._base.faults import nan_if
from jaxll._base.tracers import PyTree, is_traced, numpy_for
from jaxll._base.validation import as_count, as_state, check_args, lists_as_arrays
from jaxll._base.warnings import warn
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._compiler.cache.widening import widened
from jaxll._compiler.precision import widest_precision
from jaxll._compiler.surroundings import entry_point
from jaxll._data.numbers import as_floats
from jaxll._data.signals import inputs_in, over_inputs, warn_outside
from jaxll._model.passage import as_start
from jaxll._model.sde import SDE
from jaxll._model.stops import stops_for
from jaxll._model.system import System
from jaxll._passage.forward import GridSize, grid_size, solve
from jaxll._passage.refusals import Refusal, check_sde, count_walls, reason_for
from jaxll._passage.resolution import (
    Accuracy,
    Found,
    resolved,
    traced,
)
from jaxll._passage.solution import log_density_at

# Below this share of the highest value, a density is judged against that share.
_FAINT = 1e-8


def _relative_error(coarse: Any, fine: Any) -> Any:
    return (abs(coarse - fine) / (fine + _FAINT * fine.max() + np.finfo(fine.dtype).tiny)).max()


_ACCURACY = Accuracy(
    _relative_error,
    0.005,
    0.01,
    "A density may be off by {:.1%} or more, even on the finest grid.",
)


@entry_point
def passage_density(
    sde: SDE, x0: PyTree, ts: Any, *, args: PyTree = None, substeps: int = 16
) -> Array:
    """The density of the time at which a path from `x0` at t = 0 first touches each wall.

    The result has a row for each time and a column for each wall. A column's integral is the chance
    that its wall is the first. The grid is refined until no value moves by 0.5%, but for those
    under 1e-8 of the highest, and a warning says if one may still be off by 1%. It computes in
    float64 whatever JAX's setting.

    It works under `jit`, `vmap`, `grad` and `hessian`. There it keeps to JAX's setting, the grid is
    fixed and still checked, and what would be refused gives NaN.

    Args:
        sde: A model of one component, with no jumps or impulses, and with at most one `Absorb` wall
            on each side of `x0`. Walls may move, and may meet. One distance may serve both sides,
            as 1 − |x| does, and then has one column.
        ts: Times of 0 or more, in any order.
        substeps: The coarsest grid to try. It has 16 times as many cells, and 32 times as many
            steps. Under a trace it is the only grid, and is at least 16.
    """
    check_sde(sde)
    check_args(args)
    x0, ts = as_start(lists_as_arrays(x0), "x0"), _read_times(ts)
    substeps, precision = as_count("substeps", substeps), widest_precision()
    numbers = jax.tree.leaves((x0, ts, over_inputs(lambda _: None, args)))
    result_dtype = working_dtype(*(np.zeros(0, x.dtype) for x in numbers if hasattr(x, "dtype")))
    args, sde, x0, flat = in_dtype((args, sde, x0, ts.ravel()), precision.dtype)
    is_x64_off = precision.is_x64_off
    with precision.applied():
        called = _times_closed_over.static_result(args, sde, x0, flat, is_x64_off)
        sde = sde.with_stops(stops_for(inputs_in(sde), called))
        size = GridSize(*_grid_size.static_result(args, sde, x0, flat, is_x64_off))
        warn_outside(inputs_in(args), 0.0, flat.max())

        def at(substeps: int) -> Found:
            return _densities(args, sde, x0, flat, is_x64_off, substeps)

        if not precision.is_outermost:
            values = traced(at, substeps, size, _ACCURACY).values
            return values.reshape(*ts.shape, -1).astype(result_dtype)
        _, found, note = resolved(at, substeps, size, 1, _ACCURACY)
    if refusals := np.bitwise_or.reduce(found.refusals):
        raise ValueError(f"There is no density of passage: {reason_for(refusals)}.")
    if note:
        warn(note)
    return jax.device_put(found.values.reshape(*ts.shape, -1).astype(result_dtype))


def _read_times(ts: Any) -> Any:
    ts = jnp.asarray(ts) if is_traced(ts) else as_floats("ts", ts)
    if not ts.size:
        raise ValueError("`ts` is empty. Give one or more times.")
    if not is_traced(ts) and not (is_sound := np.isfinite(ts) & (ts >= 0)).all():
        index = np.argwhere(~np.atleast_1d(is_sound))[0]
        raise ValueError(
            f"`ts[{', '.join(map(str, index))}]` is {np.atleast_1d(ts)[*index]}, and times must be "
            "finite and 0 or more. Before a delay has passed the density is 0."
        )
    return numpy_for(ts).asarray(ts, jnp.promote_types(ts.dtype, "float32"))


def _system(args: PyTree, sde: SDE, x0: PyTree, ts: Array, is_x64_off: bool) -> System:
    sde = widened(sde, is_x64_off) if ts.dtype == jnp.float64 else sde
    return System(sde, as_state("x0", x0, ts.dtype), args)


@compiled
def _times_closed_over(*inputs: Any) -> list[Any]:
    count_walls(system := _system(*inputs))
    return system.times_closed_over()


@compiled
def _grid_size(*inputs: Any) -> GridSize:
    return grid_size(_system(*inputs), 1, survives=False)


@partial(compiled, effort=Effort.LESS)
def _densities(
    args: PyTree, sde: SDE, x0: PyTree, ts: Array, is_x64_off: bool, substeps: int
) -> Found:
    system = _system(args, sde, x0, ts, is_x64_off)
    is_sound = jnp.isfinite(ts) & (ts >= 0)
    is_later = is_sound & (ts > 0)
    horizon = jnp.where(is_later.any(), jnp.where(is_later, ts, 0).max(), 1)
    solution = solve(system, system.to_vector(x0)[0], horizon, substeps, survives=False)
    stack = jax.tree.map(lambda each: each[None], solution)

    def row(t: Array) -> Array:
        walls = jnp.arange(count_walls(system))
        return jnp.exp(jax.vmap(lambda wall: log_density_at(stack, 0, t, wall))(walls))

    values = jnp.where(is_later[:, None], jax.vmap(row)(jnp.where(is_later, ts, horizon)), 0)
    refusals = solution.refusals | Refusal.DATA.where(~is_sound)
    refusals |= Refusal.UNSOLVED.where(~jnp.isfinite(values).all(axis=1))
    return Found(nan_if(refusals[:, None] != 0, values), refusals, solution.is_abrupt)
