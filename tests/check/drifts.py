"""Random drifts, as expressions that print."""

import random

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tests.check.elementwise import TABLE

# A function that jumps would turn a difference of rounding into a large one. Others are slow.
SMOOTH = """sin cos tan arctan arcsin sinh cosh tanh arcsinh exp expm1 log log1p sqrt reciprocal
cube square abs clip hypot(x,c) arctan2(c,x) logaddexp(x,c) power(x,c) power(c,x) divide(c,x) elu
gelu relu sigmoid silu softplus erf erfc ndtr xlogy(x,c)""".split()  # noqa: SIM905


@jax.custom_jvp
def steeper(x):
    """Its rule is not the derivative of its body, so a lost rule shows."""
    return jnp.tanh(x)


# The cosine of a huge angle is right only for an angle within rounding, as `test_unroll` checks.
steeper.defjvp(lambda xs, dxs: (steeper(*xs), 2 * jnp.cos(jnp.clip(*xs, -1e6, 1e6)) * dxs[0]))


def random_model(seed, sizes):
    """A size and an expression. Unlike hypothesis's, a seed's example never changes."""
    rng = random.Random(seed)
    d = rng.choice(sizes)

    def vector():
        return rng.choices([0.0, 0.0, -0.0, 1.0, -1.0, 0.5, -0.75], k=d)

    def expression(depth):
        """A tuple of an operation and its arguments, whose value is shaped like the state."""
        if not depth:
            return rng.choice([("x",)] * 3 + [("t",), ("a",), ("constant", vector())])
        u, v = expression(depth - 1), expression(rng.randrange(depth))
        return rng.choice(
            [
                *(("function", name, u) for name in rng.sample(SMOOTH, 5)),
                ("unclipped", rng.choice(["sqrt", "log", "reciprocal", "exp"]), u),
                ("matrix", [vector() for _ in range(d)], u),
                ("take", rng.choices(range(d), k=d), u),
                ("scale", rng.choice([0.0, -0.0, 1e-30, 1e30, np.inf, np.nan]), u),
                *((name, rng.randrange(d), u, v) for name in ("set", "add at")),
                *((name, u) for name in ("roll", "pad", "norm", "cumsum", "rule")),
                *((name, u, v) for name in ("add", "multiply", "where", "cond")),
            ]
        )

    return d, expression(4)


def evaluate(expression, t, x, a):
    def value(part):
        return evaluate(part, t, x, a) if isinstance(part, tuple) else part

    name, *arguments = expression
    operations = {
        "x": lambda: x,
        "t": lambda: jnp.full_like(x, t),
        "a": lambda: a * jnp.ones_like(x),
        "constant": lambda entries: jnp.array(entries, x.dtype),
        "function": lambda f, u: TABLE[f].function(jnp.clip(u, *TABLE[f][2:])),
        # The sign of a sum that is 0 depends on how it is summed.
        "unclipped": lambda f, u: TABLE[f].function(abs(u) if f == "reciprocal" else u),
        "matrix": lambda rows, u: np.array(rows, x.dtype) @ u,
        "take": lambda places, u: u[np.array(places)],
        "scale": lambda factor, u: factor * u,
        "set": lambda i, u, v: u.at[i].set(v[-1]),
        "add at": lambda i, u, v: u.at[i].add(v[0]),
        "roll": lambda u: jnp.roll(u, 1),
        "pad": lambda u: jnp.diff(jnp.pad(u, 1), 2),
        "norm": lambda u: u / (1 + u @ u),
        "cumsum": jnp.cumsum,
        "rule": steeper,
        "add": jnp.add,
        "multiply": jnp.multiply,
        "where": lambda u, v: jnp.where(x > 0, x * u, x * v),
        "cond": lambda u, v: lax.cond(x[0] > 0, lambda: x[0] * u, lambda: x[0] * v),
    }
    return operations[name](*map(value, arguments))
