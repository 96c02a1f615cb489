"""Equations chosen to break `MomentLL`, with its error, that of `SharedLL`, and the paper's."""

from itertools import product

import jax
from cases.two_scales import CASES
from support.measuring import Table, parser
from support.settings import runner

import jaxll


def main() -> None:
    options = parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    table = Table({"coupling": 22, "true": 9, "scheme": 10, "steps": 7, "error": 11, "stderr": 10})
    for name, build in CASES.items():
        problem = build()
        others = product((jaxll.MomentLL(), jaxll.SharedLL()), (16, 512))
        for scheme, steps in ((jaxll.LL(), 16), *others):
            result = runner(problem, steps, 2**13, scheme=scheme)()
            table.add(
                name,
                problem.truth,
                type(scheme).__name__,
                steps,
                abs(result.value - problem.truth),
                result.stderr,
            )
    table.save(options, "steps", "error", line="scheme", panel="coupling")


if __name__ == "__main__":
    main()
