"""A warning for derivatives that are taken along paths which cross a jump in a function.

A first derivative leaves out what a jump contributes, and a second what a kink does. A comparison
makes a kink as often as a jump, and only values can tell which. Under `jit` the parameters have
none, but a kink is one at any values, so stand-ins serve.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxll._base.faults import nan_if
from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.warnings import warn
from jaxll._compiler.analysis.discontinuities import ends_around, has_jump, stand_in
from jaxll._compiler.analysis.smoothness import MAY_BEND, MAY_JUMP, Roughness, roughness
from jaxll._compiler.cache.calls import call_traced, unchanging_functions
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import is_outside_any_trace
from jaxll._compiler.internals import ClosedJaxpr, Jaxpr, SymbolicZero, eval_context, eval_jaxpr
from jaxll._execution.job import Job, example_state
from jaxll._model.lamperti import bind
from jaxll._model.system import System
from jaxll._paths.functionals.base import Functional, Integral, Point, Running, over_functionals
from jaxll._paths.functionals.crossings import Barrier, Maximum
from jaxll._random.bits import Streams

_CHANGE_OF_A_PARAMETER = 0.1

_OF_A_STEP = (
    "{name} has a step in it, and this derivative leaves out what crossing that step contributes, "
    "so it is wrong. Smooth the step over about the distance that a path moves in one time step, "
    "as with `jnp.tanh(x / width)` for `jnp.sign(x)`. Or call `jaxll.derivatives` with "
    'method="differences".'
)
_OF_A_KINK = (
    "{name} has a kink in it, and this higher derivative leaves out what crossing that kink "
    "contributes, so it is wrong. Smooth the kink, as with `width * jax.nn.softplus(x / width)` "
    "for `jnp.maximum(x, 0)`, or take the lower derivative at two points with one key."
)
_USE_DERIVATIVES = " Or call `jaxll.derivatives`, which allows for it and gives a standard error."
_BRIDGE = "What `Barrier` or `Maximum` tracks"
_DIFFUSION = "The diffusion"
_ON_A_BOUND = "On a bound, `fn`"
_NEAR_A_BOUND = "A step near a bound or a wall"


class _Probe(NamedTuple):
    """A user's function, as a vector that depends on its constants, the time, and a vector."""

    program: ClosedJaxpr
    centre: Array
    """The initial state, and then any tracked values that the function takes."""
    form: Roughness
    """Of the function as the user wrote it, in the time and the state."""

    def is_rough(self, order: int) -> bool:
        """Whether its derivative of this order may jump."""
        return bool(self.form & (MAY_BEND if order else MAY_JUMP))


def _probes(system: System, job: Job, fn: Callable[..., PyTree] | None) -> list[tuple[str, _Probe]]:
    t0, x0 = job.grid.t0, system.to_vector(example_state(job.x0))
    start, found = Point(system, t0, x0, Streams(*job.seed)), []

    def add(name: str, of_point: Callable[[Point, PyTree], PyTree], other: PyTree = None) -> None:
        centre, unravel = ravel_pytree((x0, other))

        def flat(own: System, t: Array, z: Array) -> Array:
            x, other = unravel(z)
            leaves = jax.tree.leaves(of_point(start._replace(system=own, t=t, x=x), other))
            parts = [part(jnp.ravel(leaf)) for leaf in leaves for part in (jnp.real, jnp.imag)]
            values = jnp.concatenate([each.astype(z.dtype) for each in parts])
            if own.bounds is None or name == _ON_A_BOUND:
                return values
            # Beyond a bound a function is held level, which is no kink of the user's.
            return nan_if(own.bounds.is_outside(x), values)

        program = unguarded = jax.make_jaxpr(partial(flat, system))(t0, centre)
        if not system.has_additive_noise:
            unguarded = jax.make_jaxpr(partial(flat, system.as_written))(t0, centre)
        form = roughness(unguarded.jaxpr, [True, True])
        # Paths gather on a bound, so there an equality can hold.
        if name == _ON_A_BOUND and Roughness.EQUALITY in form:
            form |= Roughness.SUSPECT
        found.append((name, _Probe(program, centre, form)))

    def add_functional(each: Functional) -> PyTree:
        carry = each.begin(start)
        if isinstance(each, Integral):
            add("An `Integral`'s integrand", lambda point, _: each.begin(point)[0])
        elif isinstance(each, Running):
            add("A `Running` update", lambda point, old: each.advance(old, point, t0), carry)
        elif isinstance(each, Barrier):
            add("A `Barrier`'s distance", lambda point, _: point.call("distance", each.distance))
        elif isinstance(each, Maximum):
            add("A `Maximum`'s value", lambda point, _: point.call("value", each.value))
        return each.read(carry)

    def effect(i: int, point: Point, _: None) -> Array:
        return point.system.effect(i, point.t, point.x, system.mark(i, jax.random.key(0)))

    def rate(i: int, point: Point, _: None) -> Array:
        return point.system.between_stops.rate(i, point.t, point.x)

    def value(point: Point, tracked: PyTree) -> PyTree:
        inputs = point.system.to_state(point.x), *(() if job.track is None else (tracked,))
        return call_traced("fn", fn, *inputs, system.args)  # type: ignore[arg-type]

    # Steps land on the times of an `Input`, and move with them.
    add("The drift", lambda point, _: point.system.between_stops.users_drift(point.t, point.x))
    if job.sde.diffusion_takes_state:
        add(_DIFFUSION, lambda point, _: point.system.between_stops.scale(point.t, point.x))
    if job.sde.walls:
        add("A wall's distance", lambda at, _: at.system.between_stops.walls.distances(at.t, at.x))
    for i in range(len(job.sde.jumps)):
        add("A jump's effect", partial(effect, i))
        add("A jump's rate", partial(rate, i))
    tracked = over_functionals(add_functional, job.track)
    if fn is not None:
        add("`fn`", value, tracked)
    if fn is not None and system.bounds is not None and system.has_roots:
        add(_ON_A_BOUND, value, tracked)
    return found


def _has_bridges(track: PyTree) -> bool:
    flags = over_functionals(lambda each: isinstance(each, Barrier | Maximum), track)
    return any(jax.tree.leaves(flags))


@compiled
def _may_switch(args: PyTree, job: Job, fn: Callable[..., PyTree] | None) -> bool:
    if job.sde.walls:
        return True
    probes = _probes(bind(job.sde, example_state(job.x0), args), job, fn)
    return _has_bridges(job.track) or any(each.is_rough(1) for _, each in probes)


@compiled
def _noise_may_step(args: PyTree, job: Job) -> bool:
    return bool(bind(job.sde, example_state(job.x0), args).noise_roughness & MAY_JUMP)


def noise_has_a_step(args: PyTree, job: Job) -> bool:
    """Whether G jumps as the state moves. It is not for use under a trace."""
    if not (job.sde.diffusion_takes_state and _noise_may_step.static_result(args, job)):
        return False
    probe = dict(_probes(bind(job.sde, example_state(job.x0), args), job, None))[_DIFFUSION]
    inputs = [job.grid.t0, job.grid.t1, probe.centre, *probe.program.consts]
    return _jumps(probe.program.jaxpr, 0, inputs, [False] * len(inputs), paths_move=True)


def warn_of_a_stratonovich_step(args: PyTree, job: Job) -> None:
    """A comparison is refused before this. Only values show the step in a form such as x/|x|."""
    if job.sde.stratonovich and is_outside_any_trace() and noise_has_a_step(args, job):
        warn(
            "`diffusion` has a step in it, where Stratonovich's equation has a drift that no "
            "derivative shows, so the result is wrong. Smooth the step with `jnp.tanh`, or give "
            "the equation in Itô's form."
        )


def moving_parts(system: System, job: Job) -> list[Any]:
    """A value of each function on which a path depends. A rate changes only its probability."""
    t, x = job.grid.t0, system.to_vector(example_state(job.x0))
    start, sources = Point(system, t, x, Streams(*job.seed)), range(len(job.sde.jumps))
    return [
        system.drift(t, x),
        system.kicks and system.kick(t, x, job.grid.span),
        system.scale(t, x),
        system.walls.distances(t, x) if job.sde.walls else None,
        [system.effect(i, t, x, system.mark(i, jax.random.key(0))) for i in sources],
        over_functionals(lambda each: each.advance(each.begin(start), start, t), job.track),
    ]


def _what_moves_paths(system: System, job: Job) -> list[Any]:
    """Every traced array on which a path depends."""
    x = system.to_vector(example_state(job.x0))
    constants = jax.make_jaxpr(partial(moving_parts, system, job))().consts
    return list(filter(is_traced, [x, *jax.tree.leaves(job.grid), *constants]))


def warning_of_jumps(
    values: PyTree,
    job: Job,
    args: PyTree,
    fn: Callable[..., PyTree] | None = None,
    may_reach_bounds: bool = True,
) -> PyTree:
    """The values, which warn when a derivative of them is taken that would be wrong."""
    warn_of_a_stratonovich_step(args, job)
    # Outside `jit`, a value whose derivative along the paths is plainly 0 is not even a tracer.
    if is_outside_any_trace() or not _may_switch(args, job, fn):
        return values
    system = bind(job.sde, example_state(job.x0), args)
    names, probes = zip(*_probes(system, job, fn), strict=True)
    has_bridges = _has_bridges(job.track)
    # A rule may run after this trace has ended, so it is handed every tracer.
    own = [[job.grid.t0, job.grid.t1, each.centre, *each.program.consts] for each in probes]
    inputs = _what_moves_paths(system, job), own
    known = [[None if is_traced(each) else each for each in some] for some in own]

    def culprit(order: int, own: Any, moves: Any) -> str | None:
        """The first function whose derivative of this order jumps."""
        paths_move = any(moves[0])
        if order and paths_move and ((system.bounds and may_reach_bounds) or job.sde.walls):
            return _NEAR_A_BOUND
        for name, probe, *parts, its_moves in zip(names, probes, known, own, moves[1], strict=True):
            is_at_risk = (paths_move or any(its_moves)) and probe.is_rough(order)
            if is_at_risk and _jumps(
                probe.program.jaxpr, order, list(map(_value_of, *parts)), its_moves, paths_move
            ):
                return name
        return _BRIDGE if order and has_bridges and paths_move else None

    def watched(order: int, values: PyTree, inputs: Any) -> PyTree:
        identity = jax.custom_jvp(lambda values, inputs: values)

        @partial(identity.defjvp, symbolic_zeros=True)
        def rule(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
            moves = jax.tree.map(lambda each: not isinstance(each, SymbolicZero), tangents[1])
            with eval_context(), unchanging_functions():
                name = culprit(order, primals[1][1], moves)
            if name is None:
                return watched(order + 1, *primals), tangents[0]
            advice = _USE_DERIVATIVES if name == "`fn`" else ""
            warn((_OF_A_KINK if order else _OF_A_STEP).format(name=name) + advice)
            return primals[0], tangents[0]

        return identity(values, inputs)

    return watched(0, values, inputs)


def _value_of(known: Any, given: Any) -> Any:
    return stand_in(given) if known is None else known


def _jumps(
    jaxpr: Jaxpr, order: int, inputs: list[Any], moves: list[bool], paths_move: bool
) -> bool:
    """Search along segments on which whatever is differentiated varies."""
    t0, t1, centre, *constants = inputs
    span, rng = max(float(t1 - t0), 0) or 10.0, np.random.default_rng(0)
    times = ends_around(t0 + np.asarray(span / 2, t0.dtype), rng, span / 2)
    states, count = ends_around(centre, rng), len(constants)
    # Where paths stand still, a parameter must come to them.
    varied = {
        i: ends_around(each, rng, _CHANGE_OF_A_PARAMETER * np.abs(each) if paths_move else None)
        for i, each in enumerate(constants)
        if moves[3 + i]
    }
    varied[count] = times if any(moves[:2]) else times[:, [0, 0]]
    varied[count + 1] = states if paths_move else states[:, [0, 0]]

    def fn(values: list[Array]) -> Array:
        return eval_jaxpr(jaxpr, values[:count], *values[count:])[0]

    return has_jump(fn, order, [*map(jnp.asarray, constants), None, None], varied)
