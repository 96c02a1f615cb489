"""`scheme=None`: search for the cheapest step that the pilot accepts, and run the job with it."""

from dataclasses import replace
from functools import partial
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._jax.branches import eagerly, switch
from jaxll._jax.dependence import is_traced
from jaxll._model.inputs import PyTree, compiled
from jaxll._model.lamperti import bind
from jaxll._model.sde import SDE
from jaxll._paths.driver import MOST_UNCOMPENSATED_STEPS
from jaxll._paths.job import Division, Job, example_state
from jaxll._paths.pilot import Model, Verdict, judge
from jaxll._paths.platforms import on_its_platform
from jaxll._schemes.choice import HEUN, MOMENT, SCHEMES, SHARED, Options, options_for

_CHEAP = (HEUN, SHARED)
_MOST_SUBSTEPS, _MOST_STEPS_IN_ALL = 2**12, 2**29
# `SharedLL` takes longer to compile and to set up, so it is tried only for a clear gain.
_HANDICAPS = np.array([1.0, 3.0])


class Choice(NamedTuple):
    scheme: Any
    """Its place in `SCHEMES`."""
    substeps: Any = 1
    limits: Any = None


class _Search(NamedTuple):
    best: Choice
    cost: Any
    untried: Any
    """For each cheap scheme, the fewest substeps that have not been ruled out."""


@compiled
def _options(args: PyTree, sde: SDE, x0: PyTree, device: Any) -> Options:
    return options_for(bind(sde, example_state(x0), args), device)


def options_of(args: PyTree, job: Job) -> Options:
    return _options(args, job.sde, job.x0, job.device)


class Chooser:
    """The choice for a job's model and grid. It reads neither the key nor the number of paths."""

    def __init__(self, args: PyTree, job: Job) -> None:
        grid = replace(job.grid, save_at=None, save_offsets=None, saves_every_time=False)
        self._args, self._job, self._model = args, job, Model(job.sde, job.x0, grid)
        self.options = options_of(args, job)
        self._costs = np.array([self.options.costs[i] for i in _CHEAP])
        self._most = min(_MOST_SUBSTEPS, _MOST_STEPS_IN_ALL // int(grid.steps))

    def choose(self) -> Choice:
        """On the host if the model has values, and otherwise as part of the traced program."""
        if self.options.exact is not None:
            return Choice(self.options.exact)
        limits = np.zeros(self.options.d, self._model.grid.t0.dtype)
        untried = np.ones(len(_CHEAP), np.int32)
        search = _Search(Choice(MOMENT, 1, limits), self.options.costs[MOMENT], untried)
        if self.options.axes:
            return self._choose_in_program(search)
        while self._is_open(search, np):
            i = int(np.argmin(self._bids(search, np)))
            verdict = eagerly(judge, self._args, self._model, SCHEMES[i], search.untried[i])
            if is_traced(verdict):
                return self._choose_in_program(search)
            search = self._after(search, i, jax.device_get(verdict), np)
        return search.best

    def _choose_in_program(self, search: _Search) -> Choice:
        tried = [i for i in _CHEAP if self._costs[i] < inf]

        def attempt(search: _Search) -> _Search:
            i = jnp.argmin(self._bids(search, jnp)).astype(jnp.int32)
            trials = [
                partial(judge, self._args, self._model, SCHEMES[j], search.untried[j])
                for j in tried
            ]
            return self._after(search, i, self._agreed(switch(i, trials)), jnp)

        (scheme, substeps, limits), cost, untried = search
        best = Choice(jnp.int32(scheme), jnp.int32(substeps), limits)
        search = _Search(best, jnp.asarray(cost, float), untried)
        best = lax.while_loop(partial(self._is_open, xp=jnp), attempt, search).best
        return jax.tree.map(lax.stop_gradient, best)

    def _agreed(self, verdict: Verdict) -> Verdict:
        """Members that communicate take the most substeps that any of them needs."""
        if not (axes := self.options.axes):
            return verdict
        substeps, limits = lax.pmax(verdict, axes)
        return Verdict(jnp.where(lax.pmin(verdict.substeps, axes) > 0, substeps, 0), limits)

    def _bids(self, search: _Search, xp: Any) -> Any:
        """For each cheap scheme, the least that it could yet cost, or infinity if it cannot win."""
        costs = search.untried.astype(float) * self._costs
        has_cheap = search.best.scheme != MOMENT
        can_win = (xp.where(has_cheap, _HANDICAPS, 1) * costs < search.cost) & (
            search.untried <= self._most
        )
        return xp.where(can_win, _HANDICAPS * costs, inf)

    def _is_open(self, search: _Search, xp: Any) -> Any:
        return self._bids(search, xp).min() < inf

    def _after(self, search: _Search, i: Any, verdict: Verdict, xp: Any) -> _Search:
        cost = verdict.substeps.astype(float) * xp.asarray(self._costs)[i]
        has_passed = verdict.substeps > 0
        is_best = has_passed & (cost < search.cost)
        best, cost = jax.tree.map(
            partial(xp.where, is_best), (Choice(i, *verdict), cost), (search.best, search.cost)
        )
        # A trial of k has also ruled on every count up to 2k.
        following = xp.where(has_passed, verdict.substeps, 2 * search.untried + 1)
        return _Search(
            best, cost, xp.where(np.arange(2) == i, following, search.untried).astype(np.int32)
        )

    def job_for(self, scheme: int, choice: Choice) -> Job:
        if scheme == MOMENT or choice.limits is None:
            return replace(self._job, scheme=SCHEMES[scheme], expects_stiffness=True)
        substeps = choice.substeps
        if is_traced(substeps):
            # Under `vmap`, a member that chose otherwise must not keep this branch waiting.
            substeps, is_long = jnp.where(choice.scheme == scheme, substeps, 1), True
        else:
            is_long = int(substeps) * int(self._job.grid.steps) > MOST_UNCOMPENSATED_STEPS
            substeps = np.asarray(substeps, np.int32)
        is_long &= self._job.grid.t0.dtype == np.float32
        division = Division(substeps, choice.limits, is_long)
        return replace(self._job, scheme=SCHEMES[scheme], division=division)


def run_chosen(
    compiled_program: compiled, args: PyTree, job: Job, *rest: Any
) -> tuple[Any, Array | np.ndarray | None]:
    """The program's result; and, if the job leaves its scheme open, the scheme and substeps."""

    def program(job: Job) -> Any:
        return on_its_platform(compiled_program, args, job, *rest)

    if job.scheme is not None:
        return program(job), None
    chooser = Chooser(args, job)
    choice = chooser.choose()
    if not is_traced(choice):
        result = program(chooser.job_for(int(choice.scheme), choice))
        return result, np.array(choice[:2], np.int32)

    possible = [i for i, cost in enumerate(chooser.options.costs) if cost < inf]
    jobs = [chooser.job_for(i, choice) for i in possible]
    if MOMENT not in possible:
        jobs[0] = replace(jobs[0], is_refused=choice.scheme == MOMENT)
    branch = jnp.argmax(jnp.asarray(possible) == choice.scheme)
    return switch(branch, [partial(program, each) for each in jobs]), jnp.stack(choice[:2])
