"""Exact likelihoods in one dimension: the forward equation on a grid, and Merton's series."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, special, stats
from scipy.interpolate import RectBivariateSpline


class ForwardGrid:
    """The density after `gap` of dx = drift(x) dt + σ dW, from each point of a grid to each other.

    Derivatives are spectral, on a period that ends where the paths never go. `jump` is a rate and
    the standard deviation of normal jumps.
    """

    def __init__(
        self,
        drift: Callable[[np.ndarray], Any],
        sigma: float,
        gap: float,
        ends: tuple[float, float],
        points: int = 255,
        jump: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        self.x, self.dx = np.linspace(*ends, points, endpoint=False, retstep=True)
        waves = 2 * np.pi * np.fft.fftfreq(points, self.dx)
        spreading = -((sigma * waves) ** 2) / 2 + jump[0] * np.expm1(-((jump[1] * waves) ** 2) / 2)
        slope, rest = (linalg.circulant(np.fft.ifft(each).real) for each in (1j * waves, spreading))
        # A drift that jumped where the period closes would ring all along the grid.
        faded = drift(self.x) * np.exp(-(((self.x - np.mean(ends)) / (0.425 * np.ptp(ends))) ** 16))
        self.density = linalg.expm(gap * (faded[:, None] * slope + rest)) / self.dx

    def log_likelihood(self, ys: np.ndarray) -> float:
        """Of the state itself, given its first value."""
        spline = RectBivariateSpline(self.x, self.x, self.density, kx=5, ky=5)
        return float(np.log(spline.ev(ys[:-1], ys[1:])).sum())

    def filter(self, prior: Any, emissions: np.ndarray) -> tuple[float, np.ndarray]:
        """From each row's density at each point: the log-likelihood, and the filtered weights."""
        shares, total, filtered = prior.pdf(self.x) * self.dx, 0.0, []
        for row in emissions:
            total += np.log(shares @ row)
            filtered.append(shares * row / (shares @ row))
            shares = filtered[-1] @ self.density * self.dx
        return total, np.array(filtered)


def merton(changes: np.ndarray, gap: float, args: dict[str, float]) -> float:
    """The log-likelihood of Brownian motion with drift, and with normal jumps."""
    counts = np.arange(40)[:, None]
    mean = args["drift"] * gap + counts * args["mean"]
    spread = np.sqrt(args["sigma"] ** 2 * gap + counts * args["scale"] ** 2)
    terms = stats.poisson.logpmf(counts, args["rate"] * gap) + stats.norm.logpdf(
        changes, mean, spread
    )
    return float(special.logsumexp(terms, axis=0).sum())
