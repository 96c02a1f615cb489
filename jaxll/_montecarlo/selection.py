"""Which scheme `estimate` runs.

As in the default's choice, the search is best first, over the same candidates and costs. The one
that is forecast to need the least work takes the next turn, until one has met the tolerance.
"""

from collections.abc import Callable
from functools import partial
from math import inf

from jaxll._accuracy.candidates import SCHEMES, Candidates
from jaxll._montecarlo.levels import Levels, OutOfBudget
from jaxll._montecarlo.refinement import GivesUp, Refinement, Target
from jaxll._paths.job import Method
from jaxll._schemes.base import Scheme

# Each scheme must be compiled, so a rival enters only once the others' forecasts pass this many
# steps of a chunk.
_ENTRIES = (0, 2**11, 2**13, 2**13)
# While Heun's method needs no more steps than this, no rival could be much faster.
_UNRIVALLED = 128


class Selection:
    """The given scheme alone, or else `Heun` first and then its rivals."""

    def __init__(
        self,
        make_levels: Callable[[Method, int | None], Levels],
        candidates: Candidates,
        scheme: Scheme | None,
        chunk: int | None,
        target: Target,
        needs_check: bool,
    ) -> None:
        def levels_of(each: Scheme, chunk: int | None = chunk, expands: bool = False) -> Levels:
            return make_levels(Method(each, expands=expands, is_stiff=scheme is None), chunk)

        def second_levels(first: Levels) -> Levels:
            other = candidates.second_to(first.scheme)
            # Equal chunks hold the same paths.
            return levels_of(other or first.scheme, first.chunk, expands=other is None)

        schemes = [scheme] if scheme else [SCHEMES[i] for i in candidates.possible]
        self._entries = [0.0] + [
            max(_ENTRIES[i], 2 * target.steps * candidates.costs[i])
            for i in candidates.possible[1 : len(schemes)]
        ]
        self._contenders = [
            Refinement(partial(levels_of, each), second_levels if needs_check else None, target)
            for each in schemes
        ]
        self._winner: Refinement | None = None

    def run(self) -> None:
        """Return once one has met the tolerance, and raise `OutOfBudget` if none can."""
        first, attempts = self._contenders[0], [each.attempts() for each in self._contenders]
        forecasts = [entry * first.levels.chunk for entry in self._entries]
        while True:
            i = 0 if first.is_only_sampling(_UNRIVALLED) else forecasts.index(min(forecasts))
            try:
                forecasts[i] = next(attempts[i])
            except StopIteration:
                self._winner = self._contenders[i]
                return
            except GivesUp as stop:
                forecasts[i] = inf
                if min(forecasts) == inf:
                    raise OutOfBudget(str(stop)) from None

    @property
    def leader(self) -> Refinement:
        """The one with the best answer so far."""
        return self._winner or min(self._contenders, key=lambda each: each.answer.rank())
