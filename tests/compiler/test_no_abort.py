"""No filter aborts the process. A jaxlib joins `TESTED_VERSIONS` only once all of these pass."""

import subprocess
import sys
from pathlib import Path

import pytest

from jaxll._compiler.cpu.small_call import IS_TESTED_VERSION

SCRIPT = Path(__file__).with_name("random_filters.py")
SLOW, LONGEST = (
    [pytest.mark.slow, each] for each in (pytest.mark.portable, pytest.mark.exhaustive)
)


@pytest.mark.parametrize(
    "case",
    [
        "double_well",
        *(pytest.param(str(seed), marks=SLOW) for seed in range(5)),
        *(pytest.param(case, marks=LONGEST) for case in ["gene_circuit", *map(str, range(5, 20))]),
    ],
)
def test_a_filter_in_a_process_of_its_own(case):
    if case.isdigit() and not IS_TESTED_VERSION:
        pytest.skip("This jaxlib is offered no small call.")
    run = subprocess.run([sys.executable, SCRIPT, case], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-2000:]
    is_whole, difference = run.stdout.split()
    assert is_whole == str(IS_TESTED_VERSION) and float(difference) <= 1


@pytest.mark.slow
@pytest.mark.exhaustive_for("limits", "bounds", "bridges", "pair")
@pytest.mark.parametrize("case", ["emission", "limits", "bounds", "bridges", "pair"])
def test_the_gradient_of_a_lone_substep_of_particles_compiles(case):
    command = [sys.executable, SCRIPT.with_name("lone_substep.py"), case]
    run = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert float(run.stdout) == pytest.approx(1, rel=1e-6), run.stderr[-2000:]
