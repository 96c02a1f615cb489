"""Where a long program of scalars is cut into stages, each of which is one loop over the paths.

XLA splits a loop of over 2,000 operations into functions, and joins those again only up to twice
that. Beyond, each calls the others afresh, and a step can take hours. It also breaks up a loop in
which one value reaches more than 15 results. So a stage ends where few values are still needed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxll._compiler.cpu.graph import Graph

# A stage's derivative is about two and a half times as long as it is.
_SHORT, _LONGEST = 1000, 2600
_FEW_VALUES = 20


def in_stages(
    graph: Graph,
    nodes: Sequence[int],
    given: dict[int, Any],
    run: Callable[[Callable[[], list[Any]]], list[Any]],
    may_be_differentiated: bool,
) -> list[Any]:
    """Trace what the nodes need, and nothing else. `run(fn)` makes a stage of `fn()`."""
    values, order = dict(given), graph.ancestors(nodes, given.__contains__)
    order = [node for node in order if node not in given]
    graph.evaluate([n for n in order if not (graph.is_work(n) or graph.is_scalar(n))], values)
    order = [node for node in order if node not in values and graph.is_work(node)]
    last_use = {each: i for i, node in enumerate(order) for each in graph.operands(node)}
    last_use.update(dict.fromkeys(nodes, len(order)))
    ends = _ends(graph, order, last_use, _SHORT if may_be_differentiated else _LONGEST)
    for start, end in zip([0, *ends], ends, strict=False):
        live = [node for node in order[start:end] if last_use[node] >= end]
        if any(map(graph.size, order[start:end])):
            found = run(lambda live=live: graph.evaluate(live, dict(values)))  # type: ignore[misc]
            values.update(zip(live, found, strict=True))
        graph.evaluate(live, values)
    return graph.evaluate(nodes, values)


def _ends(graph: Graph, order: list[int], last_use: dict[int, int], short: int) -> list[int]:
    """A loop of the program's own is a stage by itself, with the nodes that unpack its results."""
    changes = np.zeros(len(order) + 2, int)
    for i, node in enumerate(order):
        changes[[i + 1, last_use[node] + 1]] += 1, -1
    live, work = np.cumsum(changes), np.cumsum([0, *map(graph.size, order)])
    in_loop = [not graph.loops.isdisjoint((node, *graph.operands(node))) for node in order]
    ends = [0]
    for end in [*(np.flatnonzero(np.diff(in_loop)) + 1), len(order)]:
        while (left := work[end] - work[ends[-1]]) > short:
            cut = _narrowest(live, work, ends[-1], short // 3, min(short, left - short // 3))
            if live[cut] > _FEW_VALUES:
                if left <= _LONGEST:
                    break
                cut = _narrowest(live, work, ends[-1], _LONGEST // 5, _LONGEST * 2 // 3)
            ends.append(cut)
        ends.append(int(end))
    return ends[1:]


def _narrowest(live: np.ndarray, work: np.ndarray, start: int, least: int, most: int) -> int:
    """The last place with the fewest values, after between so much work and so much."""
    first, last = np.searchsorted(work, work[start] + np.array([least, most]))
    return int(last - np.argmin(live[first : last + 1][::-1]))
