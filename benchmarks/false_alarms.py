"""How often `expectation` warns of its steps, on the problems whose truth is known.

A run is sound if its bias is under 3% of the spread of `fn`, and wrong if it is over 20%. Each
problem takes the default scheme, at three step counts and two numbers of paths.

A `Running` value sees only the user's steps, so its bias can pass with no warning. A sound run may
warn of a few paths that overshoot beside a singular drift.
"""

import warnings
from collections import Counter
from itertools import product

import jax
import numpy as np
from cases.trials import CASES, FLOAT32
from support.measuring import Table, parser

import jaxll

PATHS = 2**17


def outcomes(name: str) -> list[tuple[str, str]]:
    """For each run, what it was, and what warned of it."""
    case, found = CASES[name](), []
    for steps, paths in product((8, 32, 128), (PATHS, PATHS // 8)):
        run = {"t1": case.t1, "steps": steps, "paths": paths, "track": case.track}
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = jaxll.expectation(case.fn, case.sde, case.x0, key=jax.random.key(steps), **run)
        if paths == PATHS:
            spread = np.maximum(result.stderr * paths**0.5, 1e-3 * abs(np.asarray(case.truth)))
            bias = np.max(abs(result.value - case.truth) / spread)
        is_second = any("twice as many" in str(each.message) for each in caught)
        kind = "sound" if bias < 0.03 else "between" if bias < 0.2 else "wrong"
        found.append((kind, "second run" if is_second else "indicator" if caught else "quiet"))
    return found


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    options, counts = arguments.parse_args(), Counter()
    for name in options.only:
        with jax.enable_x64(name not in FLOAT32):
            counts.update(found := outcomes(name))
        print(name, dict(Counter(found)), flush=True)
    table = Table({"runs": 9, "quiet": 7, "indicator": 11, "second run": 11})
    for kind in ("sound", "between", "wrong"):
        table.add(kind, *(counts[kind, each] for each in ("quiet", "indicator", "second run")))
    table.save(options, "runs", "quiet", line="runs")


if __name__ == "__main__":
    main()
