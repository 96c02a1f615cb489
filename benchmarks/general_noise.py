"""Noise that depends on the state: Heston's calls, columns that do not commute, and a large G.

Times are in float64 and have compilation apart, unless a row says otherwise.

The calls run for ten years, and the variance often touches 0. Their peers are scans over float32
normals drawn once. A diagonal G whose entries read other components costs d² a step.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from math import ceil, log2
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from cases import state_noise
from cases.state_noise import HESTON, STRIKES, Heston, calls
from support import peers
from support.measuring import Table, measure, parser

import jaxll

KEY, MODEL, T1 = jax.random.key(0), Heston(), 10.0
Row = tuple[str, str, float]


def full_truncation(h: float, s: Any, v: Any, z: Any) -> tuple[Any, Any]:
    """Lord, Koekkoek and van Dijk (2010)."""
    p, positive = MODEL, jnp.maximum(v, 0)
    root = jnp.sqrt(h * positive)
    s += root * (p.rho * z[0] + (1 - p.rho**2) ** 0.5 * z[1]) - h * positive / 2
    return s, v + h * p.kappa * (p.theta - positive) + p.xi * root * z[0]


def quadratic_exponential(h: float, s: Any, v: Any, z: Any) -> tuple[Any, Any]:
    """Andersen (2008), with the trapezoid rule for the integrated variance."""
    p, decay = MODEL, np.exp(-MODEL.kappa * h)
    mean = p.theta + (v - p.theta) * decay
    psi = p.xi**2 * (1 - decay) / p.kappa * (v * decay + p.theta * (1 - decay) / 2) / mean**2
    q, chance = 2 / jnp.minimum(psi, 1.5), 2 / (psi + 1)
    square = q - 1 + jnp.sqrt(q * (q - 1))
    beyond = jax.scipy.special.erfc(z[0].astype(jnp.float32) * 0.5**0.5) / 2
    tail = mean / chance * jnp.maximum(jnp.log(chance / beyond), 0)
    new = jnp.where(psi <= 1.5, mean / (1 + square) * (jnp.sqrt(square) + z[0]) ** 2, tail)
    area = h * (v + new) / 2
    driven = p.rho / p.xi * (new - v - p.kappa * (h * p.theta - area))
    return s + driven - area / 2 + jnp.sqrt((1 - p.rho**2) * area) * z[1], new


def by_hand(step: Any, steps: int, paths: int, size: int = 2**12) -> Callable[[], Any]:
    def batch(key: jax.Array, args: Any, size: int) -> jax.Array:
        draws = jax.random.normal(key, (steps, 2, size), jnp.float32)
        start = jnp.zeros(size), jnp.full(size, MODEL.v0)
        end = jax.lax.scan(lambda x, z: (step(T1 / steps, *x, z.astype(float)), None), start, draws)
        return jax.vmap(calls, (0, None))(jnp.stack(end[0], axis=1), None)

    return partial(peers.in_batches(batch, size, paths // size), KEY)


def ours(steps: int, paths: int, **settings: Any) -> Callable[[], Any]:
    def run() -> tuple[Any, Any]:
        grid = {"t1": T1, "steps": steps, "paths": paths, "key": KEY, "args": MODEL}
        result = jaxll.expectation(calls, HESTON, [0, MODEL.v0], **grid, **settings)
        run.label = f"{result.scheme} × {result.substeps}"
        return result.value, result.stderr

    return run


def heston() -> Iterator[Row]:
    """A time to 0.02 allows 0.014 each for the bias and the standard error, in the worst call.

    The steps and paths that this takes are extrapolated, from the bias at two coarser step counts.
    """
    truth, part = np.array([MODEL.call(strike, T1) for strike in STRIKES]), 0.02 / 2**0.5
    heun, seconds = partial(ours, scheme=jaxll.Heun()), {}
    entrants = {
        "Heun, Sobol": (partial(heun, noise=jaxll.Sobol()), 20),
        "full truncation": (partial(by_hand, full_truncation), 160),
        "QE": (partial(by_hand, quadratic_exponential), 10),
    }
    for name, (make, n) in entrants.items():
        # These come first, since jaxll would use the program of any earlier run again.
        timings = {}
        for bits in (32, 64):
            with jax.enable_x64(bits == 64):
                timings[bits] = measure(make(2 * n, 2**16), repeats=5)
        (coarse, _), (fine, stderr) = (make(steps, 2**20)() for steps in (n, 2 * n))
        biases = [abs(each - truth).max() for each in (coarse, fine)]
        order = min(log2(biases[0] / biases[1]), 2)
        steps = ceil(2 * n * (biases[1] / part) ** (1 / order))
        yield f"the error in {2 * n} steps", name, biases[1]
        yield "steps to 0.02", name, steps
        for bits, timing in timings.items():
            each = timing.run / (2 * n * 2**16)
            seconds[name, bits] = each * steps * 2**20 * (stderr.max() / part) ** 2, timing.compile
            yield f"ns a step, float{bits}", name, 1e9 * each
    for bits, name in product((32, 64), ("full truncation", "QE")):
        own, theirs = seconds["Heun, Sobol", bits], seconds[name, bits]
        yield f"its time over jaxll's, float{bits}", name, theirs[0] / own[0]
        yield "with compilation", name, sum(theirs) / sum(own)


def heston_by_default() -> Iterator[Row]:
    value, stderr = (default := ours(40, 2**19, noise=jaxll.Sobol()))()
    truth = np.array([MODEL.call(strike, T1) for strike in STRIKES])
    yield "40 steps, the worst error", default.label, abs(value - truth).max()
    yield "its standard error", default.label, stderr.max()


def diffrax_terms(solver: Any, draws: jax.Array, h: float) -> Any:
    """Of the twisted system, in the sense that the solver takes."""
    A, B = state_noise.TWISTED
    A = A if isinstance(solver, diffrax.AbstractItoSolver) else A - (B @ B).sum(axis=0) / 2
    noise = diffrax.ControlTerm(lambda t, x, a: (B @ x).T, peers.DrawnPath(draws, h))
    return diffrax.MultiTerm(diffrax.ODETerm(lambda t, x, a: A @ x), noise)


def diffrax_paths(solver: Any, steps: int) -> peers.Batch:
    def path(draws: jax.Array) -> jax.Array:
        terms = diffrax_terms(solver, draws, 1 / steps)
        settings = {"adjoint": diffrax.ForwardMode(), "max_steps": steps, "throw": False}
        x0 = jnp.array([1.0, 0.5])
        return diffrax.diffeqsolve(terms, solver, 0.0, 1.0, 1 / steps, x0, **settings).ys[0].prod()

    area = 1 + isinstance(solver, diffrax.AbstractSRK)
    return lambda key, _, size: jax.vmap(path, 2)(
        jax.random.normal(key, (steps, area, size, 2), jnp.float32)
    )


def diffrax_bias(solver: Any, steps: int, case: Any) -> float:
    """Exactly: a step is a random matrix, whose second moments come from Gauss's rule."""
    h = 1 / steps
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    xi = np.stack(np.meshgrid(*[nodes] * 4), axis=-1).reshape(-1, 1, 2, 2)
    shares = np.prod(np.meshgrid(*[weights / weights.sum()] * 4), axis=0).ravel()

    def step(x: jax.Array, draws: jax.Array) -> jax.Array:
        terms = diffrax_terms(solver, draws, h)
        return solver.step(terms, 0.0, h, x, None, solver.init(terms, 0.0, h, x, None), False)[0]

    matrices = jax.jit(jax.vmap(jax.vmap(step, (0, None), 1), (None, 0)))(jnp.eye(2), xi)
    second = np.einsum("n,nij,nkl->ikjl", shares, matrices, matrices).reshape(4, 4)
    return abs((np.linalg.matrix_power(second, steps) @ np.kron(case.x0, case.x0))[1] - case.truth)


def twisted() -> Iterator[Row]:
    """diffrax is told its bias, which may take half of the tolerance; its paths are scaled up."""
    case = state_noise.twisted(1e-3)
    run = partial(jaxll.estimate, case.fn, case.sde, case.x0, t1=1.0, tol=case.tol)
    seconds = []
    for key in jax.random.split(KEY, 4):
        started, result = time.perf_counter(), run(key=key)
        seconds.append(time.perf_counter() - started)
        assert result.converged
    own = float(np.median(seconds[1:]))
    yield "`estimate` to 1e-3, seconds", result.scheme, own
    found = {}
    for solver in (diffrax.Euler(), diffrax.Heun(), diffrax.GeneralShARK(), diffrax.SPaRK()):
        bias = diffrax_bias(solver, 64, case)
        steps = max(ceil(64 * bias / (case.tol / 2)), 16)
        program = peers.in_batches(diffrax_paths(solver, 64), 2**11, 8)
        timing, stderr = measure(partial(program, KEY), repeats=3), program(KEY)[1]
        scaled = timing.run * steps / 64 * (1.96 * stderr / (case.tol / 2)) ** 2
        found[type(solver).__name__] = scaled, timing.compile
        yield "seconds to 1e-3", f"diffrax {type(solver).__name__}", scaled
    name = min(found, key=found.__getitem__)
    yield "its time over jaxll's", f"diffrax {name}", found[name][0] / own
    yield "with compilation", f"diffrax {name}", sum(found[name]) / seconds[0]


def sizes() -> Iterator[Row]:
    def per_entry(noise: Any, d: int, entries: int) -> float:
        sde, paths = jaxll.SDE(lambda t, x, a: -x, noise), 2**18 // entries
        grid = {"t1": 1.0, "steps": 16, "paths": paths, "key": KEY, "scheme": jaxll.Heun()}
        run = partial(jaxll.expectation, lambda x, a: x.sum(), sde, np.ones(d), **grid)
        return 1e9 * measure(run, repeats=2).run / (16 * paths * entries)

    for d in (8, 64):
        root = np.linalg.cholesky(0.05 + 0.05 * np.eye(d))
        dense = per_entry(lambda t, x, a, root=root: x[:, None] * root, d, d * d)
        yield "ns for an entry of G", f"dense, d = {d}", dense
        yield "ns for an entry of G", f"separate, d = {d}", per_entry(lambda t, x, a: x / 4, d, d)
        coupled = per_entry(lambda t, x, a: jnp.roll(x, 1) / 4, d, d)
        yield "ns for an entry of G", f"diagonal, coupled, d = {d}", coupled


def main() -> None:
    parts = {part.__name__: part for part in (heston, heston_by_default, twisted, sizes)}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    table = Table({"figure": 32, "entrant": 28, "value": 10})
    for name in options.only:
        for row in parts[name]():
            table.add(*row)
    table.save(options, "figure", "value", line="entrant")


if __name__ == "__main__":
    main()
