import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.settings import runner

import jaxll
from jaxll import Antithetic, Euler, Sobol, ThreePoint, problems

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY = jax.random.key(0)
JUMP = jaxll.Jump(
    lambda t, a: a[1], lambda t, x, mark, a: mark * x, lambda key, a: -jax.random.uniform(key)
)
JUMPY = jaxll.SDE(lambda t, x, a: a[0] * jnp.sin(x), 1.0, JUMP)
ARGS = np.array([2.0, 1.5])


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise", [ThreePoint(), Antithetic(), Sobol()], ids=["3", "pairs", "sobol"]
)
def test_any_number_of_devices_gives_the_same_answer(noise):
    one, three = (
        runner(problems.sine(), 5, 701, noise=noise, scheme=Euler(), **each)()
        for each in ({}, {"devices": 3, "chunk": 100})
    )
    np.testing.assert_allclose([three.value, three.stderr], [one.value, one.stderr], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("jumps", "mode"), [((), jax.grad), (JUMP, jax.jacfwd)], ids=["reverse", "jumps"]
)
@pytest.mark.exhaustive_for("jumps")
@pytest.mark.usefixtures("unexamined")
def test_and_the_same_paths_and_gradients(jumps, mode):
    sde = jaxll.SDE(JUMPY.drift, 1.0, jumps)

    def results(devices):
        settings = {
            "t1": 1.0,
            "steps": 3,
            "paths": 50,
            "key": KEY,
            "scheme": Euler(),
            "devices": devices,
        }

        def value(args):
            return jaxll.expectation(lambda x, a: x**2, sde, 0.5, args=args, **settings).value

        return mode(value)(ARGS), jaxll.simulate(sde, 0.5, args=ARGS, **settings).xs

    for one, several in zip(results(None), results(jax.devices()), strict=True):
        np.testing.assert_allclose(several, one, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = Path(__file__).parents[2] / "examples" / "distributed.py"
    command = [
        sys.executable,
        script,
        "--coordinator",
        address,
        "--processes",
        "2",
        "--paths",
        "1e4",
        "--progress",
    ]
    plain = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment = {**plain, "JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
    processes = [
        subprocess.Popen(
            [*command, "--rank", rank],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=environment,
        )
        for rank in "01"
    ]
    try:
        outputs = [process.communicate(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()
    lines = [printed.splitlines()[-1] for printed, _ in outputs]
    assert "Paths(128 paths, 0 of the 64 here failed" in outputs[0][0]
    assert all("10.0k/10.0k" in bar for _, bar in outputs)
    alone = runner(problems.sine(), 16, 10**4)().value
    assert lines[0] == lines[1] and lines[0].startswith(f"2 devices: {alone:.7f} with 16 steps")
    assert abs(float(lines[0].split("and ")[1].split()[0]) - problems.sine().truth) < 1e-3


SCHEMES = {
    "moment": jaxll.MomentLL(),
    "ll": jaxll.LL(),
    "one-solve": jaxll.LL(exponential=jaxll.Pade(1, 1, squarings=0)),
    "krylov": jaxll.LL(exponential=jaxll.Krylov(3)),
    "shoji-ozaki": jaxll.ShojiOzaki(),
    "midpoint": jaxll.MidpointLL(),
    "matrix-free": jaxll.MatrixFreeLL(2, jaxll.Krylov(3)),
    "chebyshev": jaxll.MatrixFreeLL(2, jaxll.Chebyshev()),
    "euler": Euler(),
    "shared": jaxll.SharedLL(),
}


@pytest.mark.slow
@pytest.mark.exhaustive_for(
    "krylov", "shoji", "midpoint", "ll-1", "matrix-free", "chebyshev", "moment-9", "shared-1"
)
@pytest.mark.parametrize(("name", "d"), [*((name, 1) for name in SCHEMES), ("moment", 9)])
def test_everything_lowers_for_cuda_at_full_precision(name, d):
    smooth, scheme = jaxll.SDE(JUMPY.drift, 1.0), SCHEMES[name]
    seen = jaxll.Observation(lambda t, x, a: x[0], 0.1, (np.ones(d), 1.0)) if d > 1 else None

    def total(args):
        settings = {"t1": 1.0, "steps": 2, "paths": 4, "key": KEY, "args": args, "scheme": scheme}
        varied = {"sde": JUMPY, "noise": Sobol()} if name == "euler" else {"sde": smooth}
        return (
            jaxll.simulate(smooth, np.ones(d), **settings).xs.sum()
            + jaxll.expectation(lambda x, a: x.sum(), x0=np.ones(d), **varied, **settings).value
            + jaxll.log_likelihood(
                smooth, [0, 1], [1.0, 2.0], args=args, scheme=scheme, observation=seen
            )
        )

    text = jax.export.export(jax.jit(jax.value_and_grad(total)), platforms=["cuda"])(
        ARGS
    ).mlir_module()
    assert all(target.startswith("cu") for target in re.findall(r"custom_call @(\w+)", text))
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products) and (products or d == 1)


def test_progress_is_shown_and_is_otherwise_no_callback(capsys):
    quiet, shown = (
        runner(problems.sine(), 2, 300, scheme=Euler(), chunk=100, progress=p)
        for p in (False, True)
    )
    assert shown().value == quiet().value
    jax.effects_barrier()
    assert "300/300" in capsys.readouterr().err
    assert "callback" not in str(jax.make_jaxpr(quiet)())
