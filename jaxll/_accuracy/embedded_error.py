"""The trial of the Chebyshev step: how many substeps cover the spectrum and resolve the drift.

Like `MomentLL`, that step solves each path's own linearisation. What is left is its correction,
which is an embedded estimate of the predictor's error. The corrected step's own error is about the
square of that, in proportion to the move.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._accuracy.trial import Model, NextJump, States, Trial, Verdict, over_paths
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.faults import FAILING, nan_if
from jaxll._model.inputs import PyTree
from jaxll._schemes.matrix_free import MatrixFreeLL
from jaxll._speed.profiles import chebyshev_work

# The largest correction as a share of the move: over all components, and in any one.
_IN_ALL, _IN_ONE = 0.04, 0.1


class _Progress(NamedTuple):
    done: Array
    x: States
    candidate: NextJump
    largest: Array
    """The largest predictor and correction of each entry."""
    squares: Array
    """The sums of their squares."""
    degrees: Scalar
    """The sum over the substeps of the highest degree in each."""


class EmbeddedError(Trial):
    def __init__(self, args: PyTree, model: Model, scheme: Any, k: Array) -> None:
        super().__init__(args, model, scheme, k)
        self._scheme: MatrixFreeLL = scheme

    def run(self) -> Verdict:
        x, candidate = self._beginning()
        zeros = jnp.zeros((2, *x.shape), x.dtype)
        end = lax.while_loop(
            lambda each: (each.done < self._grid.steps) & jnp.isfinite(each.x).all(),
            self._step,
            _Progress(jnp.int32(0), x, candidate, zeros, zeros, zeros[0, 0, 0]),
        )
        move, correction = jnp.sqrt(end.squares.mean(axis=-1))
        # A component at rest moves by rounding alone.
        move += jnp.finfo(x.dtype).eps ** 0.5 * abs(end.x).mean(axis=-1)
        shares = jnp.where(correction == 0, 0, correction / move)
        # Fast noise gives a correction that no shorter step reduces, so none is relied on to.
        is_small = ((shares**2).mean() <= _IN_ALL**2) & (shares.max() <= _IN_ONE)
        is_resolved = is_small & jnp.isfinite(end.x).all()
        is_resolved &= self._resolves_noise(self._scheme, end.x)[0]
        work = chebyshev_work(end.degrees / (end.done * self._k).astype(x.dtype))
        largest = end.largest.max(axis=-1)
        return self._ruling(is_resolved[None], largest[0], largest[1], work)

    def _step(self, progress: _Progress) -> _Progress:
        start, h, _ = self._times(progress.done)
        system = self._system.during(start, self._k * h)

        def substep(j: Array, now: _Progress) -> _Progress:
            t = start + j * h

            def one_path(x: Vector, xi: Array) -> tuple[Vector, Array, Array]:
                step = self._scheme.form.step_of(system, t, x, h)  # type: ignore[union-attr]
                change, faults, correction = (
                    step.increment(xi)
                    if system.has_additive_noise
                    else self._scheme.increment(system, t, x, h, xi)
                )
                assert correction is not None
                end = nan_if(faults & FAILING != 0, x + system.constrained(t + h, x, change)[0])
                return (
                    self._within_walls(t + h, end),
                    abs(jnp.stack([change - correction, correction])),
                    step.Z.degree,
                )

            draws = self._draws(now.done * self._k + j, 0)[0]
            x, sizes, degrees = over_paths(one_path)(now.x, draws)
            largest, squares = jnp.maximum(now.largest, sizes), now.squares + sizes**2
            return now._replace(
                x=x, largest=largest, squares=squares, degrees=now.degrees + degrees.max()
            )

        progress = lax.fori_loop(jnp.int32(0), self._k, substep, progress)
        candidate, x = self._after_jumps(progress.done, progress.candidate, progress.x)
        return progress._replace(done=progress.done + 1, x=x, candidate=candidate)
