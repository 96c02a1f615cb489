"""A drug study of many subjects: time and memory; and how well profile intervals cover."""

import subprocess
import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
from support.measuring import measure, parser, peak_mebibytes

import jaxll

TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
TRUTH = {"ka": 1.5, "ke": 0.08, "volume": 0.5, "sigma": 0.3, "error": 0.5}
POSITIVE = (0, None)


def absorption(t: Any, x: Any, args: Any) -> Any:
    absorbed = args["ka"] * x["gut"]
    return {"gut": -absorbed, "blood": absorbed / args["volume"] - args["ke"] * x["blood"]}


DRUG = jaxll.SDE(absorption, lambda t, args: {"gut": 0.0, "blood": args["sigma"]})
ASSAY = jaxll.Observation(
    lambda t, x, args: x["blood"],
    lambda t, args: args["error"],
    lambda args: ({"gut": args["dose"], "blood": 0.0}, 0.0),
)


def ou_noise(rng: Any, ts: np.ndarray, rate: float, sigma: float, count: int) -> np.ndarray:
    xs = np.zeros((count, len(ts)))
    for k, decay in enumerate(np.exp(-rate * np.diff(ts)), 1):
        xs[:, k] = decay * xs[:, k - 1] + rng.normal(
            0, sigma * ((1 - decay**2) / 2 / rate) ** 0.5, count
        )
    return xs


def study(subjects: int) -> None:
    rng, (ka, ke, volume, sigma, error) = np.random.default_rng(0), TRUTH.values()
    doses, since = rng.uniform(3, 6, subjects), TIMES - TIMES[0]
    curve = ka / volume / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since))
    ys = np.outer(doses, curve) + ou_noise(rng, TIMES, ke, sigma, subjects)
    table = (DRUG, np.tile(TIMES, subjects), rng.normal(ys, error).ravel())
    labels = np.repeat(np.arange(subjects), len(TIMES))
    settings = {"series": labels, "covariates": {"dose": doses[labels]}, "observation": ASSAY}
    start, bounds, before = (
        dict.fromkeys(TRUTH, 0.7),
        dict.fromkeys(TRUTH, POSITIVE),
        peak_mebibytes(),
    )
    start["ka"] = 2.0
    for name, call in (
        ("fit", partial(jaxll.fit, *table, args=start, bounds=bounds, **settings)),
        ("filter_states", partial(jaxll.filter_states, *table, args=TRUTH, **settings)),
    ):
        timing, grown = measure(call, repeats=1), peak_mebibytes() - before
        print(
            f"{name:<15}{subjects:>8}{timing.run:>9.2f}{timing.compile:>11.1f}{grown:>11.0f}",
            flush=True,
        )


def profile_coverage(datasets: int, points: int = 40) -> None:
    sde = jaxll.SDE(lambda t, x, a: -a["rate"] * x, lambda t, a: a["sigma"])
    ts, truth = 0.5 * np.arange(points), {"rate": 1.0, "sigma": 0.5}
    covered = np.zeros((2, 2))
    for ys in ou_noise(np.random.default_rng(0), ts, *truth.values(), datasets):
        with warnings.catch_warnings(action="ignore"):
            result = jaxll.fit(sde, ts, ys, args=truth, bounds=dict.fromkeys(truth, POSITIVE))
        for j, (name, value) in enumerate(truth.items()):
            for i, (low, high) in enumerate((result.profile(name), result.interval(name))):
                covered[i, j] += low <= value <= high
    for label, counts in zip(("profile", "table"), covered / datasets, strict=True):
        print(f"{label} intervals on {points} points cover {list(truth)} in {counts}")


def main() -> None:
    arguments = parser(__doc__, has_table=False)
    arguments.add_argument("--subjects", type=int, help="run this size alone")
    arguments.add_argument("--datasets", type=int, default=400)
    options = arguments.parse_args()
    if options.subjects:
        return study(options.subjects)
    print("call           subjects  seconds  compile s  MiB more", flush=True)
    for subjects in (1000, 10_000):
        subprocess.run([sys.executable, __file__, "--subjects", str(subjects)], check=True)
    profile_coverage(options.datasets)


if __name__ == "__main__":
    main()
