"""`scheme=None`: the cheapest scheme and substeps that resolve the model where the paths go.

The schemes are tried from the cheapest. Each may take as many substeps as would still make it
cheaper than the best so far. If none that is affordable will do, the most accurate is taken.
"""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._accuracy.pilot import (
    TOLERANCE,
    Explored,
    Verdict,
    for_the_pilot,
    plan_for,
    trial,
    unexplored,
)
from jaxll._base.tracers import PyTree, is_traced, numpy_for
from jaxll._compiler.branches import eagerly, held_constant, when
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._execution.job import Job, example_state
from jaxll._linalg.factor import LARGEST_UNPIVOTED
from jaxll._model.lamperti import bind
from jaxll._model.sde import SDE
from jaxll._paths.driver import Method
from jaxll._schemes.candidates import (
    HEUN,
    MATRIX_FREE,
    MOMENT,
    SCHEMES,
    SHARED,
    Candidates,
    candidates_of,
)

# The most that a step of the grid may cost, in steps of Heun's method. A large state may cost as
# much as `MomentLL`, up to the second; and a run of few steps may cost the third in all.
_BUDGET, _BUDGET_IF_LARGE, _BUDGET_IN_ALL = 128, 4096, 4096
# Heun's method is first tried as far as its pilot stays brief, or with this many substeps.
_FEW = 16
_MOST_STEPS_IN_ALL = 2**29
# These two take long to compile, so they are tried only for a clear gain.
_HANDICAPS = {SHARED: 4, MATRIX_FREE: 8}
# A traced choice compiles every candidate. Up to these sizes, those two would not repay it.
_LARGEST_TRACED_WITHOUT = {SHARED: LARGEST_UNPIVOTED, MATRIX_FREE: 16}
# A trial that updates no more numbers than this would not repay the time to optimise it.
_BRIEF, _BRIEF_IF_HANDICAPPED = 2**21, 2**25

_briefly, _at_length = compiled(trial, Effort.LEAST), compiled(trial, Effort.LESS)


class Choice(NamedTuple):
    scheme: Any
    """Its place in `SCHEMES`."""
    verdict: Verdict

    def method(self, scheme: int) -> Method:
        """For the branch of the program that takes this scheme."""
        # Under `vmap`, a member that chose otherwise must not keep this branch waiting.
        own = numpy_for(self).where(self.scheme == scheme, self.verdict.substeps, 1)
        limits = None if scheme == MOMENT else self.verdict.limits
        return Method(SCHEMES[scheme], own.astype(np.int32), limits, speculates=False)


def candidates_for(args: PyTree, job: Job) -> Candidates:
    return _candidates.static_result(args, job.sde, job.x0, job.device)


@compiled
def _candidates(args: PyTree, sde: SDE, x0: PyTree, device: Any) -> Candidates:
    return candidates_of(bind(sde, example_state(x0), args), device)


class Chooser:
    """It reads the model and the grid, and neither the key nor the number of paths."""

    def __init__(
        self, args: PyTree, job: Job, candidates: Candidates, in_all: int = _BUDGET_IN_ALL
    ) -> None:
        d, costs, steps = candidates.d, candidates.costs, int(job.grid.steps)
        self._candidates, self._costs, plan = candidates, costs, plan_for(job, d)
        self._inputs, self._numbers = (args, for_the_pilot(job), plan), steps * plan.size * d
        budget = max(_BUDGET, min(costs[MOMENT], _BUDGET_IF_LARGE), in_all / steps)
        self._budget = min(budget, max(_MOST_STEPS_IN_ALL / steps, 1))
        # If every trial fails, the steadiest scheme runs, and reports why.
        last = MOMENT if costs[MOMENT] < inf else candidates.possible[-1]
        dtype = job.grid.t0.dtype
        self._start = (
            Choice(np.int32(last), Verdict.failure(1, d, dtype)),
            unexplored(plan, d, dtype),
        )

    def _order(self, possible: list[int], starts_briefly: bool) -> list[tuple[int, float]]:
        """The schemes to try, each with a limit on its substeps."""
        few = max(_FEW, _BRIEF // self._numbers) if starts_briefly else inf
        again = [(HEUN, inf)] if few < self._budget else []
        order = (HEUN, few), (SHARED, inf), (MATRIX_FREE, inf), *again, (MOMENT, inf)
        return [(i, limit) for i, limit in order if i in possible]

    def on_the_host(
        self, meanwhile: Callable[[Method], None] = lambda _: None, unrivalled: float = 0
    ) -> Choice | None:
        """None if the model has no values yet. A cost up to `unrivalled` ends the search.

        Before it compiles the pilot of a scheme that is likely to win, it calls `meanwhile`.
        """
        if self._candidates.axes or is_traced(self._inputs):
            return None
        best, explored = self._start
        for place, (i, limit) in enumerate(self._order(self._candidates.possible, True)):
            most = self._most(best, i, limit)
            if most < 1 or (best.scheme == i and best.verdict.error <= TOLERANCE):
                continue
            explores = i != MOMENT and not explored.is_sound
            work = self._costs[i] * (int(most) * self._numbers if explores else 2**14)
            is_brief = work <= (_BRIEF_IF_HANDICAPPED if i in _HANDICAPS else _BRIEF)
            program = _briefly if is_brief else _at_length
            # Heun's second trial can then use the program of its first.
            inputs = *self._inputs, SCHEMES[i], most, explored, explores or i == HEUN
            is_likely = place == 0 or (i == MATRIX_FREE and best.verdict.error > TOLERANCE)
            if is_likely and program.is_new(*inputs):
                meanwhile(best.method(i))
            if is_traced(found := eagerly(program.remembered, *inputs)):
                return None
            verdict, explored = jax.device_get(found)
            best = self._better(best, Choice(np.int32(i), verdict))
            if best.verdict.error <= TOLERANCE and self._cost(best) <= unrivalled:
                break
        return best

    def in_the_program(self) -> tuple[Choice, list[int]]:
        """With the schemes that it may be."""
        d = self._candidates.d
        possible = [i for i in self._candidates.possible if d > _LARGEST_TRACED_WITHOUT.get(i, 0)]

        def attempt(i: int, limit: Array, best: Choice, explored: Explored) -> Any:
            def tried() -> Any:
                verdict, found = _at_length(*self._inputs, SCHEMES[i], most, explored, i != MOMENT)
                return self._better(best, Choice(jnp.int32(i), verdict)), found

            return when((most := self._most(best, i, limit)) > 0, tried, (best, explored))

        def turn(carry: Any, entry: Any) -> Any:
            branches = [partial(attempt, i) for i in possible]
            return lax.switch(entry[0], branches, entry[1], *carry), None

        schemes, limits = zip(*self._order(possible, SHARED in possible), strict=True)
        entries = np.searchsorted(possible, schemes), np.array(limits)
        return held_constant(lambda: lax.scan(turn, self._start, entries)[0][0]), possible

    def _cost(self, choice: Choice) -> Any:
        costs = numpy_for(choice).asarray(self._costs)
        return choice.verdict.substeps * choice.verdict.work * costs[choice.scheme]

    def _most(self, best: Choice, i: int, limit: Any) -> Any:
        """The substeps that scheme i may take."""
        xp, to_beat = numpy_for((best, limit)), self._cost(best) / _HANDICAPS.get(i, 1)
        budget = xp.where(best.verdict.error <= TOLERANCE, to_beat - 0.5, self._budget)
        return xp.minimum(budget / self._costs[i], limit).astype(np.int32)

    def _better(self, old: Choice, new: Choice) -> Choice:
        errors = [numpy_for(new).maximum(each.verdict.error, TOLERANCE) for each in (old, new)]
        is_cheaper = (errors[1] <= errors[0]) & (self._cost(new) < self._cost(old))
        will_do = (new.verdict.error <= TOLERANCE) & (old.verdict.error > TOLERANCE)
        wins = is_cheaper | will_do | (errors[1] < errors[0] / 2)
        wins &= (new.verdict.substeps > 0) & (new.verdict.work < inf)
        return jax.tree.map(partial(numpy_for((old, new)).where, wins), new, old)
