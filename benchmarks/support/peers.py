"""The peers, each set up for its best speed.

The *tuned peer* is the faster of diffrax and Heun's method as a scan by hand, both over float32
normals that are drawn once for a batch, at the best of three batch sizes. diffrax *as it comes*
draws its own noise at every step.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from jax.scipy.linalg import expm
from support.measuring import Timing, measure

from jaxll.problems import Problem

SOLVERS = {"Euler": diffrax.Euler(), "Heun": diffrax.Heun(), "ShARK": diffrax.ShARK()}
NUMBERS_IN_A_BATCH = (2**11, 2**14, 2**16)

Batch = Callable[[jax.Array, Any, int], jax.Array]
"""`batch(key, args, size)` gives the problem's function at the end of `size` paths."""


def _noise_shape(problem: Problem) -> tuple[int, ...]:
    G, shape = problem.sde.diffusion, np.shape(problem.x0)
    return shape if np.ndim(G) <= len(shape) else np.shape(G)[-1:]


def _terms(problem: Problem, path: Any) -> Any:
    def noise(t: Any, x: Any, args: Any) -> Any:
        given = problem.sde.diffusion
        G = jnp.asarray(given(t, x, args) if callable(given) else given, float)
        is_diagonal = 0 < x.ndim >= G.ndim
        return lineax.DiagonalLinearOperator(jnp.broadcast_to(G, x.shape)) if is_diagonal else G

    return diffrax.MultiTerm(diffrax.ODETerm(problem.sde.drift), diffrax.ControlTerm(noise, path))


def _solve(problem: Problem, solver: str, steps: int, path: Any, args: Any) -> jax.Array:
    solution = diffrax.diffeqsolve(
        _terms(problem, path),
        SOLVERS[solver],
        0.0,
        problem.t1,
        problem.t1 / steps,
        jnp.asarray(problem.x0, float),
        args,
        adjoint=diffrax.ForwardMode(),
        max_steps=steps,
        throw=False,
    )
    return problem.fn(solution.ys[0], args)


def _each_key(path: Callable[[jax.Array, Any], jax.Array]) -> Batch:
    return lambda key, args, size: jax.vmap(path, (0, None))(jax.random.split(key, size), args)


def diffrax_as_it_comes(problem: Problem, solver: str, steps: int) -> Batch:
    area = diffrax.SpaceTimeLevyArea if solver == "ShARK" else diffrax.BrownianIncrement
    brownian = partial(diffrax.UnsafeBrownianPath, _noise_shape(problem), levy_area=area)
    return _each_key(lambda key, args: _solve(problem, solver, steps, brownian(key), args))


class DrawnPath(diffrax.AbstractPath):
    """Steps of length h, from standard normals: one row for W, and another if it needs its area."""

    draws: jax.Array
    h: Any
    t0, t1 = 0.0, np.inf

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
        xi = self.draws[jnp.round(t0 / self.h).astype(int)].astype(float)
        w = self.h**0.5 * xi[0]
        if not use_levy:
            return w
        return diffrax.SpaceTimeLevyArea(jnp.asarray(t1 - t0), w, (self.h / 12) ** 0.5 * xi[-1])


def diffrax_on_drawn_noise(problem: Problem, solver: str, steps: int) -> Batch:
    def batch(key: jax.Array, args: Any, size: int) -> jax.Array:
        shape = (steps, 1 + (solver == "ShARK"), size, *_noise_shape(problem))

        def path(draws: jax.Array) -> jax.Array:
            return _solve(problem, solver, steps, DrawnPath(draws, problem.t1 / steps), args)

        return jax.vmap(path, 2)(jax.random.normal(key, shape, jnp.float32))

    return batch


def scan_by_hand(problem: Problem, solver: str, steps: int) -> Batch:
    """Heun's method, or Euler's. A jump, which diffrax lacks, may come at the end of each step."""
    h, G = problem.t1 / steps, jnp.asarray(problem.sde.diffusion, float)
    drift = jax.vmap(problem.sde.drift, (None, 0, None))

    def batch(key: jax.Array, args: Any, size: int) -> jax.Array:
        def step(x: jax.Array, inputs: Any) -> tuple[jax.Array, None]:
            t, xi, key = inputs
            w = h**0.5 * xi.astype(float)
            w, f = w @ G.T if G.ndim > np.ndim(problem.x0) else w * G, drift(t, x, args)
            if solver == "Heun":
                f = (f + drift(t + h, x + h * f + w, args)) / 2
            x += h * f + w
            for jump in problem.sde.jumps:
                keys = jax.random.split(key, size + 1)
                marks = jax.vmap(jump.mark, (0, None))(keys[1:], args)
                fires = jax.random.uniform(keys[0], (size,), jnp.float32) < jump.rate * h
                x += jnp.where(fires, jump.effect(t, x, marks, args), 0)
            return x, None

        keys = jax.random.split(key, steps + 1)
        draws = jax.random.normal(keys[0], (steps, size, *_noise_shape(problem)), jnp.float32)
        start = jnp.broadcast_to(jnp.asarray(problem.x0, float), (size, *np.shape(problem.x0)))
        end = jax.lax.scan(step, start, (h * jnp.arange(steps), draws, keys[1:]))[0]
        return jax.vmap(problem.fn, (0, None))(end, args)

    return batch


def scan_drawing_each_step(problem: Problem, solver: str, steps: int) -> Batch:
    """The form that suits a GPU. For Euler's method, G may be a diagonal that takes the state."""
    h, G, x0 = problem.t1 / steps, problem.sde.diffusion, jnp.asarray(problem.x0, float)
    drift = jax.vmap(problem.sde.drift, (None, 0, None))

    def batch(key: jax.Array, args: Any, size: int) -> jax.Array:
        def step(x: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
            w, f = (
                h**0.5 * jax.random.normal(key, (size, *_noise_shape(problem))),
                drift(0.0, x, args),
            )
            scale = jax.vmap(G, (None, 0, None))(0.0, x, args) if callable(G) else jnp.asarray(G)
            w = w @ scale.T if np.ndim(G) > x0.ndim else scale * w
            if solver == "Heun":
                return x + h / 2 * (f + drift(0.0, x + h * f + w, args)) + w, None
            return x + h * f + w, None

        start = jnp.broadcast_to(x0, (size, *x0.shape))
        end = jax.lax.scan(step, start, jax.random.split(key, steps))[0]
        return jax.vmap(problem.fn, (0, None))(end, args)

    return batch


def sk_rock(problem: Problem, steps: int, fastest_rate: float) -> Batch:
    """A stabilised method of weak order 1, for diagonal noise, with the path axis last.

    Abdulle, Almuslimani and Vilmart (2018), "Optimal explicit stabilized integrator of weak order 1
    for stiff and ergodic stochastic differential equations".
    """
    h, damping = problem.t1 / steps, 0.05
    s = max(2, int(np.ceil(np.sqrt((1.1 * h * fastest_rate + 1.5) / (2 - 4 * damping / 3)))))
    angle = np.arccosh(w0 := 1 + damping / s**2)
    T = np.cosh(np.arange(s + 1) * angle)
    w1 = T[s] * np.sinh(angle) / (s * np.sinh(s * angle))
    drift = jax.vmap(problem.sde.drift, (None, 1, None), 1)

    def batch(key: jax.Array, args: Any, size: int) -> jax.Array:
        def step(x: jax.Array, inputs: Any) -> tuple[jax.Array, None]:
            t, xi = inputs
            w = h**0.5 * problem.sde.diffusion * xi.astype(float)

            def stage(pair: Any, ratio: jax.Array) -> tuple[Any, None]:
                new, old = pair
                return (
                    old + 2 * ratio * (w1 * h * drift(t, new, args) + w0 * (new - old)),
                    new,
                ), None

            first = x + w1 / w0 * (h * drift(t, x + s * w1 / 2 * w, args) + s * w)
            return jax.lax.scan(stage, (first, x), T[1:-1] / T[2:], unroll=2)[0][0], None

        draws = jax.random.normal(key, (steps, len(problem.x0), size), jnp.float32)
        start = jnp.tile(jnp.asarray(problem.x0)[:, None], size)
        end = jax.lax.scan(step, start, (h * jnp.arange(steps), draws))[0]
        return jax.vmap(problem.fn, (1, None))(end, args)

    return batch


def in_batches(batch: Batch, size: int, count: int) -> Callable[..., Any]:
    """`run(key, args)`, the mean and its standard error, as one program."""

    def moments(args: Any, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = batch(key, args, size)
        return values.mean(axis=0), values.var(axis=0)

    def run(key: jax.Array, args: Any = None) -> tuple[jax.Array, jax.Array]:
        means, variances = jax.lax.map(partial(moments, args), jax.random.split(key, count))
        return means.mean(axis=0), jnp.sqrt(variances.mean(axis=0) / (size * count))

    return jax.jit(run)


class Entrant(NamedTuple):
    timing: Timing
    """For the paths asked for."""
    label: str
    batch: Batch
    size: int


def fastest(
    batches: dict[str, Batch],
    problem: Problem,
    paths: int,
    wrap: Callable[..., Any] = lambda run: run,
    numbers: Iterable[int] = NUMBERS_IN_A_BATCH,
) -> Entrant:
    """The fastest of these at its best batch size. Each gets as many repeats as jaxll does."""
    entrants = []
    for size in {min(paths, max(1, each // np.size(problem.x0))) for each in numbers}:
        count = paths // size
        for label, batch in batches.items():
            timing = measure(partial(wrap(in_batches(batch, size, count)), jax.random.key(0)))
            timing = timing._replace(run=timing.run * paths / (size * count))
            entrants.append(Entrant(timing, label, batch, size))
    return min(entrants, key=lambda entrant: entrant.timing)


def tuned(
    problem: Problem, steps: int, paths: int, solver: str = "Heun", **options: Any
) -> Entrant:
    batches = {}
    if solver != "ShARK":
        batches[f"{solver} by hand"] = scan_by_hand(problem, solver, steps)
    if not problem.sde.jumps:
        batches[f"diffrax {solver}"] = diffrax_on_drawn_noise(problem, solver, steps)
    return fastest(batches, problem, paths, **options)


def as_it_comes(
    problem: Problem, steps: int, paths: int, solver: str = "Heun", **options: Any
) -> Entrant:
    batches = {f"diffrax {solver}": diffrax_as_it_comes(problem, solver, steps)}
    return fastest(batches, problem, paths, **options)


def diffrax_step(problem: Problem, solver: str, h: Any, x: Any, xi: Any) -> jax.Array:
    """One step of a scalar equation, for two given standard normal draws."""
    terms, method = _terms(problem, DrawnPath(xi[None], h)), SOLVERS[solver]
    return method.step(terms, 0.0, h, x, None, method.init(terms, 0.0, h, x, None), False)[0]


def to_the_letter(problem: Problem, steps: int) -> Batch:
    """The paper's order-2 scheme for a constant G: one block exponential and a Cholesky factor."""
    x0, h = jnp.ravel(jnp.asarray(problem.x0, float)), problem.t1 / steps
    d, G = len(x0), jnp.asarray(problem.sde.diffusion, float)
    G = G if G.ndim == 2 else jnp.diag(jnp.broadcast_to(G, d))

    def drift(x: jax.Array) -> jax.Array:
        return jnp.ravel(problem.sde.drift(0.0, x.reshape(np.shape(problem.x0)), None))

    def step(x: jax.Array, xi: jax.Array) -> tuple[jax.Array, None]:
        A, b = jax.jacfwd(drift)(x), jnp.einsum("ijk,jk", jax.hessian(drift)(x), G @ G.T) / 2
        top = jnp.hstack([A, G @ G.T, b[:, None], drift(x)[:, None]])
        block = (
            jnp.zeros((2 * d + 2,) * 2).at[:d].set(top).at[d:-2, d:-2].set(-A.T).at[-2, -1].set(1)
        )
        D = expm(h * block)[:d]
        return x + D[:, -1] + jnp.linalg.cholesky(D[:, d:-2] @ D[:, :d].T) @ xi, None

    def path(key: jax.Array, args: Any) -> jax.Array:
        end = jax.lax.scan(step, x0, jax.random.normal(key, (steps, d)))[0]
        return problem.fn(end.reshape(np.shape(problem.x0)), args)

    return _each_key(path)
