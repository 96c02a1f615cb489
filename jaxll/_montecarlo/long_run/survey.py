"""How long a model takes to forget its start, and where else its chains might have settled.

Many short chains with dispersed starts show what one long chain cannot. Margossian and others
(2024), "Nested R̂: assessing the convergence of Markov chain Monte Carlo when running many short
chains".

The chains run over spans that grow fourfold, until a span is many times the settling time. Then
they are dispersed and run again, and those that end apart from the rest become other starts.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxll._base.faults import MOST_JUMPS, Fault, explain
from jaxll._base.tracers import PyTree
from jaxll._execution.job import Job
from jaxll._montecarlo.failures import count_of, faults_in, warn_of_failures
from jaxll._montecarlo.long_run.chains import CHAINS, FEWEST_STEPS, LATE, SHARES, Visits, visits
from jaxll._montecarlo.long_run.form import (
    Watched,
    as_users_state,
    periodic_components,
    rate_at_the_start,
)
from jaxll._montecarlo.long_run.settling import first_settled, living
from jaxll._montecarlo.long_run.starts import ENOUGH_CHAINS, Starts, dispersed, starts_from
from jaxll._montecarlo.multilevel.estimator import Estimator
from jaxll._montecarlo.multilevel.levels import LimitReached, OutOfBudget
from jaxll._schemes.candidates import HEUN, SCHEMES

_DRIFTS = (
    "the chains' law was still changing at t = {span:.3g}. The model may drift off, or spread for "
    "ever; or it settles too slowly for its fastest rate. Check that its long run exists, and "
    "start it near that; or ask about a finite `t1`, of `estimate` or `rare_event`"
)
_WELLS = (
    "the answer depends on where the chains start, and by t = {span:.3g} they had not mixed. The "
    "model has separate wells, a very slow mode, or a pull that fades far out: one chain stayed "
    "near {place}. To leave that state out, shut the chains in with `Reflect`; if it cannot be "
    "reached, give `lower` or `upper`"
)
_UNFINISHED = (
    "The chains' law was still changing at t = {span:.3g}, so the model may drift off. If it only "
    "settles slowly, raise `max_seconds` or `max_work`"
)
_FAILS = "chains failed by t = {span:.3g}, so the model may drift off: {cause}"
UNRESOLVED = (
    "no affordable steps resolve the model up to t = {span:.3g}, which it needs to settle. Soften "
    "its stiffest term"
)
# The chains run this many times as long as they take to settle.
_SPANS = 16
# In steps of Heun's method, and in jumps, for one chain.
_MOST_STEPS, _MOST_STEPS_AT_FIRST, _MOST_JUMPS = 2**19, 2**12, 2**18
# A step of any other scheme costs at least about this many of those.
_DEARER = 4
_MOST_ROUNDS, _ROUNDS_AT_REST, _MOST_DOUBLINGS, _MOST_EXTENSIONS = 24, 6, 16, 8


class Settled(NamedTuple):
    time: float
    """In which a chain forgets most of its start."""
    lifetime: float
    """By which nearly all chains have touched. It is infinite if they have not."""
    values: np.ndarray
    """Of the watched function, with a row for each late visit."""
    starts: Starts


class _TooDear(Exception):
    """The span needs too many steps or jumps. Any text says how its chains failed."""


class _NotSettled(OutOfBudget):
    pass


class Survey:
    """If a `track` is given, a chain ends at its touch, and the law is that of the survivors."""

    def __init__(self, estimator: Estimator, watched: Watched, track: PyTree = None) -> None:
        self._estimator, self._watched, self._track = estimator, watched, track
        job = self._job(1.0)
        self._d, self._eps = estimator.candidates(job).d, float(np.finfo(job.grid.t0.dtype).eps)
        self._span = _SPANS * first_guess(estimator, job)
        self._rng = np.random.default_rng(np.asarray(job.seed))
        self._has_grown, self._rounds, self._spent = False, 0, 0
        self._jump_rate = self._seconds_a_step = 0.0
        self._scheme, self._steps = SCHEMES[HEUN], 0
        self._must_settle = np.ones(self._d, bool)

    def _job(self, span: float) -> Job:
        return self._estimator.job_for(span, self._track).with_steps(FEWEST_STEPS)

    def rounds(self) -> Iterator[Settled]:
        """Ask for the next if the starts disagree. Each allows at least twice the time."""
        settled, places = self._settled(0.0), []
        for _ in range(_MOST_DOUBLINGS):
            yield settled
            if not settled.starts.strays:
                settled = settled._replace(time=2 * settled.time, lifetime=2 * settled.lifetime)
                continue
            # The nearest over the rounds is not a chain that was still on its way back.
            places.append(settled.starts.farthest)
            unmixed = OutOfBudget(_WELLS.format(span=self._span, place=min(places)[1]))
            if len(places) > _MOST_EXTENSIONS:
                raise unmixed
            self._span *= 4
            try:
                settled = self._settled(2 * settled.time)
            except _NotSettled:
                raise unmixed from None
            except LimitReached:
                self._estimator.obstacle = f"So far, {unmixed}"
                raise

    def _settled(self, least: float) -> Settled:
        reached = 0.0
        while self._rounds < _MOST_ROUNDS:
            self._rounds += 1
            try:
                home, steps = self._home()
            except _TooDear as refusal:
                if self._has_grown or self._rounds == _MOST_ROUNDS:
                    raise _NotSettled(str(refusal) or _DRIFTS.format(span=reached)) from None
                self._span /= _SPANS**2
                continue
            share, reached = SHARES[self._first_settled(home)], self._span
            is_at_rest = (home.x == home.starts).all() and self._rounds <= _ROUNDS_AT_REST
            if share > 1 / _SPANS or is_at_rest:
                self._estimator.obstacle = _UNFINISHED.format(span=self._span)
                self._span, self._has_grown = 4 * self._span, True
            elif share == SHARES[0] and not self._has_grown and self._rounds <= _ROUNDS_AT_REST:
                self._span /= _SPANS / 2
            else:
                self._has_grown = True
                # The earliest time that was seen is only a bound.
                found = least if least and share == SHARES[0] else max(share * self._span, least)
                return self._with_starts(found, home, steps)
        raise _NotSettled(_DRIFTS.format(span=reached))

    def _home(self) -> tuple[Visits, int]:
        """The chains from the user's start, with steps that are short enough; and those steps."""
        job, most = self._job(self._span), _MOST_STEPS if self._has_grown else _MOST_STEPS_AT_FIRST
        chosen, cause = self._estimator.choice(job, most), ""
        # Where the choice could afford no paths of its own, it judges only the start.
        is_longer = self._has_grown and chosen.scheme is self._scheme
        self._scheme, steps = chosen.scheme, max(chosen.steps, self._steps if is_longer else 0)
        if not chosen.is_resolved:
            raise _TooDear("" if self._has_grown else UNRESOLVED.format(span=self._span))
        for attempt in range(3):
            is_dear = steps > most or self._spent + steps > 2 * _MOST_STEPS
            if is_dear or self._jump_rate * self._span > _MOST_JUMPS:
                break
            home = self._visits(steps, None, MOST_JUMPS if self._has_grown else _MOST_JUMPS)
            faults = faults_in(home.failures)
            if faults & (Fault.OUTSIDE | Fault.TRANSFORM | Fault.DOMAIN) and not attempt:
                warn_of_failures(home.failures, CHAINS, "so `value` is NaN", "min_steps")
            is_coarse = count_of(Fault.LONG_STEP, home.failures) > CHAINS / 2
            if not home.failures[0] and not is_coarse:
                self._jump_rate, self._steps = float(home.jump_rate), steps
                return home, steps
            cause = _FAILS.format(span=self._span, cause=explain(faults, "min_steps", self._scheme))
            if faults & Fault.JUMP_COUNT:
                break
            steps *= 4
        raise _TooDear(cause)

    def _visits(self, steps: int, starts: np.ndarray | None, most_jumps: int) -> Visits:
        estimator, job, work = self._estimator, self._job(self._span), steps * CHAINS
        estimator.budget.check_work(work)
        estimator.budget.check_time(work * self._seconds_a_step)
        started = time.monotonic()
        found = visits(
            estimator.args, job, self._scheme, steps, self._watched, most_jumps, starts, self._d
        )
        # A brief run's time is mostly that of compiling it.
        if steps > _MOST_STEPS_AT_FIRST:
            self._seconds_a_step = (time.monotonic() - started) / work
        estimator.budget.spend(work)
        self._spent += steps * (1 if self._scheme is SCHEMES[HEUN] else _DEARER)
        return found

    def _first_settled(self, home: Visits) -> int:
        origin: Any = np.nanmedian(home.values[0], axis=0) if len(living(home.x[0])) else 0
        of_values = first_settled(home.values, origin, self._eps).max()
        of_states = first_settled(home.x, np.median(home.starts, axis=0), self._eps)
        # An angle, or a total that nothing reads, need never settle.
        if SHARES[of_values] <= 1 / _SPANS < SHARES[of_states.max()] and self._rounds > 1:
            job = self._job(self._span)
            states = np.concatenate(
                [each[:ENOUGH_CHAINS] for each in (living(home.x[-1]), home.starts)]
            )
            if len(states) == 2 * ENOUGH_CHAINS:
                states = states.astype(job.grid.t0.dtype)
                found = periodic_components(self._estimator.args, job, self._watched, states)
                self._must_settle = ~np.asarray(found)
        return int(max(of_values, of_states[self._must_settle].max(initial=0)))

    def _with_starts(self, time: float, home: Visits, steps: int) -> Settled:
        # A far start may jump far more often than the rest, and is then left out.
        most_jumps = min(int(_SPANS * (self._jump_rate * self._span + _SPANS)), MOST_JUMPS)
        away = self._visits(steps, dispersed(home, self._rng), most_jumps)
        is_over = [len(living(each)) < ENOUGH_CHAINS for each in home.x]
        return Settled(
            time,
            self._span * SHARES[is_over].min(initial=np.inf),
            living(home.values[-LATE:].reshape(-1, home.values.shape[-1])),
            starts_from(home, away, self._must_settle, self._eps),
        )


def first_guess(estimator: Estimator, job: Job) -> float:
    """At the time in which the model relaxes."""
    rate = float(rate_at_the_start(estimator.args, job))
    return 1 / rate if 0 < rate < np.inf else 1.0


def with_start(args: PyTree, job: Job, x: Any) -> Job:
    """From a state that a chain has reached."""
    return replace(job, x0=as_users_state(args, job, x.astype(job.grid.t0.dtype)))
