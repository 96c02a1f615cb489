"""A recurrence on a few scalars, whose derivatives are found for all steps at once.

On a CPU, XLA launches each operation of a loop body by itself, unless the body is tiny. The
derivative of a filter's step is not tiny. Here it is vectorised over time, and only a product
with each step's Jacobian is left in a loop.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxll._jax.plain import is_on

Step = Callable[[Array, Any], Array]
OverRows = Callable[..., Any]
"""`over_rows(fn, *columns)`, which maps as `vmap` does."""


def states_before(step: Step, first: Array, rows: Any, over_rows: OverRows) -> Array:
    """The vector before each row, where `step(vector, row)` gives the next."""
    if not is_on("parallel derivatives"):
        return _scan(step, first, rows)
    traced = jax.make_jaxpr(step)(first, jax.tree.map(lambda leaf: leaf[0], rows))

    def closed(constants: list[Array], state: Array, row: Any) -> Array:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, state, *jax.tree.leaves(row))[0]

    return _states(closed, over_rows, traced.consts, first, rows)


def _scan(step: Step, first: Array, rows: Any) -> Array:
    return lax.scan(lambda state, row: (step(state, row), state), first, rows)[1]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _states(step: Any, over_rows: OverRows, constants: Any, first: Array, rows: Any) -> Array:
    return _scan(partial(step, constants), first, rows)


@_states.defjvp
def _derivative(step: Any, over_rows: OverRows, primals: Any, tangents: Any) -> tuple[Array, Array]:
    constants, _, rows = primals
    states = _states(step, over_rows, *primals)
    jacobians = over_rows(jax.jacfwd(partial(step, constants)), states, rows)
    _, forcings = jax.jvp(
        lambda constants, rows: over_rows(partial(step, constants), states, rows),
        (constants, rows),
        (tangents[0], tangents[2]),
    )

    def propagate(change: Array, row: tuple[Array, Array]) -> Array:
        return jnp.sum(row[0] * change[None], axis=1) + row[1]

    return states, _scan(propagate, tangents[1], (jacobians, forcings))
