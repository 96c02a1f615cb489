"""Whether the filter's linearisation matters, over the hidden state's own uncertainty.

The filter reads the drift and the measure along their tangents at its mean, and takes one size for
the noise. Here the true state's distance from that mean is drawn from the filter's own model, row
after row. What the filter would misread at such states is carried through its gains. That changes
the mean of a standardised innovation by u and its covariance by V, at a loss of about
|u|²/2 + |V|²/4 in the log-likelihood: the Kullback–Leibler divergence, to second order.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxll._base.tracers import PyTree
from jaxll._data.table import Table
from jaxll._inference.gaussian.kalman import GaussianState, condition
from jaxll._inference.model import Model, compiled_for_table
from jaxll._inference.statespace import Excerpt, StateSpace
from jaxll._linalg.basics import Matrix, Scalar, Vector, diagonal, identity_like
from jaxll._linalg.factor import psd_factor
from jaxll._linalg.solve import solve
from jaxll._model.layout import as_columns
from jaxll._model.system import System

_CAUSES = ("the drift", "the measure", "the noise")
REMEDY = (
    "The result may be far off. Give `particles` and `key` to `fit` or `filter_states`, or use "
    "`simulated_log_likelihood`."
)
_STEPS_IN_A_GAP = 4
_DRAWS_IN_ALL, _FEWEST_DRAWS, _MOST_DRAWS = 4096, 8, 64
# Mean losses over the rows. The first goes with an error of a fifth of a standard deviation, and
# the second with one of a half.
_NOTABLE, _GROSS = 0.02, 0.11
# A total loss that can move an estimate by one standard error.
_NOTABLE_TOTAL = 0.5
# A component that has all but died away is judged against this share of its usual variance.
_SHARE_OF_THE_USUAL = 0.1
# A draw at which the model is not defined counts as an error of about seven standard deviations.
_LARGEST_LOSS = 2.0


class _Errors(NamedTuple):
    """For one draw."""

    distance: Vector
    """Of the true state from the filter's mean."""
    means: Float[Array, "d 2"]
    """What that mean lacks because of the drift, and because of the measure."""
    covariance: Matrix
    """What the filter's covariance lacks."""


class _Misreading(NamedTuple):
    """Of a function at a distance from x, by its tangent at x; and of a covariance."""

    value: Vector
    covariance: Matrix


class Doubt(NamedTuple):
    causes: tuple[str, ...]
    loss: float
    """About how much of the log-likelihood the filter loses, over all the rows."""

    def note(self, where: str = "here") -> str:
        verb = "vary" if self.causes[1:] else "varies"
        return (
            f"The Gaussian approximation matters {where}: {' and '.join(self.causes)} {verb} much "
            f"over the hidden state's own uncertainty, which the filter cannot see. {REMEDY}"
        )


def doubt_about(
    args: PyTree, model: Model, table: Table, excerpt: Excerpt, of_states: bool
) -> Doubt | None:
    """With `of_states`, a component counts even if the data hardly depend on it."""
    (rows, d), p = excerpt.predicted.mean.shape, table.ys.shape[1]
    count = np.clip(_DRAWS_IN_ALL // rows, _FEWEST_DRAWS, _MOST_DRAWS)
    draws = np.random.default_rng(0).standard_normal((rows, count, d + p))
    in_data, by_component, observed = jax.device_get(_losses(args, model, table, excerpt, draws))
    in_state = by_component[np.argmax(by_component.sum(axis=1))]
    # Small losses add up where the filter does not forget them, and then show in its states.
    if in_data.sum() > _NOTABLE_TOTAL and max(in_data.sum(), in_state.sum()) > _NOTABLE * observed:
        shares = in_data
    elif of_states and in_state.sum() > _GROSS * (observed or rows):
        shares = in_state
    else:
        return None
    pairs = zip(_CAUSES, shares, strict=False)
    causes = tuple(name for name, share in pairs if share > shares.max() / 3)
    return Doubt(causes, float(in_data.sum()) * len(table.ts) / rows)


@compiled_for_table
def _losses(
    args: PyTree, model: Model, table: Table, excerpt: Excerpt, draws: Array
) -> tuple[Array, Array, Array]:
    """The loss by cause; the same in each component's mean; and the number of rows with data."""
    space = StateSpace(model, table, args)
    count, d = draws.shape[1], space.system.d
    none = _Errors(*(jnp.zeros((count, d, *rest)) for rest in ((), (2,), (d,))))
    before = jnp.roll(excerpt.filtered, 1, axis=0)
    in_data, squares = lax.scan(partial(_row, space), none, (excerpt, before, draws))[1]
    means, covariances = excerpt.predicted
    variances = jax.vmap(diagonal)(covariances)
    usual = jnp.where(excerpt.is_start[:, None], 0, variances).mean(axis=0, keepdims=True)
    limits = jnp.finfo(means.dtype)
    variances += _SHARE_OF_THE_USUAL * usual + limits.eps * means**2 + limits.tiny
    in_states = _tempered(squares / variances[:, None, :, None])
    totals = (each.mean(axis=1).sum(axis=0) for each in (_tempered(in_data), in_states))
    return *totals, space.is_counted[excerpt.rows].any(axis=1).sum()  # type: ignore[return-value]


def _row(
    space: StateSpace, errors: _Errors, inputs: tuple[Excerpt, Vector, Array]
) -> tuple[_Errors, tuple[Array, Array]]:
    """With each draw's squared errors by cause: in the residuals, and in the predicted mean."""
    (here, before, draws), table, d = inputs, space.table, space.system.d
    series, start, gap, t, present = (
        each[here.rows]
        for each in (table.series, table.starts, table.gaps, table.ts, space.is_counted)
    )
    system, (mean, P), E = space.system_of(series), here.predicted, here.propagator
    root = psd_factor(jnp.where(here.is_start, P, here.added))
    measure = partial(space.sensor.measure, system, t)
    H, noise = jax.jacfwd(measure)(mean), space.sensor.noise(system, t, mean)
    K, W = _gain_and_whitening(here.predicted, H, noise, present)

    def error_factor(x: Vector) -> Array:
        return as_columns(space.sensor.noise(system, t, x))

    def of_one_draw(old: _Errors, xi: Vector) -> tuple[_Errors, tuple[Array, Array]]:
        steps = max(_STEPS_IN_A_GAP, space.model.substeps)
        new = _across(system, start, before, gap, steps, old.distance)
        carried = _Errors(
            E @ old.distance,
            (E @ old.means).at[:, 0].add(new.value),
            E @ old.covariance @ E.T + new.covariance,
        )
        distance, means, covariance = (jnp.where(here.is_start, 0, each) for each in carried)
        distance += root @ xi[:d]

        seen = _misreading(system, measure, H, error_factor, mean, distance)
        missed = jnp.where(present[:, None], (H @ means).at[:, 1].add(seen.value), 0)
        R = jnp.where(present[:, None] & present[None], seen.covariance, 0)
        V = W @ (H @ covariance @ H.T + R) @ W.T
        squares = jnp.append(((W @ missed) ** 2).sum(axis=0), (V**2).sum() / 2)

        L, kept = error_factor(mean), identity_like(P) - K @ H
        updated = _Errors(
            kept @ distance - K @ psd_factor(L @ L.T) @ xi[d:],
            means - K @ missed,
            kept @ covariance @ kept.T + K @ R @ K.T,
        )
        updated = jax.tree.map(lambda each: jnp.where(jnp.isfinite(each), each, 0), updated)
        return updated, (squares, means**2)

    return jax.vmap(of_one_draw)(errors, draws)


def _tempered(squares: Array) -> Array:
    """Half of each while it is small. A larger noise would make up for much of a large one."""
    return jnp.fmin(jnp.log1p(squares) / 2, _LARGEST_LOSS)


def _gain_and_whitening(
    predicted: GaussianState, H: Array, noise: Array, present: Array
) -> tuple[Array, Array]:
    """The matrices that take an innovation to the filter's update, and to its residuals."""

    def results(innovation: Vector) -> tuple[Vector, Vector]:
        filtered, innovations = condition(predicted, H, noise, innovation, present)
        return filtered.mean, innovations.residual

    return jax.jacfwd(results)(jnp.zeros(len(H), H.dtype))


def _misreading(
    system: System, fn: Any, slope: Array, factor: Any, x: Vector, distance: Vector
) -> _Misreading:
    there = system.inside(x + distance)
    here_and_there = jnp.stack([x, there])
    values, factors = jax.vmap(lambda at: (fn(at), factor(at)))(here_and_there)
    return _Misreading(
        values[1] - values[0] - slope @ (there - x),
        factors[1] @ factors[1].T - factors[0] @ factors[0].T,
    )


def _across(
    system: System, start: Scalar, x: Vector, gap: Scalar, steps: int, distance: Vector
) -> _Misreading:
    """What is misread on the way across a gap, by the linearly implicit Euler method."""
    h = gap / steps

    def step(carry: tuple[Vector, Vector, _Misreading], k: Scalar) -> tuple[Any, None]:
        (x, distance, total), t = carry, start + (k + 0.5) * h
        during = system.during(t - h / 2, h)
        drift, A = partial(during.drift, t), during.jacobian(t, x)
        M = solve(identity_like(A) - h * A, identity_like(A))
        new = _misreading(system, drift, A, partial(during.diffusion, t), x, M @ distance)
        total = _Misreading(
            M @ (total.value + h * new.value), M @ (total.covariance + h * new.covariance) @ M.T
        )
        return (system.inside(x + h * M @ drift(x)), M @ distance, total), None

    none = _Misreading(jnp.zeros_like(x), jnp.zeros((len(x), len(x)), x.dtype))
    if system.kicks is not None:

        def kicked(at: Vector) -> Vector:
            return at + system.kick(start, at, gap)

        slope = jax.jacfwd(kicked)(x)
        none = _misreading(system, kicked, slope, lambda _: 0 * slope, x, distance)
        x, distance = kicked(x), slope @ distance
    return lax.scan(step, (x, distance, none), jnp.arange(steps, dtype=x.dtype))[0][2]
