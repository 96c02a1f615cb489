"""Random effects: the whole wait, its growth with the subjects, and the coverage of intervals.

With `--data FOLDER` it also fits nlmixr2data's theo_sd.csv and warfarin.csv, and lme4's
sleepstudy.csv. If R is installed, it times nlme on the first.

Each fit is from a poor start, with standard errors, in a new process. The log-likelihoods should be
−180.3504 for theophylline, by dense quadrature, and −875.9697 for the sleep study, by
MixedModels.jl. nlme is given the curve in closed form. It linearises in the effects, and so reports
−179.74. Started with absorption slower than elimination, jaxll finds a higher maximum, −177.22.
"""

import shutil
import subprocess
import sys
import time
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from support.measuring import measure, parser, peak_mebibytes

import jaxll

TIMES = np.array([0.5, 1, 2, 3, 4, 6, 8, 10, 12, 24])
TYPICAL, SPREADS = {"ka": 1.5, "CL": 2.7, "V": 31.0}, np.array([0.6, 0.27, 0.14])
START, DOSE, ERROR, SIGMA = {"ka": 1.0, "CL": 1.0, "V": 10.0, "error": 3.0}, 320.0, 0.5, 8.0
NLME = """
library(nlme)
rows <- read.csv(commandArgs(TRUE)[1])
rows$Dose <- ave(rows$AMT, rows$ID, FUN = max)
rows <- rows[rows$EVID == 0, ]
curve <- function(t, dose, ka, CL, V) dose * ka / (V * ka - CL) * (exp(-CL / V * t) - exp(-ka * t))
for (start in list(c(1, 1, 10), c(1.5, 3, 30))) try({
  seconds <- system.time(fit <- nlme(
    DV ~ curve(TIME, Dose, exp(a), exp(b), exp(c)), rows, a + b + c ~ 1, pdDiag(a + b + c ~ 1),
    ~ID, log(start)))[3]
  cat("nlme from", start, ":", seconds, "s; log L", logLik(fit), "at", exp(fixef(fit)), "\n")
})
"""


def positive(names: Any) -> dict[str, Any]:
    return dict.fromkeys(names, (0, None))


def absorption(t: Any, x: Any, a: Any) -> Any:
    absorbed = a["ka"] * x[0]
    return jnp.stack([a["dose"](t) - absorbed, absorbed - a["CL"] / a["V"] * x[1]])


def one_compartment(records: dict[str, Any], has_noise: bool = False) -> dict[str, Any]:
    start = {**START, "sigma": 1.0} if has_noise else START
    noise = (lambda t, a: jnp.array([0, a["sigma"]])) if has_noise else 0.0
    assay = jaxll.Observation(
        lambda t, x, a: x[1] / a["V"], lambda t, a: a["error"], (np.zeros(2), 0.0)
    )
    model = {"sde": jaxll.SDE(absorption, noise), "observation": assay, "random": list(TYPICAL)}
    return {**records, **model, "args": start, "bounds": positive(start)}


def simulated(subjects: int, seed: int, sigma: float = 0.0) -> dict[str, Any]:
    """By the closed form: Bateman's curve, plus an Ornstein–Uhlenbeck process."""
    rng = np.random.default_rng(seed)
    ka, CL, V = (list(TYPICAL.values()) * np.exp(SPREADS * rng.normal(size=(subjects, 3)))).T
    k, noise, ys = CL / V, 0.0, [np.full(subjects, np.nan)]
    for t, h in zip(TIMES, np.diff(TIMES, prepend=0), strict=True):
        noise = rng.normal(noise * np.exp(-k * h), sigma * np.sqrt(-np.expm1(-2 * k * h) / (2 * k)))
        ys.append(
            rng.normal(
                (DOSE * ka / (ka - k) * (np.exp(-k * t) - np.exp(-ka * t)) + noise) / V, ERROR
            )
        )
    ids, ts = (each.ravel() for each in np.meshgrid(range(subjects), [0, *TIMES], indexing="ij"))
    table = {"ID": ids, "TIME": ts, "DV": np.transpose(ys).ravel(), "AMT": DOSE * (ts == 0)}
    return one_compartment(jaxll.dose_records(table), sigma > 0)


def theo_sd(path: Path) -> dict[str, Any]:
    return one_compartment(jaxll.dose_records(path))


def sleepstudy(path: Path) -> dict[str, Any]:
    rows = np.genfromtxt(path, delimiter=",", names=True)
    seen = jaxll.Observation(lambda t, x, a: x, lambda t, a: a["error"], lambda a: (a["a"], 0.0))
    return {
        "sde": jaxll.SDE(lambda t, x, a: a["b"] + 0 * x, 0.0),
        **{"ts": rows["Days"], "ys": rows["Reaction"], "series": rows["Subject"]},
        **{"args": {"a": 0.0, "b": 0.0, "error": 1.0}, "bounds": positive(["error"])},
        **{"observation": seen, "random": [("a", "b")]},
    }


def warfarin(path: Path) -> dict[str, Any]:
    """A transit compartment, and a turnover of prothrombin that the drug inhibits."""

    def drift(t: Any, x: Any, a: Any) -> Any:
        passed, absorbed, level = a["ktr"] * x[0], a["ka"] * x[1], x[2] / a["V"]
        made = a["e0"] * (1 - a["emax"] * level / (a["ec50"] + level))
        rates = a["dose"](t) - passed, passed - absorbed, absorbed - a["CL"] * level
        return jnp.stack([*rates, a["kout"] * (made - x[3])])

    assay = jaxll.Observation(
        lambda t, x, a: {"cp": x[2] / a["V"], "pca": x[3]},
        lambda t, x, a: {"cp": jnp.hypot(a["add"], a["prop"] * x[2] / a["V"]), "pca": a["error"]},
        lambda a: (jnp.array([0, 0, 0, a["e0"]]), 0.0),
    )
    random = {
        "ktr": 1,
        "ka": 1,
        "CL": 0.1,
        "V": 10,
        "emax": 0.8,
        "ec50": 0.5,
        "kout": 0.05,
        "e0": 100,
    }
    start = {**random, "add": 0.1, "prop": 0.1, "error": 10}
    model = {"sde": jaxll.SDE(drift, 0.0), "observation": assay, "random": list(random)}
    bounds = {**positive(start), "emax": (0, 1)}
    return {**jaxll.dose_records(path), **model, "args": start, "bounds": bounds}


STUDIES = {each.__name__: each for each in (theo_sd, sleepstudy, warfarin)}


def whole_wait(name: str, folder: Path) -> None:
    for call in ("first", "second"):
        started = time.perf_counter()
        result = jaxll.fit(**STUDIES[name](folder / f"{name}.csv"))
        print(f"{name}, {call} fit: {time.perf_counter() - started:.1f} s", flush=True)
    print(result, flush=True)


def growth(subjects: int) -> None:
    settings, before = simulated(subjects, 0), peak_mebibytes()
    timing = measure(partial(jaxll.fit, **settings), repeats=1)
    grown = peak_mebibytes() - before
    times = f"first fit {sum(timing):.1f} s, second {timing.run:.1f} s"
    print(f"{subjects} subjects: {times}, {grown:.0f} MiB more", flush=True)


def coverage(studies: int, subjects: int = 40) -> None:
    spreads = {f"sd({name})": sd for name, sd in zip(TYPICAL, SPREADS, strict=True)}
    truth, covered, converged = {**TYPICAL, "error": ERROR, "sigma": SIGMA, **spreads}, [], 0
    for seed in range(studies):
        result = jaxll.fit(**simulated(subjects, seed, SIGMA))
        ends = np.array(list(map(result.interval, truth))).T
        covered.append((ends[0] <= list(truth.values())) & (list(truth.values()) <= ends[1]))
        converged += result.converged
    print(f"{converged} of {studies} studies of {subjects} subjects converged. Intervals cover:")
    print(", ".join(f"{n} {x:.1%}" for n, x in zip(truth, np.mean(covered, 0), strict=True)))


def by_nlme(folder: Path) -> None:
    if not shutil.which("Rscript"):
        return print("nlme is left out, since Rscript is not installed.", flush=True)
    started, command = time.perf_counter(), ["Rscript", "-", folder / "theo_sd.csv"]
    subprocess.run(command, input=NLME, text=True, check=False)
    print(f"R in all: {time.perf_counter() - started:.2f} s", flush=True)


def run(job: str, options: Namespace) -> None:
    if job == "coverage":
        coverage(options.studies)
    elif job.isdigit():
        growth(int(job))
    elif not options.data:
        print(f"{job} is left out, since it needs --data.")
    elif job == "nlme":
        by_nlme(options.data)
    else:
        whole_wait(job, options.data)


def main() -> None:
    jobs = [*STUDIES, "nlme", "250", "1000", "4000", "coverage"]
    arguments = parser(__doc__, has_table=False)
    arguments.add_argument("--data", type=Path, help="a folder with the three CSV files")
    arguments.add_argument("--only", nargs="+", default=jobs, help=f"of {jobs}, or other numbers")
    arguments.add_argument("--studies", type=int, default=200)
    options = arguments.parse_args()
    if unknown := [job for job in options.only if job not in jobs and not job.isdigit()]:
        arguments.error(f"there is no job {unknown[0]}")
    warnings.simplefilter("ignore", RuntimeWarning)
    if len(options.only) == 1:
        return run(options.only[0], options)
    command = [sys.executable, __file__, *sys.argv[1:], "--only"]
    failed = [job for job in options.only if subprocess.run([*command, job]).returncode]
    sys.exit(f"Failed: {', '.join(failed)}" if failed else None)


if __name__ == "__main__":
    main()
