"""How often `estimate` converges within a minute, and how often it is then within its tolerance.

The problems were written to fool it: walls, cycles and pulses, long spans, wells, chaos, stiffness,
functionals, jumps and heavy tails, with up to 32 components, in both precisions. Each has an
independent true value. Those that are held out were written after the rule.
"""

import time
import warnings

import jax
import numpy as np
from cases.trials import CASES, FLOAT32, HELD_OUT, STATE_NOISE, WALLS, runs
from support.measuring import Table, parser


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--runs", type=int, default=2)
    arguments.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments.add_argument("--every", type=int, default=1, help="take only every nth case")
    options = arguments.parse_args()
    warnings.simplefilter("always")
    counts = {"runs": 5, "converged": 10, "within": 7, "worst / tol": 12}
    table = Table({"problem": 22, "bits": 5, **counts, "seconds a run": 14, "steps": 20})
    for name in options.cases[:: options.every]:
        started, found = time.perf_counter(), list(runs(name, options.runs))
        errors = np.array([error for result, error in found if result.converged])
        table.add(
            name,
            32 if name in FLOAT32 else 64,
            len(found),
            len(errors),
            np.count_nonzero(errors <= 1),
            errors.max(initial=0.0),
            (time.perf_counter() - started) / len(found),
            f"{found[0][0].steps} {found[0][0].scheme}",
        )
        jax.clear_caches()
    groups = {"all": CASES, "state noise": STATE_NOISE, "walls": WALLS, "held out": HELD_OUT}
    for label, names in groups.items():
        rows = [row for row in table.rows if row["problem"] in names]
        print(label, {name: sum(row[name] for row in rows) for name in list(counts)[:3]})
    table.save(options, "problem", "worst / tol", line="bits")


if __name__ == "__main__":
    main()
