"""Rewrite a function of small arrays as the same function of scalars.

Under `vmap` every scalar becomes a vector over paths, so the path axis is last and XLA
vectorises along it. Known zeros are dropped on the way, so a sparse Jacobian costs only
its entries. An operation with no rule here, or with a long axis, runs on whole arrays.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive

from jaxll._base.tracers import is_traced
from jaxll._compiler.branches import largest_in_batch
from jaxll._compiler.cache.tracing import is_of_a_users_function
from jaxll._compiler.cpu.graph import Graph, Operation, acts_on_entries
from jaxll._compiler.cpu.rearrange import REARRANGEMENTS, aligned_for_product
from jaxll._compiler.cpu.reciprocals import iteration_for
from jaxll._compiler.cpu.scalar_call import scalar_call
from jaxll._compiler.cpu.stages import in_stages
from jaxll._compiler.cpu.together import together, together_p
from jaxll._compiler.cpu.trigonometry import is_trigonometric, sine_and_cosine
from jaxll._compiler.interpreter import alone, walk
from jaxll._compiler.loop import repeat, repeat_p
from jaxll._compiler.plain import is_on

# An array is one node (whole), or a NumPy array with a node for each entry (split).
Value = int | np.ndarray

# Room for a padded copy of the state, but not for the hidden layers of a neural drift.
LONGEST_AXIS = 12

_ADD, _MULTIPLY = Operation("add", lax.add), Operation("mul", lax.mul)
_BELOW, _SELECT = Operation("lt", lax.lt), Operation("select_n", lax.select_n)
_REDUCTIONS = {
    "reduce_and": Operation("and", lax.bitwise_and),
    "reduce_max": Operation("max", lax.max),
    "reduce_min": Operation("min", lax.min),
    "reduce_or": Operation("or", lax.bitwise_or),
    "reduce_sum": _ADD,
}
# For each indexing primitive, the operands that hold data. The rest are indices.
_INDEXING = {
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "gather": (0,),
    "scatter": (0, 2),
}


def unrolled(
    fn: Callable[..., Any], longest_axis: int = LONGEST_AXIS, most_iterations: int | None = None
) -> Callable[..., Any]:
    """`fn`, with each array that has no axis over `longest_axis` held as scalars.

    With `most_iterations`, each `repeat` is written out that many times. The result is then a pair,
    whose second part says whether any needed more.
    """
    if not is_on("unrolling"):
        return fn

    def scalar_fn(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        unroller = _Unroller(longest_axis, most_iterations)
        inputs = [unroller.graph.source(lambda leaf=leaf: leaf) for leaf in jax.tree.leaves(args)]  # type: ignore[misc]
        results = unroller.call(traced.jaxpr, [*map(unroller.outer, traced.consts), *inputs])
        if most_iterations is not None:
            results, shapes = [*results, unroller.is_short], (shapes, 0)
        nodes = [*map(unroller.whole, results), *unroller.effects]
        values = _emitted(unroller.graph, nodes, {})[: len(results)]
        return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, values))

    return scalar_fn


def _emitted(graph: Graph, nodes: Sequence[int], given: dict[int, Any]) -> list[Any]:
    """Trace the operations that the nodes need, and no others."""
    return in_stages(graph, nodes, given, scalar_call, True)


def _entrywise(fn: Callable[[tuple[int, ...]], int], shape: Sequence[int]) -> np.ndarray:
    return np.array([fn(index) for index in np.ndindex(*shape)], int).reshape(shape)


def _entry(index: tuple[int, ...], array: Any) -> Any:
    return lax.reshape(lax.slice(array, index, [i + 1 for i in index]), ())


def _stack(shape: tuple[int, ...], *entries: Any) -> Any:
    return jnp.stack(entries).reshape(shape)


def _nodes(values: Sequence[Value]) -> list[int]:
    return [int(node) for value in values for node in np.ravel(value)]


def _shaped_like(values: Sequence[Value], nodes: Sequence[int]) -> list[Any]:
    pieces = np.split(np.array(nodes), np.cumsum([np.size(value) for value in values])[:-1])
    return [
        int(piece[0]) if isinstance(value, int) else piece.reshape(value.shape)
        for value, piece in zip(values, pieces, strict=True)
    ]


class _Constant(NamedTuple):
    """An array that is admitted where it is read, since that says whose zeros it holds."""

    array: Any


class _Unroller:
    def __init__(self, longest_axis: int, most_iterations: int | None) -> None:
        self.graph = Graph()
        self.effects: list[int] = []
        self.is_short = np.asarray(self.graph.constant(False, bool))
        self._longest_axis, self._most_iterations = longest_axis, most_iterations

    def _is_small(self, aval: Any) -> bool:
        is_plain = not jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)
        return is_plain and all(0 < length <= self._longest_axis for length in aval.shape)

    def admit(self, array: Any) -> Value:
        """An array from outside. Its entries are constants if it is small and concrete."""
        aval = jax.typeof(array)
        if is_traced(array) or not self._is_small(aval):
            return self.graph.node(lambda: array)
        return self._constants(np.asarray(array), aval.dtype)

    def outer(self, array: Any) -> Value | _Constant:
        is_known = not is_traced(array) and self._is_small(jax.typeof(array))
        return _Constant(array) if is_known else self.admit(array)

    def _constants(self, values: np.ndarray, dtype: Any) -> np.ndarray:
        return _entrywise(lambda index: self.graph.constant(values[index], dtype), values.shape)

    def _split(self, value: Value, shape: tuple[int, ...]) -> np.ndarray:
        if isinstance(value, np.ndarray) or not shape:
            return np.asarray(value)
        return _entrywise(lambda i: self.graph.part(partial(_entry, i), value, i), shape)

    def whole(self, value: Value) -> int:
        if isinstance(value, int) or not value.shape:
            return int(value)
        return self.graph.node(partial(_stack, value.shape), value.flat, ("stack", value.shape))

    def call(self, jaxpr: Jaxpr, operands: Sequence[Value | _Constant]) -> list[Value]:
        return list(map(self._read, walk(jaxpr, operands, self._equation, self.outer, self._scope)))

    def _read(self, value: Value | _Constant) -> Value:
        return self.admit(value.array) if isinstance(value, _Constant) else value

    @contextmanager
    def _scope(self, equation: JaxprEqn) -> Iterator[None]:
        was_exact = self.graph.is_exact
        self.graph.is_exact |= is_of_a_users_function(equation)
        yield
        self.graph.is_exact = was_exact

    def _equation(self, equation: JaxprEqn, given: list[Value | _Constant]) -> Sequence[Value]:
        operands = list(map(self._read, given))
        atoms: list[Any] = [*equation.invars, *equation.outvars]
        if equation.primitive.name == "while" and not (equation.effects or self.graph.is_exact):
            return self._while(operands, **equation.params)
        if not equation.effects and all(self._is_small(atom.aval) for atom in atoms):
            split = [self._split(v, a.aval.shape) for v, a in zip(operands, atoms, strict=False)]
            result = self._by_entries(equation, split)
            if result is not None:
                results = result if equation.primitive.multiple_results else [result]
                return [np.asarray(each) for each in results]
        return self._as_whole_arrays(equation, operands)

    def _as_whole_arrays(self, equation: JaxprEqn, operands: list[Value]) -> list[int]:
        single, places = alone(equation)
        nodes = [self.whole(operands[i]) for i in places]
        results = self.graph.node(partial(jax.core.eval_jaxpr, single, []), nodes)
        if equation.effects:
            self.effects.append(results)
        return self._unpack(results, len(equation.outvars))

    def _unpack(self, results: int, count: int) -> list[int]:
        return [self.graph.node(itemgetter(i), [results], i) for i in range(count)]

    def _by_entries(self, equation: JaxprEqn, operands: list[np.ndarray]) -> Any:
        """The split result, or None where there is no rule."""
        primitive, params = equation.primitive, equation.params
        if primitive is repeat_p:
            loop = self._loop if self._most_iterations is None else self._written_out
            return loop(operands, **params)
        if primitive is together_p:
            nodes = _nodes(operands)
            joined = self.graph.node(lambda *entries: together(list(entries)), nodes)
            return _shaped_like(operands, self._unpack(joined, len(nodes)))
        name = primitive.name
        if name in REARRANGEMENTS:
            return REARRANGEMENTS[name](*operands, **params)
        result: Any = equation.outvars[0].aval if equation.outvars else None
        if is_trigonometric(equation):
            return _entrywise(lambda i: self._trigonometric(name, operands[0][i]), result.shape)
        if not self.graph.is_exact and (newton := iteration_for(equation)):
            mapped = self._map(Operation(newton.name, newton.bind), operands, result.dtype)
            return [mapped] if primitive.multiple_results else mapped
        if acts_on_entries(equation):
            operation = Operation(name, primitive.bind, tuple(params.items()))
            return self._map(operation, operands, result.dtype)
        if name in _REDUCTIONS:
            return self._reduce(_REDUCTIONS[name], operands[0], params["axes"], result.dtype)
        if name == "iota":
            return self._constants(np.indices(result.shape)[params["dimension"]], result.dtype)
        inputs: list[Any] = list(equation.invars)
        if name == "dot_general" and all(atom.aval.dtype == result.dtype for atom in inputs):
            return self._contract(operands, params["dimension_numbers"], result.dtype)
        if name in _INDEXING:
            return self._index(primitive, operands, params)
        if name == "scatter-add":
            return self._scatter_add(operands, result.dtype, params)
        return None

    def _trigonometric(self, name: str, node: int) -> int:
        both = self.graph.apply(Operation("sine_and_cosine", sine_and_cosine), [node], None)
        return self._unpack(both, 2)[name == "cos"]

    def _map(self, operation: Operation, operands: Sequence[np.ndarray], dtype: Any) -> np.ndarray:
        arrays = np.broadcast_arrays(*operands)
        return _entrywise(
            lambda i: self.graph.apply(operation, [array[i] for array in arrays], dtype),
            arrays[0].shape,
        )

    def _reduce(self, operation: Operation, x: np.ndarray, axes: Any, dtype: Any) -> np.ndarray:
        terms = np.moveaxis(x, axes, range(len(axes)))
        terms = terms.reshape(-1, *terms.shape[len(axes) :])
        return reduce(lambda a, b: self._map(operation, [a, b], dtype), terms)

    def _contract(self, operands: list[np.ndarray], dimensions: Any, dtype: Any) -> np.ndarray:
        products = self._map(_MULTIPLY, aligned_for_product(np, operands, dimensions), dtype)
        return self._reduce(_ADD, products, range(len(dimensions[0][0])), dtype)

    def _known_values(self, nodes: np.ndarray) -> np.ndarray | None:
        values: list[Any] = [self.graph.constants.get(node) for node in nodes.flat]
        return None if any(v is None for v in values) else np.reshape(values, nodes.shape)

    def _index(self, primitive: Primitive, operands: list[np.ndarray], params: Any) -> Any:
        """With known indices, the primitive itself can move the node numbers."""
        arguments = [
            x.astype(np.int32) if i in _INDEXING[primitive.name] else self._known_values(x)
            for i, x in enumerate(operands)
        ]
        if any(argument is None for argument in arguments):
            return None
        params = {**params, "fill_value": -1} if "fill_value" in params else params
        if params.get("update_jaxpr") is not None:
            return None
        with jax.core.eval_context():
            moved = np.asarray(primitive.bind(*arguments, **params), int)
        return moved if (moved >= 0).all() else None

    def _scatter_add(self, operands: list[np.ndarray], dtype: Any, params: Any) -> Any:
        target, indices, updates = operands[0], self._known_values(operands[1]), operands[2]
        if indices is None:
            return None
        for node in np.unique(updates):
            with jax.core.eval_context():
                hits = lax.scatter_add(
                    np.zeros(target.shape, np.int32),
                    indices,
                    (updates == node).astype(np.int32),
                    params["dimension_numbers"],
                    mode=params["mode"],
                )
            times = self._constants(np.asarray(hits), dtype)
            added = self._map(_MULTIPLY, [times, np.asarray(node)], dtype)
            target = np.where(np.asarray(hits), self._map(_ADD, [target, added], dtype), target)
        return target

    def _written_out(self, operands: list[np.ndarray], jaxpr: Jaxpr, **_: Any) -> Any:
        """A fixed number of iterations, of which those beyond the count change nothing."""
        count, constants = operands[0], operands[1 : -len(jaxpr.outvars)]
        state, k = operands[-len(jaxpr.outvars) :], 0
        while True:
            index = np.asarray(self.graph.constant(k, np.int32))
            is_due = self._map(_BELOW, [index, count], np.bool_)
            if k == self._most_iterations:
                self.is_short = self._map(
                    _REDUCTIONS["reduce_or"], [self.is_short, is_due], np.bool_
                )
                return state
            results, k = self.call(jaxpr, [*constants, index, *state]), k + 1
            state = [
                self._map(_SELECT, [is_due, old, self._split(new, old.shape)], None)
                for old, new in zip(state, results, strict=True)
            ]

    def _loop(
        self, operands: list[np.ndarray], jaxpr: Jaxpr, checkpoints: Any, tangents: int, **_: Any
    ) -> Any:
        """Carry one scalar for each set of entries that stay equal, and none for constants."""
        if tangents:
            return None
        graph = self.graph
        count, constants = operands[0], operands[1 : -len(jaxpr.outvars)]
        state = operands[-len(jaxpr.outvars) :]
        start, as_state = _nodes(state), partial(_shaped_like, state)

        # Entries share a history while they have been equal in every iteration so far.
        histories: list[tuple[int, ...]] = [(node,) for node in start]
        while True:
            k = graph.source()
            varying = [h for h in histories if len(set(h)) > 1 or h[0] not in graph.constants]
            slots = {history: graph.source() for history in dict.fromkeys(varying)}
            before = [slots.get(history, history[0]) for history in histories]
            results = self.call(jaxpr, [*constants, np.asarray(k), *as_state(before)])
            after = _nodes(list(map(self._split, results, (leaf.shape for leaf in state))))
            successors = dict(zip(before, after, strict=True))
            if all(
                successors[old] == new and (old > k or old == new)
                for old, new in zip(before, after, strict=True)
            ):
                break
            histories = [(*history, node) for history, node in zip(histories, after, strict=True)]

        carried = list(slots.values())
        updated = [successors[slot] for slot in carried]
        outside = [node for node in graph.ancestors(updated, lambda node: node < k) if node < k]

        def run(iterations: Any, *values: Any) -> list[Any]:
            given = dict(zip(outside, values, strict=False))

            def body(index: Any, scalars: list[Any]) -> list[Any]:
                current = dict(zip(carried, scalars, strict=True))
                return _emitted(graph, updated, {**given, k: index, **current})

            return repeat(body, iterations, list(values[len(outside) :]), checkpoints)

        loop = graph.node(run, [int(count), *outside, *(history[0] for history in slots)])
        graph.loops.add(loop)
        final = dict(zip(carried, self._unpack(loop, len(carried)), strict=True))
        return as_state([final.get(node, node) for node in before])

    def _while(
        self,
        operands: list[Value],
        cond_jaxpr: ClosedJaxpr,
        cond_nconsts: int,
        body_jaxpr: ClosedJaxpr,
        body_nconsts: int,
    ) -> list[Value]:
        """Each turn is one pass, in which a member of a batch whose loop has ended stands still."""
        graph, boundary = self.graph, cond_nconsts + body_nconsts

        def held(values: Sequence[Value]) -> list[Value]:
            avals: list[Any] = body_jaxpr.out_avals
            return [
                self._split(value, aval.shape) if self._is_small(aval) else self.whole(value)
                for value, aval in zip(values, avals, strict=True)
            ]

        def called(program: ClosedJaxpr, constants: list[Value], state: list[Value]) -> list[Value]:
            return self.call(program.jaxpr, [*map(self.outer, program.consts), *constants, *state])

        def with_test(state: list[Value]) -> list[int]:
            return _nodes([*called(cond_jaxpr, operands[:cond_nconsts], state), *state])

        start = held(operands[boundary:])
        first, slots = with_test(start), [graph.source() for _ in range(len(_nodes(start)) + 1)]
        # A loop inside this one could not report that it needed more turns.
        most_iterations, self._most_iterations = self._most_iterations, None
        state = called(body_jaxpr, operands[cond_nconsts:boundary], _shaped_like(start, slots[1:]))
        after, self._most_iterations = with_test(held(state)), most_iterations
        after = [
            graph.apply(_SELECT, [slots[0], *pair], None) for pair in zip(slots, after, strict=True)
        ]
        outside = [each for each in graph.ancestors(after, slots[0].__gt__) if each < slots[0]]

        def run(*values: Any) -> list[Any]:
            given = dict(zip(outside, values, strict=False))

            def turn(old: list[Any]) -> list[Any]:
                return _emitted(graph, after, {**given, **dict(zip(slots, old, strict=True))})

            carry = list(values[len(outside) :])
            return lax.while_loop(lambda carry: largest_in_batch(carry[0]), turn, carry)[1:]

        loop = graph.node(run, [*outside, *first])
        graph.loops.add(loop)
        return _shaped_like(start, self._unpack(loop, len(slots) - 1))
