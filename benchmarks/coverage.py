"""How often `estimate` converges within a minute, and how often it is then within its tolerance."""

import time
import warnings
from collections.abc import Iterator

import battery
import held_out
import jax
import numpy as np
from measuring import Table, parser

import jaxll

HELD_OUT = {**held_out.FLOAT32, **held_out.FLOAT64}
CASES = {**battery.FLOAT32, **battery.FLOAT64, **HELD_OUT}
_FLOAT32 = {*battery.FLOAT32, *held_out.FLOAT32}


def runs(
    name: str, count: int, looser: float = 1.0, max_seconds: float | None = 60
) -> Iterator[tuple[jaxll.Estimate, float]]:
    """Each key's result, and its largest error over the tolerance."""
    with jax.enable_x64(name not in _FLOAT32):
        case = CASES[name]()
        settings = {"t1": case.t1, "tol": looser * case.tol, "track": case.track}
        for key in map(jax.random.key, range(count)):
            result = jaxll.estimate(
                case.fn, case.sde, case.x0, key=key, max_seconds=max_seconds, **settings
            )
            yield result, float(np.max(abs(result.value - case.truth))) / settings["tol"]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--runs", type=int, default=10)
    arguments.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = arguments.parse_args()
    warnings.simplefilter("always")
    counts = {"runs": 5, "converged": 10, "within": 7, "worst / tol": 12}
    table = Table({"problem": 22, "bits": 5, **counts, "seconds a run": 14, "steps": 20})
    for name in options.cases:
        started, found = time.perf_counter(), list(runs(name, options.runs))
        errors = np.array([error for result, error in found if result.converged])
        table.add(
            name,
            32 if name in _FLOAT32 else 64,
            len(found),
            len(errors),
            np.count_nonzero(errors <= 1),
            errors.max(initial=0.0),
            (time.perf_counter() - started) / len(found),
            f"{found[0][0].steps} {found[0][0].scheme}",
        )
        jax.clear_caches()
    for label, is_held_out in (("battery", False), ("held out", True)):
        rows = [row for row in table.rows if (row["problem"] in HELD_OUT) == is_held_out]
        print(label, {name: sum(row[name] for row in rows) for name in list(counts)[:3]})
    table.save(options, "problem", "worst / tol", line="bits")


if __name__ == "__main__":
    main()
