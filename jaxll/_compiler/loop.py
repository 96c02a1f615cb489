"""A loop whose length is known only at run time, differentiable in both modes.

`lax.while_loop` has no reverse mode, and a masked `lax.scan` pays for its worst case on
every call. This loop is a primitive whose tangent, transpose and batched form are again
such loops, so it composes with every transformation, to any order.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import isqrt, prod
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from jaxll._compiler.analysis.dependence import axes_of, dependent_outputs, needed_inputs
from jaxll._compiler.interpreter import equations_in, filled, selected

State = TypeVar("State")
Body = Callable[[Array, Any], Any]

_MOST_STATES_KEPT, _PLANNED_REPEATS = 128, 64

# Operands: the count, the constants of the body, then the state.
repeat_p = Primitive("repeat")
repeat_p.multiple_results = True


def repeat(
    body: Callable[[Array, State], State],
    count: int | Array,
    state: State,
    checkpoints: tuple[int, ...] = (),
) -> State:
    """Apply `state = body(k, state)` for k = 0, ..., count − 1.

    Under `vmap` the loop runs to the largest count, and a finished member stands still.

    Reverse mode keeps one table of states for each entry of `checkpoints`, of that length,
    and recomputes the states between. Its time is linear in `count` up to the product of
    the lengths, and quadratic beyond.
    """
    if isinstance(count, int):
        if count <= 1:
            return body(jnp.int32(0), state) if count else state
        if len(checkpoints) == 1 and count <= checkpoints[0]:
            recomputed = jax.checkpoint(body, prevent_cse=False)

            def advance(carry: tuple[Array, State], _: None) -> tuple[Any, None]:
                return (carry[0] + 1, recomputed(*carry)), None

            return lax.scan(advance, (jnp.int32(0), state), length=count)[0][1]
    return _bind(body, count, state, checkpoints=checkpoints, tangents=0)


def checkpoints_for(count: int | Array, repeats: int | Array = 1) -> tuple[int, ...]:
    """Reverse mode keeps every state of a short loop, and about 2√count of a long one.

    The loop runs `repeats` times that count. If that is traced, it is planned for a few dozen.
    """
    if not isinstance(count, int):
        return ()
    count *= repeats if isinstance(repeats, int) else _PLANNED_REPEATS
    return (count,) if count <= _MOST_STATES_KEPT else (isqrt(count - 1) + 1,) * 2


def _bind(body: Body, count: int | Array, state: Any, **params: Any) -> Any:
    leaves, structure = jax.tree.flatten(state)

    def flat_body(k: Array, *flat: Array) -> list[Array]:
        return jax.tree.leaves(body(k, jax.tree.unflatten(structure, flat)))

    leaves = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]
    traced = jax.make_jaxpr(flat_body)(np.int32(0), *leaves)
    if any(type(effect).__name__ == "ErrorEffect" for effect in traced.effects):
        # `checkify` has no public way to learn a primitive, so its checks go in JAX's own loop.
        ends = lax.fori_loop(0, count, partial(_iterate, traced.jaxpr, traced.consts), leaves)
        return jax.tree.unflatten(structure, ends)
    operands = (jnp.asarray(count, jnp.int32), *traced.consts, *leaves)
    return jax.tree.unflatten(structure, repeat_p.bind(*operands, jaxpr=traced.jaxpr, **params))


def _constants_and_state(jaxpr: Jaxpr, operands: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    boundary = len(operands) - len(jaxpr.outvars)
    return list(operands[:boundary]), list(operands[boundary:])


def _iterate(jaxpr: Jaxpr, constants: Sequence[Any], k: Array, state: Sequence[Any]) -> list[Any]:
    # Outside `jit`, JAX's loops count in the default integer.
    return jax.core.eval_jaxpr(jaxpr, constants, jnp.int32(k), *state)


def _spread(jaxpr: Jaxpr, constants: list[bool], state: list[bool]) -> list[bool]:
    """The state entries that the flagged operands may reach, in any number of iterations."""
    reached = dependent_outputs(jaxpr, [*constants, False, *state])
    grown = [old or new for old, new in zip(state, reached, strict=True)]
    return state if grown == state else _spread(jaxpr, constants, grown)


def _needed(jaxpr: Jaxpr, state: list[bool]) -> list[bool]:
    """The state entries that may reach the flagged ones, in any number of iterations."""
    reaching = needed_inputs(jaxpr, state)[-len(state) :]
    grown = [old or new for old, new in zip(state, reaching, strict=True)]
    return state if grown == state else _needed(jaxpr, grown)


def _run(count: Array, *operands: Any, jaxpr: Jaxpr, **_: Any) -> list[Array]:
    constants, state = _constants_and_state(jaxpr, operands)
    return lax.fori_loop(jnp.int32(0), count, partial(_iterate, jaxpr, constants), state)


def _abstract_eval(*_: Any, jaxpr: Jaxpr, **__: Any) -> tuple[list[Any], Any]:
    return [var.aval for var in jaxpr.invars[1:]], jaxpr.effects


def _jvp(
    primals: Sequence[Any], directions: Sequence[Any], *, jaxpr: Jaxpr, **params: Any
) -> tuple[list[Any], list[Any]]:
    constants, state = _constants_and_state(jaxpr, primals[1:])
    d_constants, d_state = _constants_and_state(jaxpr, directions[1:])
    perturbed = [not isinstance(direction, ad.Zero) for direction in d_constants]
    reached = _spread(jaxpr, perturbed, [not isinstance(each, ad.Zero) for each in d_state])
    varying = [
        flag and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        for leaf, flag in zip(state, reached, strict=True)
    ]

    def body(k: Array, carry: tuple[list[Array], list[Array]]) -> Any:
        current, tangent = carry

        def varied(some_constants: list[Array], some_state: list[Array]) -> Any:
            all_constants = filled(constants, perturbed, some_constants)
            following = _iterate(jaxpr, all_constants, k, filled(current, varying, some_state))
            return selected(following, varying), following

        _, tangent, following = jax.jvp(
            varied,
            (selected(constants, perturbed), selected(current, varying)),
            (selected(d_constants, perturbed), tangent),
            has_aux=True,
        )
        return following, tangent

    start = [ad.instantiate_zeros(direction) for direction in selected(d_state, varying)]
    _, end = _bind(body, primals[0], (state, start), **{**params, "tangents": len(start)})
    # The primal result needs a loop of its own, or linearisation would take it for unknown.
    return repeat_p.bind(*primals, jaxpr=jaxpr, **params), filled(d_state, varying, end)


def _transpose(
    cotangents: Sequence[Any],
    count: Array,
    *operands: Any,
    jaxpr: Jaxpr,
    checkpoints: tuple[int, ...],
    tangents: int,
) -> list[Any]:
    """Transpose a loop made by `_jvp`, whose last `tangents` state entries are linear."""
    constants, state = _constants_and_state(jaxpr, operands)
    boundary = len(state) - tangents
    if not tangents or any(map(ad.is_undefined_primal, state[:boundary])):
        raise NotImplementedError("This loop can be transposed only as part of jax.vjp.")
    linear = [ad.is_undefined_primal(constant) for constant in constants]
    zero_constants = [jnp.zeros(c.aval.shape, c.aval.dtype) for c in selected(constants, linear)]
    pulled = [ad.instantiate_zeros(cotangent) for cotangent in cotangents[boundary:]]
    zero_state = [jnp.zeros_like(cotangent) for cotangent in pulled]

    # What no tangent depends on, such as a path's faults, is neither kept nor found again.
    kept = _needed(jaxpr, [i >= boundary for i in range(len(state))])[:boundary]

    def iterate(k: Array, some: list[Array], d_constants: Any, d_state: Any) -> list[Array]:
        current = filled(state[:boundary], kept, some)
        return _iterate(jaxpr, filled(constants, linear, d_constants), k, [*current, *d_state])

    def advance(k: Array, current: list[Array]) -> list[Array]:
        return selected(iterate(k, current, zero_constants, zero_state)[:boundary], kept)

    def pull_back(k: Array, current: list[Array], carry: Any) -> Any:
        _, transposed = jax.vjp(
            lambda *d: iterate(k, current, *d)[boundary:], zero_constants, zero_state
        )
        to_constants, to_state = transposed(carry[1])
        return jax.tree.map(jnp.add, carry[0], to_constants), to_state

    first = selected(state[:boundary], kept)
    to_constants, to_state = _sweep_backwards(
        advance, pull_back, count, first, (zero_constants, pulled), checkpoints
    )
    to_inputs = [
        cotangent if ad.is_undefined_primal(leaf) else None
        for leaf, cotangent in zip(state[boundary:], to_state, strict=True)
    ]
    to_operands = filled([None] * len(constants), linear, to_constants)
    return [None, *to_operands, *[None] * boundary, *to_inputs]


def _sweep_backwards(
    advance: Body,
    visit: Callable[[Array, Any, Any], Any],
    count: Array,
    state: Any,
    carry: Any,
    checkpoints: tuple[int, ...],
) -> Any:
    """Fold `visit(k, state before iteration k, carry)` over k, from the last to 0.

    Each level of the table cuts a span of the level above into equal spans, and holds their first
    states. However many levels it has, the program holds `advance` and `visit` once each.
    """
    shortest = jnp.maximum(-(-count // prod(checkpoints)), 1)
    spans = [shortest * prod(checkpoints[level + 1 :]) for level in range(len(checkpoints))]

    def row_of(k: Array) -> Array:
        """In the highest level that has a span from k. The last row takes any other state."""
        row = jnp.int32(sum(checkpoints))
        for level in reversed(range(len(checkpoints))):
            own = sum(checkpoints[:level]) + k // spans[level] % checkpoints[level]
            row = jnp.where(k % spans[level] == 0, own, row)
        return row

    def recorded(first: Array, j: Array, progress: Any) -> Any:
        current, row = advance(first + j, progress[0]), row_of(first + j + 1)
        update = partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
        return current, progress[1] and jax.tree.map(update, progress[1], current)

    def turn(done: Array, progress: Any) -> Any:
        (carry, table), k, span = progress, count - 1 - done, shortest
        for each in reversed(spans):
            span = jnp.where((k + 1) % each == 0, each, span)
        first = jnp.where(done == 0, 0, k - k % span)
        read = partial(lax.dynamic_index_in_dim, index=row_of(first), keepdims=False)
        start = jax.tree.map(read, table) if checkpoints else state
        current, table = repeat(partial(recorded, first), k - first, (start, table))
        return visit(k, current, carry), table

    rows = (sum(checkpoints) + 1,)
    table = [lax.broadcast(leaf, rows) for leaf in state] if checkpoints else []
    return repeat(turn, count, (carry, table))[0]


def _batch(
    axis: Any, operands: Sequence[Any], dims: Sequence[int | None], *, jaxpr: Jaxpr, **params: Any
) -> tuple[list[Array], list[int | None]]:
    is_named = axis.name in axes_of(jaxpr)
    if not is_named and all(dim is None for dim in dims):
        return repeat_p.bind(*operands, jaxpr=jaxpr, **params), [None] * len(jaxpr.outvars)
    count, ragged = operands[0], dims[0] is not None
    constants, state = _constants_and_state(jaxpr, operands[1:])
    constant_dims, state_dims = _constants_and_state(jaxpr, dims[1:])

    # What no batched value reaches stays unbatched, and so is computed once for the batch.
    is_indexed = is_named and any(x.primitive.name == "axis_index" for x in equations_in(jaxpr))
    batched = _spread(
        jaxpr,
        [dim is not None for dim in constant_dims],
        [ragged or is_indexed or d is not None for d in state_dims],
    )
    axes = [0 if flag else None for flag in batched]
    state = [
        batching.bdim_at_front(leaf, dim, axis.size) if flag else leaf
        for leaf, dim, flag in zip(state, state_dims, batched, strict=True)
    ]

    def member(k: Array, own_count: Array, own_constants: Any, current: Any) -> list[Array]:
        following = _iterate(jaxpr, own_constants, k, current)
        if not ragged:
            return following
        return jax.tree.map(partial(lax.select, k < own_count), following, current)

    def body(k: Array, current: Any) -> list[Array]:
        in_axes, name = (None, dims[0], constant_dims, axes), axis.name if is_named else None
        members = jax.vmap(member, in_axes, axes, axis_name=name, axis_size=axis.size)
        return members(k, count, constants, current)

    return _bind(body, jnp.max(count, initial=0), state, **params), axes


repeat_p.def_impl(_run)
# Newer JAX expands such operations as `searchsorted` late, and must be able to reach those within.
repeat_p.to_lojax = _run  # type: ignore[method-assign, assignment]
repeat_p.def_effectful_abstract_eval(_abstract_eval)
mlir.register_lowering(repeat_p, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[repeat_p] = _jvp
ad.primitive_transposes[repeat_p] = _transpose
batching.fancy_primitive_batchers[repeat_p] = _batch
