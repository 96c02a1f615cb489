"""How many substeps a scheme needs, by the indicator on a few paths from a fixed key."""

from dataclasses import replace
from functools import partial
from math import inf
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._accuracy.indicator import Indicator
from jaxll._accuracy.time_error import scattered
from jaxll._base.faults import MOST_JUMPS
from jaxll._base.tracers import PyTree
from jaxll._compiler.branches import either, when
from jaxll._data.signals import next_time
from jaxll._execution.job import Job, initial_states
from jaxll._execution.plan import Plan, SampleSize
from jaxll._execution.run import Run
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.sde import SDE
from jaxll._model.system import System
from jaxll._paths.driver import Method
from jaxll._paths.grid.grid import Grid
from jaxll._paths.snapshots import Snapshots
from jaxll._random.bits import Streams
from jaxll._random.noise import Gaussian
from jaxll._schemes.base import Scheme

TOLERANCE = 0.004
"""Of the indicator. Heun's method meets it if h times a typical fastest rate is about ⅛."""
LARGEST_ERROR = 0.03
"""A chosen step is in doubt if the indicator could not be brought under this."""

_SEED: Any = np.array([0x6A78, 0x6C6C], np.uint32)
_WINDOWS, _NUMBERS_IN_A_WINDOW = 16, 512
# The paths need only go where the run's will, so their steps may be this coarse.
_COARSENESS, _FEWEST_STEPS = 0.25, 32
# Rare jumps are made to reach this share of the paths, since they may land where it is stiff.
_FEWEST_JUMPS = 0.25
# A path whose rate has given this many jumps takes no more.
_MOST_JUMPS = 10**4
_MOST_TURNS = 32
# A snapshot at an impulse's time, to this share of the span, is from before that impulse.
_LEAD = 1e-4


class Explored(NamedTuple):
    snapshots: Snapshots
    is_sound: Array
    """Whether they are from paths whose steps were short enough. If not, they are to be ignored."""


class Verdict(NamedTuple):
    """A number of substeps, and what the `Indicator` says of it."""

    substeps: Any
    error: Any
    work: Any
    limits: Any
    doubts: Any

    @staticmethod
    def failure(substeps: int, d: int, dtype: Any) -> "Verdict":
        error, work, limits = np.array(inf, dtype), np.ones((), dtype), np.full(d, inf, dtype)
        return Verdict(np.int32(substeps), error, work, limits, np.int32(0))


class _Search(NamedTuple):
    turn: Array
    substeps: Array
    """The next number to be judged, or 0 once there is none."""
    explored: Explored
    sound_steps: Scalar
    failed_steps: Scalar
    """Those of the latest paths that stayed finite, and of the latest that did not."""
    best: Verdict


def for_the_pilot(job: Job) -> Job:
    """With only what the choice may depend on: the model, the start and the grid."""
    grid = replace(job.grid, save_at=None, save_offsets=None, saves_every_time=False)
    grid = replace(grid, steps=np.int32(grid.steps))
    return Job(job.sde, job.x0, grid, _SEED, Gaussian(), None, None, None)


def plan_for(job: Job, d: int) -> Plan:
    paths, sampled = (min(max(_NUMBERS_IN_A_WINDOW // d, least), 32) for least in (8, 2))
    most_jumps = _MOST_JUMPS if job.sde.has_state_rates else MOST_JUMPS
    sample = SampleSize(_WINDOWS, sampled, 1)
    return Plan(paths, 1, paths, sample, False, False, most_jumps=np.int32(most_jumps))


def unexplored(plan: Plan, d: int, dtype: Any) -> Explored:
    times = np.zeros((plan.sample.windows + 1, plan.sample.paths), dtype)
    return Explored(Snapshots(times, times, np.zeros((*times.shape, d), dtype)), np.False_)  # type: ignore[arg-type]


def trial(
    args: PyTree, job: Job, plan: Plan, scheme: Scheme, most: Array, known: Explored, explores: bool
) -> tuple[Verdict, Explored]:
    """The fewest substeps that meet the tolerance; or else, of up to `most`, the most that help.

    If it `explores` and no sound paths are `known`, it runs its own, and without those it fails.
    """
    (system, scheme, _), steps = job.bound(args, scheme), job.grid.steps.astype(job.grid.t0.dtype)
    # Members that communicate must step alike.
    agreed = partial(lax.pmax, axis_name=axes) if (axes := system.axes) else lambda value: value

    def turn(search: _Search) -> _Search:
        k, (snapshots, is_sound), best = search.substeps, search.explored, search.best
        seen = snapshots if system.kicks is None else _with_impulses(system, job.grid, snapshots)
        instants = 1 + len(seen.t) - len(snapshots.t)
        found = Indicator(scheme, system, job.grid, seen, k, compares=False, instants=instants)
        doubts = found.doubts_beyond(LARGEST_ERROR)
        verdict = Verdict(k, agreed(found.error), found.work, found.limits, doubts)
        wanted = steps * k * agreed(found.coarseness) / _COARSENESS
        is_sound |= wanted < 2 * search.sound_steps
        search = search._replace(turn=search.turn + 1, explored=Explored(snapshots, is_sound))

        # The run must have a margin over steps that are known to fail.
        fewest = 2 * search.failed_steps / steps
        enough = jnp.maximum(k * jnp.sqrt(verdict.error / TOLERANCE), fewest)
        error = jnp.where(k < fewest, jnp.inf, verdict.error)
        is_better = (error <= TOLERANCE) | (error < best.error / 2) | (best.substeps == 0)
        following = jnp.clip(jnp.ceil(enough), k + 1 + k // 8, 4 * k).astype(jnp.int32)
        following = jnp.where((enough <= k) | (k >= most), 0, jnp.minimum(following, most))
        best = either(is_better, verdict._replace(error=error), best)
        judged = search._replace(substeps=following, best=best)
        if not explores:
            return judged

        wanted = jnp.maximum(wanted, 4 * search.failed_steps)
        wanted = jnp.where(
            search.sound_steps > 0, jnp.minimum(wanted, 8 * search.sound_steps), wanted
        )
        wanted = jnp.maximum(wanted, _FEWEST_STEPS)
        is_affordable = wanted <= jnp.maximum(most * steps, _FEWEST_STEPS)
        is_due = ~is_sound & is_affordable

        def explore() -> _Search:
            fresh, is_finite = _snapshots(args, job, plan, scheme, jnp.where(is_due, wanted, 1))
            sound = search._replace(explored=Explored(fresh, is_sound), sound_steps=wanted)
            failed = search._replace(failed_steps=wanted)
            return either(agreed(jnp.int32(~is_finite)) > 0, failed, sound)

        return when(is_due, explore, either(is_sound, judged, search._replace(substeps=0 * k)))

    zero, none = jnp.zeros((), system.dtype), jnp.int32(0)
    first = Explored(
        either(known.is_sound, known.snapshots, _starts(system, job, plan)), known.is_sound
    )
    failure = Verdict.failure(0, system.d, system.dtype)
    end = lax.while_loop(
        lambda search: (search.substeps > 0) & (search.turn < _MOST_TURNS),
        turn,
        _Search(none, jnp.minimum(most, 1), first, zero, zero, failure),
    )
    return end.best, end.explored


def _starts(system: System, job: Job, plan: Plan) -> Snapshots:
    """The initial states, at times all through the run."""
    grid, (windows, paths, _) = job.grid, plan.sample
    x = initial_states(system, job.x0, Streams(*job.seed).child(0, np.arange(paths)))
    offsets = grid.span * scattered((windows + 1) * paths).astype(system.dtype)
    begin, h = (each.reshape(-1, paths) for each in grid.step_around(offsets, 1))
    return Snapshots(grid.t0 + begin + h, h, jnp.tile(x, (windows + 1, 1, 1)))


def _snapshots(
    args: PyTree, job: Job, plan: Plan, scheme: Scheme, steps: Scalar
) -> tuple[Snapshots, Array]:
    """From an ordinary run of about this many steps; and whether its paths stayed finite."""
    own = job.with_steps(jnp.ceil(steps / job.grid.blocks).astype(jnp.int32))
    own = replace(own, sde=_with_more_jumps(job.sde, _FEWEST_JUMPS / job.grid.span))
    run = Run(args, own, Method(scheme, speculates=False), plan)
    seen = run.records(run.chunk(jnp.int32(0)), lambda at: (None, at.faults))[2].snapshots
    assert seen is not None
    longer = (own.grid.steps / job.grid.steps).astype(seen.h.dtype)
    return seen._replace(h=seen.h * longer), jnp.isfinite(seen.x).all()


def _with_impulses(system: System, grid: Grid, seen: Snapshots) -> Snapshots:
    """With rows, after the first, for where the next impulse in each window would take a path.

    The drift is often stiffest there, and no snapshot shows it.
    """
    lead = _LEAD * grid.span
    edges = seen.t.at[0].set(grid.t0).at[-1].set(grid.t1) - lead

    def kicked(since: Scalar, until: Scalar, h: Scalar, x: Vector) -> Snapshots:
        t = jnp.stack([next_time(each, since) for each in system.impulses]).min()
        t, h = jnp.minimum(t, until), jnp.where(t < until, h, 0)
        return Snapshots(t + h, h, system.inside(x + system.kick(t, x, lead)))

    more = jax.vmap(jax.vmap(kicked))(edges[:-1], edges[1:], seen.h[:-1], seen.x[:-1])
    return jax.tree.map(lambda old, new: jnp.concatenate([old[:1], new, old[1:]]), seen, more)


def _with_more_jumps(sde: SDE, least: Scalar) -> SDE:
    constant = [i for i, jump in enumerate(sde.jumps) if not callable(jump.rate)]
    return eqx.tree_at(
        lambda sde: [sde.jumps[i].rate for i in constant],
        sde,
        replace_fn=lambda rate: jnp.where(rate > 0, jnp.maximum(rate, least), rate),
    )
