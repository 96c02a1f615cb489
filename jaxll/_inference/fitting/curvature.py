"""The Hessian of an objective at a point, and what it says about the point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""The negative log-likelihood and its gradient. The value is infinite where there is none."""

# Differences are taken over this share of a conditional standard error.
_STEP = 1e-4
# Eigenvalues of the Hessian with unit diagonal. Its differences are good to about 1e-8.
_FLAT, _DESCENDING = 1e-7, -1e-3


class Curvature(NamedTuple):
    """The Hessian as diag(1/units) axes diag(eigenvalues) axesᵀ diag(1/units)."""

    units: np.ndarray
    eigenvalues: np.ndarray
    axes: np.ndarray

    def whitening(self, floor: float) -> np.ndarray:
        """W such that Wᵀ|H|W is the identity, wherever the eigenvalues pass the floor."""
        return self.units[:, None] * self.axes / np.sqrt(np.maximum(abs(self.eigenvalues), floor))

    def steps(self, u: np.ndarray) -> np.ndarray:
        """For differences about u."""
        return _step(self.units, u)

    def distance(self, gradient: np.ndarray) -> float:
        """About how many standard errors away the minimum is."""
        if self.eigenvalues.size and self.eigenvalues[0] < _DESCENDING:
            return np.inf
        return float(np.linalg.norm(gradient @ self.whitening(_FLAT)))

    def covariance(self, scores: np.ndarray | None = None) -> np.ndarray:
        """The inverse, with NaN for each parameter that moves along a flat direction.

        With each row's `scores` S, it is the sandwich H⁻¹ SᵀS H⁻¹ of White (1982), "Maximum
        likelihood estimation of misspecified models". SᵀS is mostly too small on few rows or with
        heavy tails, so in no direction is the sandwich taken to be less than the inverse.
        """
        is_flat = self.eigenvalues < _FLAT
        root = self.whitening(_FLAT)[:, ~is_flat]
        if scores is not None:
            whitened = scores @ root
            ratios, directions = np.linalg.eigh(whitened.T @ whitened)
            root = root @ directions * np.sqrt(np.maximum(ratios, 1))
        is_unknown = np.linalg.norm(self.axes[:, is_flat], axis=1) > 1e-3
        return np.where(is_unknown[:, None] | is_unknown, np.nan, root @ root.T)


def _step(units: Any, u: Any) -> Any:
    return np.maximum(_STEP * units, 1e-11 * abs(u))


def hessian(objective: Loss, u: np.ndarray, guesses: np.ndarray, caps: np.ndarray) -> np.ndarray:
    """By central differences of the exact gradient, so that no second program is compiled.

    Each step adapts to the curvature that it finds, starting from `guesses` of the standard
    errors, and taking none as larger than `caps`.
    """
    columns = []
    for i, unit in enumerate(np.minimum(guesses, caps)):
        for _ in range(6):
            step = np.zeros_like(u)
            step[i] = _step(unit, u[i])
            (above, ahead), (below, behind) = objective(u + step), objective(u - step)
            if not np.isfinite(above + below):
                column, unit = np.zeros_like(u), unit / 1000
                continue
            column = (ahead - behind) / ((u + step)[i] - (u - step)[i])
            found = min(abs(column[i]) ** -0.5, caps[i], 1e4 * unit) if column[i] else unit
            if unit / 30 < found < 30 * unit:
                break
            unit = found
        columns.append(column)
    matrix = np.array(columns)
    return (matrix + matrix.T) / 2


def analyse(
    matrix: np.ndarray, fallback: np.ndarray, caps: np.ndarray | float = np.inf
) -> Curvature:
    """Scale to a unit diagonal, so that the parameters' own units do not matter."""
    diagonal = abs(np.diag(matrix))
    units = np.where(diagonal > 0, np.where(diagonal > 0, diagonal, 1) ** -0.5, fallback)
    units = np.minimum(units, caps)
    return Curvature(units, *np.linalg.eigh(matrix * np.outer(units, units)))
