"""What the data say about the state: filtered, smoothed and forecast."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from jaxll._base.faults import nan_if
from jaxll._base.memory import check_fits
from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.validation import as_count
from jaxll._base.warnings import warn
from jaxll._compiler.precision import widest_precision
from jaxll._compiler.surroundings import entry_point
from jaxll._inference.forecast import SCORES, Law
from jaxll._inference.gaussian.kalman import GaussianState
from jaxll._inference.gaussian.smoother import Chain, Outward, draw_paths
from jaxll._linalg.basics import Scalar
from jaxll._model.layout import Layout
from jaxll._random.bits import as_key

# The draws, the paths and their copies.
_ARRAYS_IN_A_SAMPLE = 4


class Moments(eqx.Module):
    """A Gaussian for each time.

    Attributes:
        mean: Shape (n, *shape).
        std: The standard deviations, shaped like `mean`.
        covariance: Shape (n, *shape, *shape); for a PyTree, a matrix over its flattened leaves,
            with a dictionary's keys in alphabetical order.
    """

    mean: PyTree
    std: PyTree
    covariance: Array


class Prediction(Moments):
    """The moments of a law that need not be Gaussian, and its quantiles."""

    _quantiles: PyTree

    def quantile(self, level: float) -> PyTree:
        """Shaped like `mean`, for a level from 0.001 to 0.999."""
        if not 0.001 <= level <= 0.999:
            raise ValueError(f"`level` must lie from 0.001 to 0.999, as 0.975 does; got {level}.")
        row, share = divmod(float(np.interp(ndtri(level), SCORES, np.arange(len(SCORES)))), 1)
        return jax.tree.map(
            lambda each: (1 - share) * each[:, int(row)] + share * each[:, int(row) + 1],
            self._quantiles,
        )

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of the central interval that holds this probability."""
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)


class Forecast(eqx.Module):
    """The future, given all the data, in the user's coordinates.

    Attributes:
        ts: The times of `forecast_at`, in the model's unit.
        state: The state at those times, as a `Prediction`.
        measurement: A measurement at those times, its error included; or None for an `Emission`.
        paths: The number of paths behind them, or None if they are exact. A mean's own error is
            its `std` over the square root of this.
    """

    ts: Array
    state: Prediction
    measurement: Prediction | None
    paths: int | None = eqx.field(static=True, default=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first pickles hold Gaussian `Moments`, and no paths.
        fields = {name: _with_quantiles(state[name]) for name in ("state", "measurement")}
        self.__dict__.update({"paths": None, **state, **fields})


def _with_quantiles(moments: Moments | None) -> Prediction | None:
    if isinstance(moments, Prediction | None):
        return moments

    def quantiles(mean: Any, std: Any) -> np.ndarray:
        scores = SCORES.reshape(1, -1, *[1] * (mean.ndim - 1))
        return (np.asarray(mean)[:, None] + scores * np.asarray(std)[:, None]).astype(mean.dtype)

    return Prediction(*vars(moments).values(), jax.tree.map(quantiles, moments.mean, moments.std))  # type: ignore[call-arg]


class States(eqx.Module):
    """What `filter_states` returns for one series.

    Attributes:
        ts: The times, in the model's unit.
        ys: The data, in the shape of a measurement.
        filtered: The state, given the data up to and including each time. With `particles` it is a
            `Prediction`, and `smoothed`, `predicted` and `residuals` are None.
        smoothed: The state, given all the data.
        predicted: Each measurement, given the data before it, and before any censoring.
        residuals: Standardised one-step errors, NaN where there is none. Each component is
            conditional on those before it, so under the model all are independent N(0, 1). A
            censored value has none, and the others then lack that tail.
        log_likelihood: This series' log-likelihood.
        forecast: A `Forecast`, if `forecast_at` was given.
        series: Its label, if the data have labels.
    """

    ts: Array
    ys: PyTree
    filtered: Moments
    smoothed: Moments | None
    predicted: Moments | None
    residuals: PyTree
    log_likelihood: Scalar
    forecast: Forecast | None = None
    series: Any = eqx.field(static=True, default=None)
    _chain: Chain | None = eqx.field(default=None, repr=False)
    _outward: Outward | None = eqx.field(default=None, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"series": None, "_chain": None, "_outward": None, **state})

    @entry_point
    def sample(self, key: Array, count: int | float) -> PyTree:
        """Whole paths given all the data, drawn jointly, with shape (count, times, *state).

        Their law is the smoother's Gaussian one, which is exact for a linear model with no limits.
        For a `lamperti` model it is Gaussian before `inverse`. A value that falls outside `lower`
        or `upper` is moved onto it, with a warning. Give each series a key of its own.

        Pickled `States` can be sampled too, unless `inverse` has a loop or a branch. Those from
        `particles` cannot be sampled.
        """
        key, count = as_key(key), as_count("count", count)
        with widest_precision().applied():
            chain, outward = self._joint_law()
            check_fits(
                f"`count` = {count:,} paths of {len(chain.mean):,} times",
                _ARRAYS_IN_A_SAMPLE * count * chain.mean.size * chain.mean.dtype.itemsize,
                "Draw them in several calls, each with its own key.",
            )
            xs, moved = draw_paths(None, chain, outward, key, count)
            if isinstance(chain.mean, np.ndarray) and not is_traced(xs):
                xs = np.asarray(xs)
            leaves, structure = jax.tree.flatten(self.filtered.mean)
            ends = np.cumsum([leaf[0].size for leaf in leaves]).tolist()
            parts = [
                xs[..., first:end].reshape(count, *leaf.shape)
                for leaf, first, end in zip(leaves, [0, *ends], ends, strict=False)
            ]
        if not is_traced(moved) and (share := float(moved)):
            warn(
                f"At some times up to {100 * share:.2g}% of the paths fell outside `lower` or "
                "`upper`, and were moved onto the bound, so their law is rough there. A `lamperti` "
                "model has paths that stay inside."
            )
        return jax.tree.unflatten(structure, parts)

    def _joint_law(self) -> tuple[Chain, Outward]:
        chain, outward = self._chain, self._outward
        if self.smoothed is None:
            raise ValueError(
                "These `States` come from `particles`, which give no smoother to draw paths from. "
                "Call `filter_states` without `particles`."
            )
        if chain is None or outward is None:
            raise ValueError(
                "These `States` were pickled by an earlier release, and lack what joins one time "
                "to the next. Call `filter_states` again."
            )
        if chain.mean.ndim != 2:
            raise ValueError(
                "These `States` are a batch. Use jax.vmap(lambda one, key: one.sample(key, n))."
            )
        if outward.inverse is not None and not outward.inverse.is_usable(
            chain.mean[0], outward.held
        ):
            raise ValueError(
                "The model's `inverse` could not be kept in these `States`. One with a loop or a "
                "branch does not survive a pickle, and any may not in another version of JAX. Call "
                "`filter_states` again, and sample outside `jit`."
            )
        return chain, outward


def moments(layout: Layout, estimate: GaussianState, is_void: Array) -> Moments:
    mean, covariance = (nan_if(is_void, each) for each in estimate)
    std = GaussianState(mean, covariance).std
    return Moments(
        layout.unflatten(mean), layout.unflatten(std), layout.unflatten_covariance(covariance)
    )


def prediction(layout: Layout, law: Law, is_void: Array) -> Prediction:
    found = moments(layout, GaussianState(law.mean, law.covariance), is_void)
    quantiles = jax.vmap(layout.unflatten)(nan_if(is_void, law.quantiles))
    return Prediction(found.mean, found.std, found.covariance, quantiles)
