"""Measured weak orders beside the proved ones, and stability at large steps."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import weak_error
from weak_error import backward_expectation, backward_expectation_with_jumps, propagated_moments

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


def sampled_noise_errors(paths: int) -> None:
    """`MatrixFreeLL` with noise on every component is not Gaussian, so it has to be sampled."""
    sine, d = problems.sine(), 256
    print(f"\nMatrixFreeLL on {d} copies of sine as one system, {paths:,} paths")
    previous = None
    for steps in (3, 6, 12):
        result = jaxll.expectation(
            lambda x, args: sine.fn(x, args).mean(),
            sine.sde,
            np.full(d, sine.x0),
            t1=1.0,
            steps=steps,
            paths=paths,
            key=jax.random.key(steps),
            scheme=MatrixFreeLL(2, Krylov(7, Pade(3, 3))),
        )
        error, share = float(result.value) - sine.truth, float(result.stderr)
        line = f"{steps:>3} steps: error {error:+.5f} ± {share:.5f}"
        if previous:
            spread = np.hypot(share / error, previous[1] / previous[0]) / np.log(2)
            line += f", order {np.log2(abs(previous[0] / error)):.2f} ± {spread:.2f}"
        print(line, flush=True)
        previous = error, share


def plot(curves: list[tuple[Study, list[int], np.ndarray]], path: str) -> None:
    import matplotlib.pyplot as plt

    groups = list(dict.fromkeys(study.group for study, _, _ in curves))
    figure, axes = plt.subplots(2, 3, figsize=(18, 8), layout="constrained")
    for study, steps, errors in curves:
        panel = axes.flat[groups.index(study.group)]
        label = f"{study.label}: {weak_error.order(errors):.2f} ({study.proved})"
        (line,) = panel.loglog(steps, errors, "o", label=label)
        proved = errors[-1] * (np.array(steps) / steps[-1]) ** -float(study.proved)
        panel.loglog(steps, proved, color=line.get_color(), linewidth=0.8)
        panel.set(title=study.group, xlabel="steps", ylabel="weak error")
        panel.set_xscale("log", base=2)
        panel.legend(fontsize=7, title="measured (proved)", title_fontsize=7, bbox_to_anchor=(1, 1))
    figure.suptitle("Points are measured; lines have the proved slope")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="convergence.png", help="where to save the picture")
    parser.add_argument("--paths", type=float, default=4e4, help="for the one sampled study")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print(f"{'equation':<16}{'scheme':<32}{'proved':>7}{'measured':>10}")
    curves = []
    for study in studies():
        steps, errors = study.errors(points=3)
        curves.append((study, steps, errors))
        measured = weak_error.order(errors)
        print(f"{study.group:<16}{study.label:<32}{study.proved:>7}{measured:>10.2f}", flush=True)
    plot(curves, options.plot)

    print("\nGrowth in a step / stationary variance over the true one, at each eigenvalue of hA")
    print(f"{'':<18}" + "".join(f"{z:>20.4g}" for z in LARGE_STEPS))
    for label in ("Euler", "LL(2)", "LL(2), Pade(1,1)", "ShojiOzaki(2)", "MidpointLL"):
        pairs = (large_steps(SCHEMES[label][0], z) for z in LARGE_STEPS)
        print(f"{label:<18}" + "".join(f"{f'{a:.3g} / {b:.4g}':>20}" for a, b in pairs))
    sampled_noise_errors(int(options.paths))


if __name__ == "__main__":
    main()
