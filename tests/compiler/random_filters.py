"""Filters for a process of their own, since XLA aborts on a small call that it cannot compile.

`python tests/compiler/random_filters.py CASE` takes a seed, or the name of a filter that aborted.
It prints whether the program held a small call, and its difference from one that holds none.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxll
from jaxll._check.comparisons import difference
from jaxll._compiler.cache import programs
from jaxll._compiler.plain import without

TRANSFORMS = {
    "grad": jax.grad,
    "vmap": lambda fn: lambda a, *data: jax.vmap(lambda b: fn(b, *data))(jnp.stack([a, a / 2])),
    "hessian": jax.hessian,
    "vmap of grad": lambda fn: TRANSFORMS["vmap"](jax.grad(fn)),
    "grad in a loop": lambda fn: (
        lambda a, *data: jax.lax.map(lambda b: jax.grad(fn)(b, *data), jnp.stack([a, a / 2]))
    ),
}
TERMS = [jnp.tanh, jnp.sin, lambda x: x**2 / (1 + x**2), lambda x: jnp.exp(-x), jax.nn.softplus]


def double_well():
    sde = jaxll.SDE(lambda t, x, a: a[0] * x - x**3, 0.5)
    seen = jaxll.Observation(lambda t, x, a: x, 0.3, (1.0, 1.0))
    ts = np.arange(3000) / 10
    return sde, ts, 1 + 0.3 * np.sin(7 * ts), dict(observation=seen), "grad", True


def gene_circuit():
    jax.config.update("jax_enable_x64", True)

    def drift(t, x, a):
        p, q = x
        return jnp.array([2 * a[0] * q**2 / (1 + q**2) - p, 3 - p - q])

    def noise(t, x, a):
        return jnp.array([a[1] * jnp.sqrt(x[0]), 0.2 * x[1]])

    seen = jaxll.Observation(
        lambda t, x, a: jnp.array([x[0], jnp.log1p(x[1])]), 0.1, (np.ones(2), 0.1)
    )
    rng = np.random.default_rng(0)
    ts, ys = rng.uniform(0.05, 0.3, 60).cumsum(), rng.uniform(0.8, 1.2, (60, 2))
    ys[rng.random(ys.shape) < 0.15] = np.nan
    options = dict(observation=seen, substeps=2)
    return jaxll.SDE(drift, noise, lower=0), ts, ys, options, "grad", True


def random_filter(seed):
    """Any five seeds in a row take each transformation, and any four each length."""
    rng = np.random.default_rng(seed)
    transform, rows = list(TRANSFORMS)[seed % 5], (3000, 60, 20_000, 2)[seed % 4]
    is_x64, is_bounded, is_even, has_gaps, is_closed_over, is_linear = rng.random(6) < 0.5
    jax.config.update("jax_enable_x64", bool(is_x64))
    # Bounds or a second derivative would compile for minutes in a larger state.
    is_bounded &= transform != "hessian"
    d = 1 if transform == "hessian" or is_bounded else rng.choice([1, 2, 3, 5])
    coupling, term = rng.uniform(0, 1 / d, (d, d)), TERMS[rng.integers(len(TERMS))]
    term = (lambda x: x / 2) if is_linear and d > 2 else term

    def drift(t, x, a):
        return 1 + coupling @ term(x) - (1 + a[0]) * x

    if is_bounded:
        sde = jaxll.SDE(drift, lambda t, x, a: a[1] * jnp.sqrt(x), lower=0)
    else:
        sde = jaxll.SDE(drift, lambda t, a: a[1])
    p, read = rng.integers(1, d + 1), (jnp.asarray, jnp.arcsinh)[rng.integers(2)]
    seen = jaxll.Observation(lambda t, x, a: read(x[:p]), 0.3, (np.ones(d), 0.1))
    ts = np.arange(rows) / 8 if is_even else rng.uniform(0.05, 0.2, rows).cumsum()
    ys = rng.uniform(0.5, 1, (rows, p))
    ys[1:][has_gaps & (rng.random((rows - 1, p)) < 0.2)] = np.nan
    options = dict(observation=seen, substeps=int(rng.integers(1, 3)))
    return sde, ts, ys, options, transform, is_closed_over


def main(case):
    found = random_filter(int(case)) if case.isdigit() else globals()[case]()
    sde, ts, ys, options, transform, is_closed_over = found

    def likelihood(a, ts=ts, ys=ys):
        return jaxll.log_likelihood(sde, ts, ys, args=a, **options) / len(ts)

    inputs = (jnp.array([1.0, 0.4]), *(() if is_closed_over else (ts, ys)))
    lowered = jax.jit(TRANSFORMS[transform](likelihood)).lower(*inputs)
    whole = lowered.compile()(*inputs)
    with without("small calls"):
        quickly = programs._options(programs.Effort.LEAST)
        twin = jax.jit(TRANSFORMS[transform](likelihood), compiler_options=quickly)(*inputs)
    assert np.isfinite(twin).all()
    print("xla_cpu_small_call" in lowered.as_text(), difference(whole, twin))


if __name__ == "__main__":
    main(sys.argv[1])
