"""A warning for derivatives that are taken along paths which cross a step in the drift.

A comparison in a drift makes a kink as often as a step, and only values can tell which. Under
`jit` the parameters have none, but a kink is one at any values, so stand-ins serve.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxll._model.inputs import PyTree, compiled
from jaxll._model.lamperti import bind
from jaxll._model.sde import SDE
from jaxll._paths.job import Job, example_state
from jaxll._staging.dependence import is_traced, may_switch
from jaxll._staging.surroundings import warn

_SEGMENTS, _HALVINGS = 512, 16
# A smaller step, as a share of the drift at the ends of a segment, may be rounding.
_SMALLEST_STEP = 1e-3
# Segments reach from a hundredth of the state's size to a thousand times it.
_DECADES = (-2, 3)
_CHANGE_OF_A_PARAMETER = 0.1

_MESSAGE = (
    "The drift has a step in it, and this derivative leaves out what crossing that step "
    "contributes, so it is wrong. Smooth the step over about the distance that a path moves in one "
    "time step, as with `jnp.tanh(x / width)` for `jnp.sign(x)`, or take finite differences with "
    "one key."
)


@dataclass(frozen=True)
class _Drift:
    """A traced drift, known by its text, so that another trace of it compiles nothing."""

    text: str
    jaxpr: Any = field(compare=False)


@compiled
def _may_switch(args: PyTree, sde: SDE, x0: PyTree) -> bool:
    system = bind(sde, example_state(x0), args).between_stops
    return may_switch(system.drift, jnp.zeros((), system.dtype), jnp.zeros(system.d, system.dtype))


def warning_of_steps(values: PyTree, job: Job, args: PyTree) -> PyTree:
    """The values, which warn when they are differentiated if the drift has a step."""
    if not is_traced(values) or not _may_switch(args, job.sde, job.x0):
        return values
    start, grid = example_state(job.x0), job.grid
    system = bind(job.sde, start, args)
    x = system.to_vector(start)
    # Steps land on the times of an `Input`, and move with them.
    traced = jax.make_jaxpr(system.between_stops.drift)(grid.t0, x)
    # The rule may run after this trace has ended, so it is handed every tracer.
    inputs = [grid.t0, grid.t1, x, *traced.consts]
    known = [None if is_traced(each) else each for each in inputs]

    @jax.custom_jvp
    def watched(values: PyTree, inputs: list[Array]) -> PyTree:
        return values

    @partial(watched.defjvp, symbolic_zeros=True)
    def rule(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        moves = tuple(not isinstance(each, SymbolicZero) for each in tangents[1])
        with jax.core.eval_context():
            has_step = _has_step(jaxpr, list(map(_value_of, known, primals[1])), moves)
        if has_step:
            warn(_MESSAGE)
        return primals[0], tangents[0]

    jaxpr = traced.jaxpr
    return watched(values, inputs)


def _value_of(known: Any, given: Any) -> Any:
    """For a tracer, rising positive values, which also suit a table of times."""
    if known is not None or not is_traced(given):
        return given if known is None else known
    if jax.dtypes.issubdtype(given.dtype, jax.dtypes.prng_key):
        return jnp.broadcast_to(jax.random.key(0), given.shape)
    return np.linspace(0.7, 1.3, given.size).reshape(given.shape).astype(given.dtype)


def _has_step(jaxpr: Any, inputs: list[Any], moves: tuple[bool, ...]) -> bool:
    """Search along segments on which the state varies, and whatever else is differentiated."""
    t0, t1, x, *constants = inputs
    span, rng = max(float(t1 - t0), 0) or 10.0, np.random.default_rng(0)

    def ends(centre: Any, reach: Any) -> np.ndarray:
        offsets = reach * rng.uniform(-1, 1, (_SEGMENTS, 2, *np.shape(centre)))
        return (np.asarray(centre)[None, None] + offsets).astype(centre.dtype)

    times = ends(t0 + np.asarray(span / 2, x.dtype), span / 2)
    reach = np.logspace(*_DECADES, _SEGMENTS)[:, None, None] * np.maximum(np.abs(x), 1)[None, None]
    varied = {
        i: ends(each, _CHANGE_OF_A_PARAMETER * np.abs(each))
        for i, each in enumerate(constants)
        if moves[3 + i]
    }

    segments = times if any(moves[:2]) else times[:, [0, 0]], ends(x, reach), varied
    arrays = list(map(jnp.asarray, constants))
    return bool(_any_crosses_a_step(None, _Drift(str(jaxpr), jaxpr), arrays, segments))


@compiled
def _any_crosses_a_step(_: None, traced: _Drift, constants: list[Array], segments: PyTree) -> Array:
    def drift(t: Array, x: Array, varied: dict[int, Array]) -> Array:
        values = [varied.get(i, each) for i, each in enumerate(constants)]
        return jax.core.eval_jaxpr(traced.jaxpr, values, t, x)[0]

    return jax.vmap(partial(_crosses_a_step, drift))(segments).any()


def _crosses_a_step(drift: Callable[..., Array], segment: PyTree) -> Array:
    """Bisect towards the change that the slopes do not explain.

    As the interval halves, that change halves at a kink, doubles at a pole, and stays at a step.
    """

    def at(s: Array) -> Array:
        def along(s: Array) -> Array:
            return drift(*jax.tree.map(lambda z: z[0] + s.astype(z.dtype) * (z[1] - z[0]), segment))

        return jnp.stack(jax.jvp(along, (s,), (jnp.ones_like(s),)))

    def halve(interval: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        low, width = interval[0], interval[1] / 2
        f, slopes = jnp.unstack(jax.vmap(at)(low + width * jnp.arange(3, dtype=low.dtype)), axis=1)
        unexplained = abs(jnp.diff(f, axis=0) - width * (slopes[1:] + slopes[:-1]) / 2)
        shares = jnp.nan_to_num(unexplained / size[None], posinf=0).max(axis=1)
        return (low + width * (shares[1] > shares[0]), width), shares.max()

    zero = jnp.zeros((), segment[1].dtype)
    size = abs(jax.vmap(at)(jnp.stack([zero, zero + 1]))).sum(axis=(0, 1))
    last = lax.scan(halve, (zero, zero + 1), length=_HALVINGS)[1][-4:]
    return (last.min() > _SMALLEST_STEP) & (last.max() < 1.5 * last.min())
