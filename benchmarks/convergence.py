"""Measured weak orders beside the proved ones, and stability at large steps."""

import argparse

import jax
import numpy as np
from cases import weak_error
from cases.orders import LARGE_STEPS, SCHEMES, Study, large_steps, studies

import jaxll
from jaxll import Krylov, MatrixFreeLL, Pade, problems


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
