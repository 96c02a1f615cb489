"""The trial of `Heun` or `SharedLL`: how many substeps match a step of `MomentLL`.

The error is estimated by step doubling. Three sets of paths share their noise:

- The *coarse* set takes k substeps in each of the user's steps.
- The *fine* set takes 2k, and is the reference for both others.
- The *linearised* set takes 2k too, but of the drift as `MomentLL` sees it: its tangent at the
  predicted midpoint, plus the mean of the rest. So it shows the error of `MomentLL`, though no path
  needs a matrix of its own.

Where the noise depends on the state, all three take that of the fine set. Every candidate treats
such noise alike, so only their errors in the drift are compared.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._accuracy.local_error import gain
from jaxll._accuracy.moment_error import MomentErrors, drifted_apart
from jaxll._accuracy.trial import Model, NextJump, States, Trial, Verdict, over_paths
from jaxll._linalg.basics import Scalar, Vector, diagonal
from jaxll._model.faults import nan_if
from jaxll._model.inputs import PyTree
from jaxll._paths.table import StepTable
from jaxll._schemes.corrected import CorrectedScheme, CorrectedStep, Drift
from jaxll._schemes.shared import SharedLL

# A longer run is judged in this many windows of this many steps. The coarse set alone goes between.
WINDOWS, WINDOW = 8, 64
# A step turns unstable at a gain of 1. The rest is for rarer states.
_LARGEST_GAIN = 0.4
# Half the step leaves ¼ of the summed squares of a resolved correction, and ½ of fast noise.
_RESOLVED = 0.35
# A path that lands on a bound would take the other sets past it, which is no error of the drift.
_SHORT_OF_A_BOUND = 0.85


class _Sets(NamedTuple):
    coarse: States
    fine: States
    linearised: States


class _Sizes(NamedTuple):
    """For each entry: the largest predictor and correction, and the sums of squared corrections."""

    move: States
    correction: States
    coarse: States
    fine: States


class _Progress(NamedTuple):
    done: Array
    sets: _Sets
    candidate: NextJump
    sizes: _Sizes
    gain: Scalar
    errors: MomentErrors


class StepDoubling(Trial):
    def __init__(self, args: PyTree, model: Model, scheme: CorrectedScheme, k: Array) -> None:
        super().__init__(args, model, scheme, k)
        self._scheme, self._table = scheme.about(self._system, self._grid.t0, self._start), None
        share = 1 if self._system.bounds is None else _SHORT_OF_A_BOUND
        # One trace serves every use.
        self._noise = jax.jit(lambda step, *rest: share * scheme.noise(step, self._system, *rest))
        if isinstance(scheme, SharedLL):
            self._table = StepTable(
                self._stacked_steps, self._grid, k, self._system.diffusion_moves
            )

    def run(self) -> Verdict:
        (x, candidate), steps = self._beginning(), self._grid.steps
        zeros = jnp.zeros_like(x)
        sizes, errors = _Sizes(*[zeros] * 4), MomentErrors.empty(x)
        progress = _Progress(jnp.int32(0), _Sets(x, x, x), candidate, sizes, zeros[0, 0], errors)
        is_long = steps > WINDOWS * WINDOW
        length, spacing = jnp.where(is_long, WINDOW, steps), (steps - WINDOW) // (WINDOWS - 1)

        def window(i: Array, progress: _Progress) -> _Progress:
            is_last = ~jnp.asarray(is_long) | (i == WINDOWS - 1)
            first = jnp.where(is_last, steps - length, i * spacing)
            progress = self._until(first, self._travel, progress)
            sets = _Sets(*[progress.sets.coarse] * 3)
            return self._until(first + length, self._compare, progress._replace(sets=sets))

        windows = jnp.where(is_long, WINDOWS, 1).astype(jnp.int32)
        progress = lax.fori_loop(jnp.int32(0), windows, window, progress)
        # At worst, errors add up over the whole run as they do within a window.
        return self._verdict(progress, length.astype(x.dtype), steps / length.astype(x.dtype))

    def _until(
        self, end: Array, advance: Callable[[_Progress], _Progress], progress: _Progress
    ) -> _Progress:
        """Stop early once twice the substeps could not be stable enough either."""
        return lax.while_loop(
            lambda each: (each.done < end) & (each.gain <= 2 * _LARGEST_GAIN), advance, progress
        )

    def _verdict(self, progress: _Progress, length: Scalar, growth: Scalar) -> Verdict:
        k, shares = self._k, self._shares()
        move, correction = (each.max(axis=1) for each in progress.sizes[:2])
        coarse, fine = (each.mean(axis=1) / (k * length) for each in progress.sizes[2:])
        # Corrections fall as the step does, unless A is wrong for a mode that no step resolves.
        standing = jnp.sqrt(jnp.maximum(fine / 2 - coarse / 4, 0) * 4 / 3)
        is_sampled = self._is_slow_beside_fast() & (fine > _RESOLVED * coarse)
        errors = (
            progress.errors if self._system.has_additive_noise else progress.errors.significant()
        )
        is_small = partial(errors.is_small, growth, standing, is_sampled)
        will_do = jax.vmap(is_small)(shares**2) & (progress.gain * shares <= _LARGEST_GAIN)
        variances = progress.errors.variance[: len(move)] / progress.errors.times
        will_do &= self._resolves_noise(self._scheme, progress.sets.fine, variances)
        return self._ruling(will_do, move, correction)

    def _is_slow_beside_fast(self) -> Array:
        A = self._scheme.linear_model(self._system, self._grid.t0, self._start)
        rates = abs(A if A.ndim == 1 else diagonal(A)) * self._grid.span / self._grid.steps
        return (rates < 1) & (rates.max() > 1)

    def _part(self, t: Scalar, h: Scalar, part: Array) -> CorrectedStep:
        return self._scheme.step_of(self._system, t + part[0] * h, self._start, part[1] * h)

    def _parts(self) -> np.ndarray:
        """The whole substep, then its halves, of which one serves for both if G is constant."""
        parts = [(0, 1), (0, 0.5), (0.5, 0.5)][: 2 + self._system.diffusion_moves]
        return np.array(parts, self._system.dtype)

    def _stacked_steps(self, t: Scalar, h: Scalar) -> CorrectedStep:
        return lax.map(partial(self._part, t, h), self._parts())

    def _steps(self, number: Array, t: Scalar, h: Scalar) -> list[CorrectedStep]:
        """Substep `number`, and its first and second halves."""
        if self._table is None:
            return [self._part(t, h, self._parts()[i]) for i in (0, 1, -1)]
        stacked = self._table.at(number, t, h)
        return [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in (0, 1, -1)]

    def _moved(
        self, step: CorrectedStep, drift: Drift, t: Scalar, x: Vector, h: Scalar, noise: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """One path's next state, its predictor and its correction."""
        change, faults, correction = step.increment(drift, t, x, h, noise)
        assert correction is not None
        end = x + self._system.constrained(t + h, x, change)[0]
        return (
            end if step.bridge is None else nan_if(faults != 0, end),
            change - correction,
            correction,
        )

    def _sampled(
        self, step: CorrectedStep, drift: Drift, t: Scalar, x: Vector, h: Scalar, xi: Array
    ) -> Vector:
        end = self._moved(step, drift, t, x, h, self._noise(step, t, x, h, xi))[0]
        return self._within_walls(t + h, end)

    def _travel(self, progress: _Progress) -> _Progress:
        start, h, drift = self._times(progress.done)

        def substep(j: Array, x: States) -> States:
            number, t = progress.done * self._k + j, start + j * h
            step = self._steps(number, t, h)[0]
            move = over_paths(lambda x, xi: self._sampled(step, drift, t, x, h, xi))
            return move(x, self._draws(number, 0)[0])

        x = lax.fori_loop(jnp.int32(0), self._k, substep, progress.sets.coarse)
        candidate, x = self._after_jumps(progress.done, progress.candidate, x)
        return progress._replace(
            done=progress.done + 1,
            sets=progress.sets._replace(coarse=x),
            candidate=candidate,
            gain=jnp.where(jnp.isfinite(x).all(), progress.gain, jnp.inf),
        )

    def _compare(self, progress: _Progress) -> _Progress:
        done, (start, h, drift) = progress.done, self._times(progress.done)
        middle, end = start + self._k * h / 2, start + self._k * h
        whole, half, _ = self._steps(done * self._k, start, h)
        midpoint = self._midpoint(half, done, progress.sets.linearised)

        def substep(j: Array, carry: tuple[_Sets, _Sizes]) -> tuple[_Sets, _Sizes]:
            number, t = done * self._k + j, start + j * h
            whole, *halves = self._steps(number, t, h)

            def one_path(
                sets: _Sets, sizes: _Sizes, xi: Array, centre: Vector, mean: Vector
            ) -> PyTree:
                def tangent(s: Scalar, y: Vector) -> Vector:
                    return mean + jax.jvp(drift, (middle, centre), (s - middle, y - centre))[1]

                (_, x, z), fine, noises = sets, sizes.fine, []
                for step, s, draws in zip(halves, (t, t + h / 2), xi, strict=True):
                    noises.append(noise := self._noise(step, s, x, h / 2, draws))
                    x, _, correction = self._moved(step, drift, s, x, h / 2, noise)
                    z, fine = (
                        self._moved(step, tangent, s, z, h / 2, noise)[0],
                        fine + correction**2,
                    )
                noise = halves[1].carried(noises[0]) + noises[1]
                y, c, correction = self._moved(whole, drift, t, sets.coarse, h, noise)
                move, largest = map(jnp.maximum, sizes[:2], (abs(c), abs(correction)))
                return self._within_walls(t + h, _Sets(y, x, z)), _Sizes(
                    move, largest, sizes.coarse + correction**2, fine
                )

            return over_paths(one_path)(*carry, self._draws(number, 0), *midpoint)

        sets, sizes = lax.fori_loop(jnp.int32(0), self._k, substep, (progress.sets, progress.sizes))
        candidate, sets = self._after_jumps(progress.done, progress.candidate, sets)

        def gain_at(x: Vector, move: Vector) -> Scalar:
            # Of the tangent, since a secant would also count a wall in which no path stays.
            tangent = jax.linearize(partial(drift, end), x)[1]
            return gain(whole.response, tangent, jnp.zeros_like(x), move, done)

        found = jnp.nan_to_num(over_paths(gain_at)(sets.coarse, sizes.move), nan=0).max()
        found = jnp.where(
            jnp.isfinite(sets.coarse).all(), jnp.maximum(progress.gain, found), jnp.inf
        )
        states = jnp.stack(sets, axis=1)
        errors = progress.errors.including(
            states, over_paths(over_paths(partial(drift, end)))(states)
        )
        # In a chaotic system the paths part company, and then their errors could not be seen.
        sets = jax.tree.map(partial(jnp.where, drifted_apart(states), sets.fine), sets)
        return _Progress(done + 1, sets, candidate, sizes, found, errors)

    def _midpoint(self, half: CorrectedStep, done: Array, x: States) -> list[States]:
        """The mean state and drift half way through a step, from an antithetic pair of paths."""
        start, h, drift = self._times(done)

        def advance(j: Array, pair: States) -> States:
            t, xi = start + j * h / 2, self._draws(done * self._k + j, 1)[0]
            move = over_paths(lambda x, xi: self._sampled(half, drift, t, x, h / 2, xi))
            return move(pair, jnp.concatenate([xi, -xi], axis=1))

        pair = lax.fori_loop(jnp.int32(0), self._k, advance, jnp.concatenate([x, x], axis=1))
        drifts = over_paths(partial(drift, start + self._k * h / 2))(pair)
        return [(each[:, : self._paths] + each[:, self._paths :]) / 2 for each in (pair, drifts)]
