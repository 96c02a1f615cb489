"""The default's error beside `MomentLL`'s, on each problem alone and copied out to d = 6 and 24.

A row passes if its error is at most twice `MomentLL`'s or under 0.3% of the function's standard
deviation, within three standard errors. The function of a copied problem is the mean over the
copies, which keeps the bias and shrinks the deviation.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from cases import two_scales
from cases.copies import CASES, Measured, at_size, excess, measured, with_truth
from support.measuring import Table, parser

import jaxll


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments.add_argument("--steps", type=int, nargs="+", default=[16])
    arguments.add_argument("--sizes", type=int, nargs="+", default=[6], help="0: its own")
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    widths = {"problem": 22, "d": 4, "steps": 6, "chosen": 16, "error": 11, "stderr": 11}
    table = Table({**widths, "MomentLL": 11, "0.3% of sd": 11, "over allowed": 12})
    for name in options.cases:
        known: dict[Any, Measured] = {}
        for d in options.sizes:
            problem, single = at_size(name, d or None)
            size = np.size(problem.x0)
            single, doubt = with_truth(single, 2**16)
            problem = replace(problem, truth=single.truth)
            for steps in options.steps:
                key, few = (np.size(single.x0), steps), 2**17 if np.size(single.x0) <= 4 else 2**11
                if key not in known:
                    known[key] = measured(single, steps, few, scheme=jaxll.MomentLL())
                theirs = known[key]
                is_stiff = name in two_scales.CASES or "fast" in name
                ours = measured(problem, steps, 2**17 if size <= 4 else 2 ** (15 - 2 * is_stiff))
                ours = ours._replace(stderr=np.hypot(ours.stderr, doubt))
                i = np.argmax(excess(ours, theirs))
                figures = ours.error, ours.stderr, theirs.error, 0.003 * ours.deviation
                table.add(
                    name,
                    size,
                    steps,
                    ours.scheme,
                    *(each[i] for each in figures),
                    excess(ours, theirs)[i],
                )
    table.save(options, "d", "over allowed", line="problem")


if __name__ == "__main__":
    main()
