"""Times of first passage: Roitman and Shadlen's first monkey against PyDDM, and nonlinear models.

`--data FOLDER` must hold `roitman_rts.csv`, from PyDDM's documentation. Without it only the
nonlinear models run, against the forward equation on a plain grid.

PyDDM gets the quickest of some grids that is within 0.2 of the true log-likelihood. Its errors in
space and in time have opposite signs, so a coarse grid may pass by their cancelling, which only the
truth can show. So each grid that passes is also tried at other parameters.
"""

import logging
import time
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from cases.passage import NONLINEAR
from support.measuring import measure, parser

import jaxll

WALLS = jaxll.Absorb(lambda t, x, a: [x + a["B"], a["B"] - x])
CLOSING = jaxll.Absorb(lambda t, x, a: a["B"] * jnp.exp(-a["rate"] * t) + jnp.array([x, -x]))
PLAIN = jaxll.SDE(lambda t, x, a: a["k"] * a["coh"], 1.0, walls=WALLS)
LEAKY = jaxll.SDE(lambda t, x, a: a["k"] * a["coh"] - a["leak"] * x, 1.0, walls=CLOSING)
AT_PLAIN = {"k": 10.30788, "B": 0.746021, "delay": 0.307901}
AT_LEAKY = {"k": 9.649262, "leak": 0.253203, "B": 2.27, "rate": 2.124669, "delay": 0.170556}
ELSEWHERE = {"k": 10.0, "leak": 1.9, "B": 1.56, "rate": 1.9, "delay": 0.21}
POOR = {"k": 1.0, "leak": 0.0, "B": 1.0, "rate": 0.5, "delay": 0.05}
TRUE_PLAIN, TRUE_LEAKY, ALLOWED = -205.48656, 313.80, 0.2
GRIDS = list(product((0.02, 0.01, 0.005, 0.002), (5e-4, 4e-4, 2.5e-4, 2e-4)))


def read(folder: Path) -> dict[str, Any]:
    rows = np.genfromtxt(folder / "roitman_rts.csv", delimiter=",", names=True)
    rows = rows[(rows["monkey"] == 1) & (rows["rt"] > 0.1) & (rows["rt"] < 1.65)]
    trials = jaxll.Passage(0.0, lambda a: a["delay"], outliers=(0.02, 2.0))
    columns = {"ts": rows["rt"], "ys": rows["correct"], "covariates": {"coh": rows["coh"]}}
    return {**columns, "observation": trials}


def by_pyddm(data: dict[str, Any], a: dict[str, float], dx: float, dt: float) -> tuple[float, ...]:
    """The log-likelihood, and the seconds that it took."""
    import pyddm

    pyddm.set_log_level(logging.ERROR)
    columns = np.column_stack([data["ts"], data["ys"], data["covariates"]["coh"]])
    sample = pyddm.Sample.from_numpy_array(columns, ["coh"])
    model = pyddm.gddm(
        drift=lambda x, coh: a["k"] * coh - a["leak"] * x,
        bound=lambda t: a["B"] * np.exp(-a["rate"] * t),
        nondecision=a["delay"],
        mixture_coef=0.02,
        conditions=["coh"],
        dx=dx,
        dt=dt,
        T_dur=2.0,
    )
    started = time.perf_counter()
    return -pyddm.get_model_loss(model, sample), time.perf_counter() - started


def values(data: dict[str, Any]) -> None:
    ours = partial(jaxll.log_likelihood, LEAKY, **data, args=AT_LEAKY)
    timing, plain = measure(ours), jaxll.log_likelihood(PLAIN, **data, args=AT_PLAIN)
    print(f"errors in log L: plain {plain - TRUE_PLAIN:.1e}, leaky {ours() - TRUE_LEAKY:.3f}")
    print(f"a leaky value: {timing.run:.3f} s, and {timing.compile:.1f} s to compile")
    there = jaxll.log_likelihood(LEAKY, **data, args=ELSEWHERE, substeps=32)
    print(
        f"PyDDM's default grid errs by {by_pyddm(data, AT_LEAKY, 0.005, 0.005)[0] - TRUE_LEAKY:.1f}"
    )
    found = sorted((*by_pyddm(data, AT_LEAKY, *grid)[::-1], grid) for grid in GRIDS)
    for seconds, value, grid in found:
        if abs(value - TRUE_LEAKY) <= ALLOWED:
            other = by_pyddm(data, ELSEWHERE, *grid)[0] - there
            print(
                f"PyDDM at dx, dt = {grid}: errs by {value - TRUE_LEAKY:.2f}, and {other:.2f} "
                f"elsewhere; {seconds:.2f} s; ratio {seconds / timing.run:.1f}, or "
                f"{seconds / sum(timing):.2f} with compilation"
            )


def fits(data: dict[str, Any]) -> None:
    bounds = {"B": (0, None), "delay": (0, None)}
    for name, sde, names in (("leaky", LEAKY, AT_LEAKY), ("plain", PLAIN, AT_PLAIN)):
        run = partial(jaxll.fit, sde, **data, args={k: POOR[k] for k in names}, bounds=bounds)
        results: list[jaxll.Fit] = []
        timing = measure(lambda: results.append(run()), 1)  # noqa: B023
        print(f"the {name} fit: {sum(timing):.1f} s, then {timing.run:.1f} s\n{results[0]}")


def nonlinear() -> None:
    for name, case in NONLINEAR.items():
        truth, found = case.truth(case.ts), np.asarray(jaxll.passage_density(*case[:3]))
        is_high = truth > truth.max(axis=0) / 100
        print(f"{name:<20}{abs(found[is_high] / truth[is_high] - 1).max():.2%}", flush=True)


if __name__ == "__main__":
    arguments = parser(__doc__, has_table=False)
    arguments.add_argument("--data", type=Path, help="the folder of public data")
    arguments.add_argument("--only", choices=["fits", "values", "nonlinear"])
    options = arguments.parse_args()
    # Each part has a process of its own in `make bench`, so that each pays for its compilation.
    for part in (fits, values):
        if options.data and options.only in (None, part.__name__):
            part(read(options.data))
    if options.only in (None, "nonlinear"):
        nonlinear()
