"""A program of scalars, rewritten so that XLA keeps it in one loop over the paths on a CPU.

XLA ends a loop at each costly operation, such as a root, and repeats in the next one all the cheap
work that they share. So a costly operation with much work before it becomes sums and products.
"""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxll._compiler.cpu.elementary import from_products
from jaxll._compiler.cpu.graph import Graph, Operation, acts_on_entries
from jaxll._compiler.cpu.stages import in_stages
from jaxll._compiler.cpu.together import together
from jaxll._compiler.interpreter import bound, interpret

# Repeating fewer operations than this costs less than a replacement does.
_LEAST_WORK = 64
# A shorter program gains more from what XLA can fold into it.
LONG = 256


def fused(program: ClosedJaxpr, varying: Sequence[bool], *inputs: Any) -> list[Any]:
    """The program's results. The flagged inputs differ from path to path."""
    rewriter = _Rewriter(graph := Graph())
    sources = [graph.source() if flag else graph.node(None) for flag in varying]
    nodes = rewriter.call(program, sources)
    if sum(map(graph.size, range(len(graph)))) > LONG:
        # What a derivative recomputes, XLA would share with the forward pass in many small loops.
        inputs = lax.optimization_barrier(inputs)
    given = dict(zip(sources, inputs, strict=True))
    results = in_stages(graph, nodes, given, lambda fn: together(fn()), False)
    return list(map(jnp.asarray, results))


class _Rewriter:
    def __init__(self, graph: Graph) -> None:
        self._graph, graph.is_exact = graph, True
        self._choices: dict[int, list[int]] = {}
        """The operands of each selection among constants."""
        self._comparisons: dict[tuple[int, int], tuple[int, int]] = {}
        """For x and an extreme of x and y, the (a, b) such that those are equal if a ≥ b."""

    def call(self, program: ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
        return interpret(program, inputs, self._equation, self._constant)

    def _constant(self, value: Any) -> int:
        if isinstance(value, np.ndarray) and not value.ndim:
            return self._graph.constant(value, value.dtype)
        return self._graph.node(lambda: value)

    def _equation(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        graph, name, params = self._graph, equation.primitive.name, equation.params
        if name == "custom_jvp_call":
            return self.call(params["call_jaxpr"], operands)
        results: list[Any] = [var.aval for var in equation.outvars]
        if not (acts_on_entries(equation) and results[0].shape == ()):
            whole = graph.node(lambda *values: bound(equation, values), operands)
            return [graph.node(itemgetter(i), [whole]) for i in range(len(results))]
        if name == "div" and operands[1] in self._choices:
            return [self._over_a_choice(operands[0], operands[1], results[0].dtype)]
        if name == "eq" and (pair := self._comparisons.get((operands[0], operands[1]))):
            # A maximum's derivative asks this, and XLA may round two copies of x differently.
            return [graph.apply(Operation("ge", lax.ge), list(pair), np.bool_)]
        operation = Operation(name, equation.primitive.bind, tuple(params.items()))
        # XLA makes a product of a division by a constant.
        fn = None if operands[-1] in graph.constants else from_products(equation)
        if fn and self._follows_much_work(operands):
            operation = Operation(name, lambda *values, **_: fn(*values), operation.params)
        node = graph.apply(operation, operands, results[0].dtype)
        if name == "select_n" and all(each in graph.constants for each in operands[1:]):
            self._choices[node] = operands
        if name in ("max", "min") and results[0].dtype.kind == "f":
            for x, y in (operands, operands[::-1]):
                self._comparisons[x, node] = (x, y) if name == "max" else (y, x)
        return [node]

    def _over_a_choice(self, a: int, b: int, dtype: Any) -> int:
        """As a product. The derivative of each maximum divides by either 1 or 2."""
        graph, (which, *cases) = self._graph, self._choices[b]
        with np.errstate(all="ignore"):
            cases = [graph.constant(1 / graph.constants[each], dtype) for each in cases]
        inverse = graph.apply(Operation("select_n", lax.select_n), [which, *cases], dtype)
        return graph.apply(Operation("mul", lax.mul), [a, inverse], dtype)

    def _follows_much_work(self, nodes: list[int]) -> bool:
        graph, seen, pending, total = self._graph, set(nodes), list(set(nodes)), 0
        while pending and total < _LEAST_WORK:
            if size := graph.size(node := pending.pop()):
                fresh = set(graph.operands(node)) - seen
                seen, total = seen | fresh, total + size
                pending += fresh
        return total >= _LEAST_WORK
