"""A small run on a fixed stream, which finds how many cheap substeps match a step of `MomentLL`.

Three sets of paths share their noise. The *trial* takes k substeps in each of the user's steps,
and the *reference* takes 2k. The *stand-in* takes 2k too, but of the drift as `MomentLL` sees
it: its tangent at the predicted midpoint, plus the mean of the rest. So the first and the last
show their errors against the same reference, and no path needs a matrix of its own.
"""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxll._jax.dependence import is_traced
from jaxll._jax.programs import Effort
from jaxll._linalg.basics import Scalar, Vector, diagonal
from jaxll._model.faults import MOST_JUMPS
from jaxll._model.inputs import PyTree, compiled, without_derivatives
from jaxll._model.lamperti import bind
from jaxll._model.sde import SDE
from jaxll._paths.discrepancy import Discrepancy, drifted_apart
from jaxll._paths.grid import Grid
from jaxll._paths.job import example_state, initial_states
from jaxll._paths.marks import compensated, draw_mark
from jaxll._paths.table import StepTable
from jaxll._random.bits import ARRIVALS, MARKS, Streams
from jaxll._random.normal import normal_pair
from jaxll._schemes.base import Scheme
from jaxll._schemes.corrected import CorrectedScheme, CorrectedStep, Drift
from jaxll._speed.batch_last import batch_last
from jaxll._speed.together import together

States = Float[Array, "d paths"]

_ROOT = Streams(np.uint32(0x6A78), np.uint32(0x6C6C))  # type: ignore[arg-type]
# The paths for a state of up to so many components. A large one shows as much in fewer.
_PATHS = ((8, 256), (16, 128), (32, 64), (4096, 32), (inf, 8))
# A longer run is judged in this many windows of this many steps. The trial alone goes between.
_WINDOWS, _WINDOW = 8, 64
# A correction's gain on itself is 1 where a step turns unstable. The rest is for rarer states.
_LARGEST_GAIN = 0.4
# Half the step leaves ¼ of the summed squares of a resolved correction, and ½ of fast noise.
_RESOLVED = 0.35
# Rare jumps are made to reach this share of the paths, since they may land where it is stiff.
_FEWEST_JUMPS = 0.25
# A trial that updates no more numbers of a path than this is not worth optimising.
_BRIEF = 2**10


class Model(eqx.Module):
    """All that the choice may depend on, beside `args`."""

    sde: SDE
    x0: PyTree
    grid: Grid


class Verdict(NamedTuple):
    substeps: Array
    """The fewest that will do, from those tried up to twice as many; or 0."""
    limits: Vector
    """Corrections well beyond any that the pilot met."""


class _Sets(NamedTuple):
    trial: States
    reference: States
    stand_in: States


class _Sizes(NamedTuple):
    """For each entry: the largest c and correction, and the sums of squared corrections."""

    move: States
    correction: States
    coarse: States
    fine: States


class _Progress(NamedTuple):
    done: Array
    sets: _Sets
    sizes: _Sizes
    gain: Scalar
    discrepancy: Discrepancy


def judge(args: PyTree, model: Model, scheme: Scheme, substeps: Array) -> Verdict:
    """Try `substeps` substeps of the scheme in each step of the grid."""
    size = sum(map(np.size, jax.tree.leaves(model.x0))) if not callable(model.x0) else inf
    is_brief = not is_traced(substeps) and int(substeps) * model.grid.steps * size <= _BRIEF
    return (_briefly if is_brief else _at_length)(args, model, scheme, substeps)


def _judge(args: PyTree, model: Model, scheme: CorrectedScheme, substeps: Array) -> Verdict:
    args, model = without_derivatives((args, model))
    return jax.tree.map(lax.stop_gradient, _Pilot(args, model, scheme, substeps).run())


_briefly = compiled(_judge, Effort.LEAST, remembers=True)
_at_length = compiled(_judge, Effort.LESS, remembers=True)


class _Pilot:
    def __init__(
        self, args: PyTree, model: Model, scheme: CorrectedScheme, substeps: Array
    ) -> None:
        self._grid, self._k, self._x0 = model.grid, substeps, model.x0
        start = example_state(model.x0)
        self._system = system = compensated(bind(model.sde, start, args), _ROOT)
        self._scheme = scheme = scheme.about(system, model.grid.t0, system.to_vector(start))

        def both_lengths(t: Scalar, h: Scalar) -> CorrectedStep:
            """The whole substep, then its halves, of which one serves for both if G is constant."""
            parts = np.array([(0, 1), (0, 0.5), (0.5, 0.5)][: 2 + system.diffusion_moves], h.dtype)
            return lax.map(lambda part: scheme.step_of(system, t + part[0] * h, part[1] * h), parts)

        self._table = StepTable(both_lengths, model.grid, substeps, system.diffusion_moves)
        self._paths = next(paths for largest, paths in _PATHS if system.d <= largest)
        # Neighbours take the halves of a substep in opposite orders, which cancels much noise.
        self._is_swapped = np.arange(self._paths)[None] % 2 == 1
        self._streams = together(_ROOT.child(0, np.arange(self._paths) // 2))

    def run(self) -> Verdict:
        x, steps = initial_states(self._system, self._x0, self._streams).T, int(self._grid.steps)
        zeros = jnp.zeros_like(x)
        progress = _Progress(
            jnp.int32(0), _Sets(x, x, x), _Sizes(*[zeros] * 4), zeros[0, 0], Discrepancy.empty(x)
        )
        if steps <= _WINDOWS * _WINDOW:
            return self._verdict(self._until(steps, self._compare, progress), 1.0)

        def window(i: Array, progress: _Progress) -> _Progress:
            first = jnp.where(
                i < _WINDOWS - 1, i * ((steps - _WINDOW) // (_WINDOWS - 1)), steps - _WINDOW
            )
            progress = self._until(first, self._travel, progress)
            x = progress.sets.trial
            return self._until(
                first + _WINDOW, self._compare, progress._replace(sets=_Sets(x, x, x))
            )

        progress = lax.fori_loop(jnp.int32(0), _WINDOWS, window, progress)
        # At worst, errors add up over the whole run as they do within a window.
        return self._verdict(progress, steps / _WINDOW)

    def _until(
        self, end: int | Array, advance: Callable[[_Progress], _Progress], progress: _Progress
    ) -> _Progress:
        """Stop early once twice the substeps could not be stable enough either."""
        return lax.while_loop(
            lambda each: (each.done < end) & (each.gain <= 2 * _LARGEST_GAIN), advance, progress
        )

    def _verdict(self, progress: _Progress, growth: float) -> Verdict:
        k, dtype = self._k, self._system.dtype
        move, correction = (each.max(axis=1) for each in progress.sizes[:2])
        coarse, fine = (
            each.mean(axis=1) / (k * self._grid.steps / growth) for each in progress.sizes[2:]
        )
        # Corrections fall as the step does, unless A is wrong for a mode that no step resolves.
        standing = jnp.sqrt(jnp.maximum(fine / 2 - coarse / 4, 0) * 4 / 3)
        is_sampled = self._is_slow_beside_fast() & (fine > _RESOLVED * coarse)
        counts = k + (jnp.arange(9, dtype=jnp.int32) * k + 7) // 8
        shares = (k / counts).astype(dtype)
        is_accurate = jax.vmap(
            partial(progress.discrepancy.is_small, growth, standing, is_sampled)
        )(shares**2)
        will_do = is_accurate & (progress.gain * shares <= _LARGEST_GAIN)
        substeps = jnp.where(will_do.any(), counts[jnp.argmax(will_do)], 0)
        return Verdict(substeps, jnp.maximum(move / 2, 4 * correction))

    def _is_slow_beside_fast(self) -> Array:
        A = self._scheme.step_of(self._system, self._grid.t0, self._grid.span).linear
        if A is None:
            return jnp.zeros(self._system.d, bool)
        rates = abs(A if A.ndim == 1 else diagonal(A)) * self._grid.span / self._grid.steps
        return (rates < 1) & (rates.max() > 1)

    def _times(self, done: Array) -> tuple[Scalar, Scalar]:
        """The start of a user's step, and the length of its substeps."""
        return self._grid.t0 + self._grid.offset(done), self._grid.width(done) / self._k

    def _drift(self, done: Array) -> Drift:
        start, h = self._times(done)
        return self._system.during(start, self._k * h).drift

    def _steps(self, number: Array, t: Scalar, h: Scalar) -> list[CorrectedStep]:
        stacked = self._table.at(number, t, h)
        return [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in (0, 1, -1)]

    def _draws(self, number: Array, purpose: int) -> tuple[Array, Array]:
        words = self._streams.rows(2 * number + purpose, self._scheme.draws(self._system))
        first, second = (each.astype(self._system.dtype) for each in normal_pair(*together(words)))
        return jnp.where(self._is_swapped, second, first), jnp.where(
            self._is_swapped, first, second
        )

    def _moved(
        self, step: CorrectedStep, drift: Drift, t: Scalar, x: Vector, h: Scalar, noise: Vector
    ) -> tuple[Vector, Vector, Vector]:
        c, correction = step.stages(drift, t, x, h, noise)
        return x + self._system.folded(x, c + correction), c, correction

    def _travel(self, progress: _Progress) -> _Progress:
        (start, h), drift = self._times(progress.done), self._drift(progress.done)

        def substep(j: Array, x: States) -> States:
            number, t = progress.done * self._k + j, start + j * h
            step = self._steps(number, t, h)[0]
            move = batch_last(lambda x, xi: self._moved(step, drift, t, x, h, step.noise(xi))[0])
            return move(x, self._draws(number, 0)[0])

        x = lax.fori_loop(jnp.int32(0), self._k, substep, progress.sets.trial)
        (x,) = self._after_jumps(progress.done, (x,))
        gain = jnp.where(jnp.isfinite(x).all(), progress.gain, jnp.inf)
        return progress._replace(
            done=progress.done + 1, sets=progress.sets._replace(trial=x), gain=gain
        )

    def _compare(self, progress: _Progress) -> _Progress:
        done, drift = progress.done, self._drift(progress.done)
        start, h = self._times(done)
        middle, end = start + self._k * h / 2, start + self._k * h
        whole, half, _ = self._steps(done * self._k, start, h)
        centre, mean_drift = self._midpoint(half, done, progress.sets.stand_in)

        def substep(j: Array, carry: tuple[_Sets, _Sizes]) -> tuple[_Sets, _Sizes]:
            number, t = done * self._k + j, start + j * h
            whole, *halves = self._steps(number, t, h)

            def one_path(
                sets: _Sets, sizes: _Sizes, xi: PyTree, centre: Vector, mean: Vector
            ) -> PyTree:
                def tangent(s: Scalar, y: Vector) -> Vector:
                    return mean + jax.jvp(drift, (middle, centre), (s - middle, y - centre))[1]

                (_, x, z), fine = sets, sizes.fine
                noises = [step.noise(draws) for step, draws in zip(halves, xi, strict=True)]
                for step, s, noise in zip(halves, (t, t + h / 2), noises, strict=True):
                    x, _, correction = self._moved(step, drift, s, x, h / 2, noise)
                    z, fine = (
                        self._moved(step, tangent, s, z, h / 2, noise)[0],
                        fine + correction**2,
                    )
                noise = halves[1].carried(noises[0]) + noises[1]
                y, c, correction = self._moved(whole, drift, t, sets.trial, h, noise)
                move, largest = map(jnp.maximum, sizes[:2], (abs(c), abs(correction)))
                return _Sets(y, x, z), _Sizes(move, largest, sizes.coarse + correction**2, fine)

            return batch_last(one_path)(*carry, self._draws(number, 0), centre, mean_drift)

        sets, sizes = lax.fori_loop(jnp.int32(0), self._k, substep, (progress.sets, progress.sizes))
        sets = _Sets(*self._after_jumps(done, sets))
        gains = batch_last(partial(self._gain, whole, partial(drift, end)))(sets.trial, sizes.move)
        gain = jnp.where(jnp.isfinite(sets.trial).all(), gains.max(), jnp.inf)
        states = jnp.stack(sets, axis=1)
        drifts = batch_last(partial(drift, end))(states.reshape(len(states), -1)).reshape(
            states.shape
        )
        discrepancy = progress.discrepancy.including(states, drifts)
        # In a chaotic system the paths part company, and then their errors could not be seen.
        has_parted = drifted_apart(states)
        sets = _Sets(*(jnp.where(has_parted, sets.reference, each) for each in sets))
        return _Progress(done + 1, sets, sizes, jnp.maximum(progress.gain, gain), discrepancy)

    def _midpoint(self, half: CorrectedStep, done: Array, x: States) -> tuple[States, States]:
        """The mean state and drift half way through a step, from one mirrored pair of paths."""
        (start, h), drift = self._times(done), self._drift(done)

        def advance(j: Array, pair: States) -> States:
            t, xi = start + j * h / 2, self._draws(done * self._k + j, 1)[0]
            move = batch_last(
                lambda x, xi: self._moved(half, drift, t, x, h / 2, half.noise(xi))[0]
            )
            return move(pair, jnp.concatenate([xi, -xi], axis=1))

        pair = lax.fori_loop(jnp.int32(0), self._k, advance, jnp.concatenate([x, x], axis=1))
        drifts = batch_last(partial(drift, start + self._k * h / 2))(pair)
        centre, mean = (
            (each[:, : self._paths] + each[:, self._paths :]) / 2 for each in (pair, drifts)
        )
        return centre, mean

    def _gain(
        self, step: CorrectedStep, drift: Callable[[Vector], Vector], x: Vector, scales: Vector
    ) -> Scalar:
        """The spectral radius of (P₂/h)(f_x − A), from a few of its powers."""
        product = jax.linearize(drift, x)[1]
        # No operator should share this pattern of signs and sizes.
        powers = [scales * np.sin(np.arange(1, len(x) + 1) ** 2 * 1.7).astype(x.dtype)]
        for _ in range(3):
            powers.append(step.correction(product(powers[-1]), powers[-1]))
        # Two steps apart, since an oscillator's components may have very different units.
        first, third = abs(powers[1]).max(), abs(powers[3]).max()
        return jnp.where(first > 0, jnp.sqrt(third / first), 0)

    def _after_jumps(self, done: Array, sets: tuple[States, ...]) -> tuple[States, ...]:
        """A step's jumps, all at its end. That is enough to take the paths where they would go."""
        system, grid = self._system, self._grid
        t, h = grid.t0 + grid.offset(done), grid.width(done)
        for source in range(len(system.sde.jumps)):
            rate = system.rate(source, t + h / 2)
            expected = h * jnp.where(rate > 0, jnp.maximum(rate, _FEWEST_JUMPS / grid.span), 0)
            chances = jnp.ceil(2 * jnp.where(expected < MOST_JUMPS, expected, 0)).astype(jnp.int32)
            jump = partial(
                self._jump, source, t + h, expected / chances, self._streams.child(done, MARKS)
            )
            sets = lax.fori_loop(jnp.int32(0), chances, jump, sets)
        return sets

    def _jump(
        self,
        source: int,
        t: Scalar,
        chance: Scalar,
        streams: Streams,
        i: Array,
        sets: tuple[States, ...],
    ) -> tuple[States, ...]:
        streams = streams.child(i, source)
        fires = streams.child(0, ARRIVALS).high.astype(t.dtype) < chance * 2.0**32
        marks = jax.vmap(partial(draw_mark, self._system, source))(streams)
        effects = jax.vmap(partial(self._system.effect, source, t), (1, 0), 1)
        return jax.tree.map(lambda x: jnp.where(fires[None], x + effects(x, marks), x), sets)
