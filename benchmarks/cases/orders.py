"""Each scheme's proved weak order, and the equations on which it is measured."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from cases import weak_error
from cases.weak_error import (
    backward_expectation,
    backward_expectation_with_jumps,
    propagated_moments,
)

import jaxll
from jaxll import LL, Euler, Krylov, MatrixFreeLL, MidpointLL, Pade, ShojiOzaki, problems


class Study(NamedTuple):
    group: str
    label: str
    proved: int
    value_at: Callable[[int], Any]
    truth: Any
    finest: int = 128

    def errors(self, points: int) -> tuple[list[int], np.ndarray]:
        steps = [self.finest >> i for i in reversed(range(points))]
        return steps, weak_error.errors(self.value_at, steps, self.truth)


def unscaled(p: int, q: int) -> Pade:
    return Pade(p, q, squarings=0)


SCHEMES = {
    "Euler": (Euler(), 1),
    "LL(1)": (LL(1), 1),
    "LL(2)": (LL(2), 2),
    "LL(1), Pade(1,1)": (LL(1, unscaled(1, 1)), 1),
    "LL(2), Pade(1,1)": (LL(2, unscaled(1, 1)), 2),
    "LL(2), Pade(0,1)": (LL(2, unscaled(0, 1)), 1),
    "MomentLL": (jaxll.MomentLL(), 2),
    "Heun": (jaxll.Heun(), 2),
    "SharedLL": (jaxll.SharedLL(), 2),
    "SharedLL, wrong A": (jaxll.SharedLL(-4.0), 2),
    "ShojiOzaki(1)": (ShojiOzaki(1), 1),
    "ShojiOzaki(2)": (ShojiOzaki(2), 2),
    "MidpointLL": (MidpointLL(), 2),
    "MatrixFreeLL(1)": (MatrixFreeLL(1), 1),
    "MatrixFreeLL(2)": (MatrixFreeLL(2), 2),
    "Chebyshev(1)": (MatrixFreeLL(1, jaxll.Chebyshev()), 1),
    "Chebyshev(2)": (MatrixFreeLL(2, jaxll.Chebyshev()), 2),
}
FORCED = problems.Problem(
    jaxll.SDE(lambda t, x, args: jnp.sin(x + 2 * t) - 1.5 * x, lambda t, args: jnp.exp(t) / 2),
    x0=0.5,
    fn=lambda x, args: x**2,
    labels=("x^2",),
    truth=None,
)

D = 6
_rng = np.random.default_rng(0)
A, G, X0 = _rng.normal(size=(D, D)) / 2 - np.eye(D), _rng.normal(size=(D, 2)), _rng.normal(size=D)
AUTONOMOUS = jaxll.SDE(lambda t, x, args: A @ x + 1, G)
DRIVEN = jaxll.SDE(lambda t, x, args: A @ x + jnp.sin(3 * t), lambda t, args: jnp.exp(t) * G)


def studies() -> list[Study]:
    sine, sine_jump = problems.sine(), problems.sine_jump()
    found = []
    for group, problem, finest in (("sine", sine, 128), ("f and G move", FORCED, 64)):
        for label, (scheme, proved) in SCHEMES.items():
            value_at = partial(backward_expectation, scheme, problem)
            # MomentLL's error here is a tenth of LL's and changes sign, so it settles later.
            later = 4 if (label, problem) == ("MomentLL", FORCED) else 1
            found.append(Study(group, label, proved, value_at, problem.truth, later * finest))
    for label, rule, proved in (
        ("two", weak_error.TWO_POINT, 1),
        ("three", weak_error.THREE_POINT, 2),
    ):
        value_at = partial(backward_expectation, LL(2), sine, rule=rule)
        found.append(Study("discrete noise", f"LL(2), {label}-point", proved, value_at, sine.truth))
    for label in (
        "Euler",
        "LL(1)",
        "LL(2)",
        "LL(2), Pade(1,1)",
        "MomentLL",
        "Heun",
        "SharedLL, wrong A",
        "ShojiOzaki(2)",
        "MidpointLL",
    ):
        scheme, proved = SCHEMES[label]
        value_at = partial(backward_expectation_with_jumps, scheme, sine_jump)
        found.append(Study("sine-jump", label, proved, value_at, sine_jump.truth, 64))
    for p, q in ((0, 1), (1, 1), (0, 2), (1, 2), (2, 2), (3, 2), (3, 3)):
        value_at = partial(propagated_moments, LL(2, unscaled(p, q)), AUTONOMOUS, None, X0)
        found.append(
            Study("linear", f"Pade({p},{q})", p + q, value_at, None, 32 if p + q < 6 else 16)
        )
    for beta, m, p, q in ((2, 2, 3, 3), (2, 3, 3, 3), (2, 5, 1, 1), (1, 5, 3, 3), (2, 5, 0, 1)):
        value_at = partial(
            propagated_moments, LL(beta, Krylov(m, unscaled(p, q))), DRIVEN, None, X0
        )
        label = f"LL({beta}), Krylov({m}), Pade({p},{q})"
        found.append(Study(f"Krylov, d = {D}", label, min(beta, m - 1, p + q), value_at, None, 64))
    return found


def large_steps(scheme: Any, z: complex) -> tuple[float, float]:
    """For hA with eigenvalues z and its conjugate: a step's growth, and the ratio of the
    scheme's stationary variance to the true one."""
    matrix = np.array([[z.real, z.imag], [-z.imag, z.real]])
    mean, covariance = scheme.moments(_ROTATING, 0.0, np.array([1.0, 0.0]), 1.0, matrix)
    growth = float(np.linalg.norm(mean))
    variance = covariance[0, 0] / (1 - growth**2) if growth < 1 else np.inf
    return growth, float(-2 * z.real * variance)


_ROTATING = jaxll.SDE(lambda t, x, matrix: matrix @ x, 1.0)
LARGE_STEPS = (-1 + 0j, -10 + 0j, -1000 + 0j, -0.1 + 30j)
