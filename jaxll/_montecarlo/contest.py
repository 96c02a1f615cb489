"""Which scheme `estimate` runs: whichever is forecast to need the least work."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import numpy as np

from jaxll._model.inputs import PyTree
from jaxll._montecarlo.levels import Budget, Levels, OutOfBudget
from jaxll._montecarlo.refinement import GivesUp, Refinement, Target
from jaxll._paths.choosing import options_of
from jaxll._paths.job import Job
from jaxll._random.offbeat import Offbeat
from jaxll._schemes.base import Scheme
from jaxll._schemes.choice import SCHEMES, second_opinion_on

# Each scheme must be compiled, so a rival enters only once the others' forecasts pass this many
# steps of a chunk.
_ENTRIES = (0, 2**11, 2**13)
# While Heun's method needs no more steps than this, no rival could be much faster.
_UNRIVALLED = 128


class Contest:
    """The given scheme alone, or else `Heun` first and then its rivals."""

    def __init__(
        self, fn: Callable[..., PyTree], job: Job, args: PyTree, budget: Budget, target: Target
    ) -> None:
        options = options_of(args, job)
        job = replace(
            job,
            noise=Offbeat(job.noise, job.grid.blocks),
            expands=np.asarray(False),
            expects_stiffness=job.scheme is None,
        )
        if job.scheme is not None:
            schemes = [job.scheme]
        elif options.exact is not None:
            schemes = [SCHEMES[options.exact]]
        else:
            schemes = [scheme for scheme in SCHEMES if options.cost_of(scheme) < inf]
        # An exact step has no bias, unless a functional looks between the steps.
        is_exact = job.scheme is None and options.is_unbiased and job.track is None

        def levels_of(scheme: Scheme, **changes: Any) -> Levels:
            changed = replace(job, scheme=scheme, **changes)
            return Levels(fn, changed, args, budget, options.cost_of(scheme))

        def second_levels(first: Levels) -> Levels:
            other = second_opinion_on(first.scheme, options)
            if other is None:
                return levels_of(first.scheme, expands=np.asarray(True))
            # Equal chunks hold the same paths.
            return levels_of(other, chunk=first.chunk)

        self._entries = [
            max(entry, 2 * target.steps * options.cost_of(each)) if entry else 0
            for entry, each in zip(_ENTRIES, schemes, strict=False)
        ]
        self._contenders = [
            Refinement(partial(levels_of, each), None if is_exact else second_levels, target)
            for each in schemes
        ]
        self._winner: Refinement | None = None

    def run(self) -> None:
        """Return once one has met the tolerance, and raise `OutOfBudget` if none can."""
        first, attempts = self._contenders[0], [each.attempts() for each in self._contenders]
        bids = [entry * first.levels.chunk for entry in self._entries]
        while True:
            i = 0 if first.is_only_sampling(_UNRIVALLED) else bids.index(min(bids))
            try:
                bids[i] = next(attempts[i])
            except StopIteration:
                self._winner = self._contenders[i]
                return
            except GivesUp as stop:
                bids[i] = inf
                if min(bids) == inf:
                    raise OutOfBudget(str(stop)) from None

    @property
    def leader(self) -> Refinement:
        """The one with the best answer so far."""
        return self._winner or min(self._contenders, key=lambda each: each.answer.rank())
