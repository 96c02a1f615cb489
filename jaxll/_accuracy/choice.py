"""`scheme=None`: the cheapest step that is about as accurate as `MomentLL`.

The search is best first. Of the other schemes, the pilot next tries whichever could still cost the
least, with the fewest substeps that have not been ruled out. It ends when none could beat the best
so far, which is `MomentLL` at the start.
"""

from dataclasses import replace
from functools import partial
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxll._accuracy.candidates import (
    HEUN,
    MATRIX_FREE,
    MOMENT,
    SCHEMES,
    Candidates,
    candidates_for,
)
from jaxll._accuracy.pilot import pilot_for
from jaxll._accuracy.trial import Model, Verdict
from jaxll._jax.branches import eagerly, one_at_a_time, switch
from jaxll._jax.dependence import is_traced, numpy_for
from jaxll._model.inputs import compiled
from jaxll._paths.job import Method
from jaxll._paths.plan import Planner
from jaxll._schemes.base import Scheme

_MOST_SUBSTEPS, _MOST_STEPS_IN_ALL = 2**12, 2**29
# The others take longer than Heun's method to compile, so they are tried only for a clear gain.
_HANDICAPS = np.where(np.arange(len(SCHEMES)) == HEUN, 1.0, 3.0)
# A traced choice compiles every candidate. Up to this size the matrix-free one would not repay it.
_LARGEST_TRACED_WITHOUT_MATRIX_FREE = 16


class Choice(NamedTuple):
    scheme: Any
    """Its place in `SCHEMES`."""
    substeps: Any = 1
    limits: Any = None

    def method(self, scheme: int) -> Method:
        """For the branch of the program that takes this scheme."""
        if scheme == MOMENT or self.limits is None:
            return Method(SCHEMES[scheme], is_stiff=True)
        # Under `vmap`, a member that chose otherwise must not keep this branch waiting.
        substeps = numpy_for(self).where(self.scheme == scheme, self.substeps, 1).astype(np.int32)
        return Method(SCHEMES[scheme], substeps, self.limits)


class _Search(NamedTuple):
    best: Choice
    cost: Any
    untried: Any
    """For each scheme, the fewest substeps that have not been ruled out."""


def run_chosen(planner: Planner, scheme: Scheme | None) -> tuple[Any, Any]:
    """The program's result; and, unless a scheme is given, the one chosen and its substeps."""
    if scheme is not None:
        return planner.run(Method(scheme)), None
    candidates = candidates_for(planner.args, planner.job)
    exact = candidates.exact
    choice = _Chooser(planner, candidates).on_the_host() if exact is None else Choice(exact)
    if choice is not None:
        return planner.run(choice.method(int(choice.scheme))), np.array(choice[:2], np.int32)

    if candidates.d <= _LARGEST_TRACED_WITHOUT_MATRIX_FREE:
        candidates = candidates._replace(costs=(*candidates.costs[:MATRIX_FREE], inf))
    choice = _Chooser(planner, candidates).in_the_program()
    methods = list(map(choice.method, candidates.possible))
    if MOMENT not in candidates.possible:
        methods[0] = replace(methods[0], is_refused=choice.scheme == MOMENT)
    branch = jnp.argmax(jnp.asarray(candidates.possible) == choice.scheme)
    return switch(branch, [partial(planner.run, each) for each in methods]), jnp.stack(choice[:2])


class _Chooser:
    """It reads the model and the grid, and neither the key nor the number of paths."""

    def __init__(self, planner: Planner, candidates: Candidates) -> None:
        self._planner, self._candidates, job = planner, candidates, planner.job
        self._costs = np.where(np.arange(len(SCHEMES)) == MOMENT, inf, candidates.costs)
        self._most = min(_MOST_SUBSTEPS, _MOST_STEPS_IN_ALL // int(job.grid.steps))
        grid = job.with_steps(job.grid.steps).grid if job.grid.ts is None else job.grid
        grid = replace(grid, save_at=None, save_offsets=None, saves_every_time=False)
        self._inputs = planner.args, Model(job.sde, job.x0, grid)
        limits, untried = np.zeros(candidates.d, grid.t0.dtype), np.ones(len(SCHEMES), np.int32)
        best = Choice(np.int32(MOMENT), np.int32(1), limits)
        self._start = _Search(best, candidates.costs[MOMENT], untried)

    def on_the_host(self) -> Choice | None:
        """None if the model has no values yet."""
        if self._candidates.axes or is_traced(self._inputs):
            return None
        (_, _, limits), _, untried = search = self._start
        if self._pilot(1).is_new(*self._inputs, SCHEMES[HEUN], untried[HEUN]):
            # Most models take Heun's method, whose program can compile while the pilot's does.
            self._planner.start_compiling(Choice(HEUN, 1, limits).method(HEUN))
        while self._is_open(search):
            i = int(np.argmin(self._least_costs(search)))
            verdict = eagerly(
                self._pilot(int(search.untried[i])), *self._inputs, SCHEMES[i], search.untried[i]
            )
            if is_traced(verdict):
                return None
            search = self._after(search, i, jax.device_get(verdict))
        return search.best

    def _pilot(self, substeps: int) -> compiled:
        return pilot_for(int(self._planner.job.grid.steps), substeps, self._candidates.d)

    def in_the_program(self) -> Choice:
        tried, judge = np.flatnonzero(self._costs < inf), self._pilot(self._most)

        def attempt(search: _Search) -> _Search:
            i = jnp.argmin(self._least_costs(search)).astype(jnp.int32)
            trials = [partial(judge, *self._inputs, SCHEMES[j], search.untried[j]) for j in tried]
            return self._after(search, i, self._agreed(lax.switch(jnp.argmax(tried == i), trials)))

        search = self._start._replace(cost=jnp.asarray(self._start.cost, float))
        return one_at_a_time(lambda: lax.while_loop(self._is_open, attempt, search).best)

    def _agreed(self, verdict: Verdict) -> Verdict:
        """Members that communicate take the most substeps that any of them needs."""
        if not (axes := self._candidates.axes):
            return verdict
        substeps, *rest = lax.pmax(verdict, axes)
        return Verdict(jnp.where(lax.pmin(verdict.substeps, axes) > 0, substeps, 0), *rest)

    def _least_costs(self, search: _Search) -> Any:
        """For each scheme, the least that it could yet cost, or infinity if it cannot win."""
        xp, costs = numpy_for(search), search.untried.astype(float) * self._costs
        handicaps = xp.where(search.best.scheme != MOMENT, _HANDICAPS, 1)
        can_win = (handicaps * costs < search.cost) & (search.untried <= self._most)
        return xp.where(can_win, _HANDICAPS * costs, inf)

    def _is_open(self, search: _Search) -> Any:
        return self._least_costs(search).min() < inf

    def _after(self, search: _Search, i: Any, verdict: Verdict) -> _Search:
        xp, has_passed = numpy_for(verdict), verdict.substeps > 0
        cost = verdict.substeps.astype(float) * xp.asarray(self._costs)[i] * verdict.work
        keep = partial(xp.where, has_passed & (cost < search.cost))
        best, cost = jax.tree.map(keep, (Choice(i, *verdict[:2]), cost), (search.best, search.cost))
        # A scheme that has passed is not tried again. A failed trial of k rules out up to 2k.
        following = xp.where(has_passed, self._most + 1, 2 * search.untried + 1)
        untried = xp.where(np.arange(len(SCHEMES)) == i, following, search.untried)
        return _Search(best, cost, untried.astype(np.int32))
