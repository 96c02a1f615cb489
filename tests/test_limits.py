"""Jobs that cannot fit or finish are refused at once, in a process with 6 GiB and two minutes."""

import subprocess
import sys

import pytest

PROGRAM = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (6 * 2**30,) * 2)
import jax, numpy as np, jaxll

decay, run = lambda t, x, args: -x, dict(t1=1.0, key=jax.random.key(0))
mixing = lambda t, x, args: x.mean() - x
jump = jaxll.Jump(1e12, lambda t, x, mark, args: x)
for sde, x0, size in (
    (jaxll.SDE(decay, 1.0), 0.0, dict(steps=1000, paths=2e6)),
    (jaxll.SDE(decay, 1.0), np.zeros(20_000), dict(steps=1, paths=1, scheme=jaxll.MomentLL())),
    (jaxll.SDE(mixing, 1.0), np.zeros(20_000), dict(steps=1, paths=1, scheme=jaxll.SharedLL())),
    (jaxll.SDE(decay, 1.0, jump), 0.0, dict(steps=1000, paths=1e5)),
):
    try:
        jaxll.simulate(sde, x0, **size, **run)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_each_limit_is_refused_before_anything_is_allocated():
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=120
    )
    output, dense, shared, jumps = done.stdout.splitlines()
    assert "`expectation`" in output and "`save_at`" in output
    assert "diagonal" in shared
    assert "MatrixFreeLL" in dense and "would not finish" in jumps
