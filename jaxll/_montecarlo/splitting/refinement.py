"""`estimate`'s refinement, where a sample is a group of paths and not one path.

Splitting makes no jump likelier. So if too few jumps of a source are tried in effect, or too few
that would go the whole way, their whole chance joins the bias.
"""

import numpy as np

from jaxll._montecarlo.multilevel.levels import OutOfBudget
from jaxll._montecarlo.multilevel.obstacles import SAMPLING
from jaxll._montecarlo.multilevel.refinement import Allocation, Answer, Claim, Refinement
from jaxll._montecarlo.multilevel.tails import tail_index, unseen_mean
from jaxll._montecarlo.splitting.levels import SCORE, SplitLevels
from jaxll._random.sobol import SCRAMBLINGS

_RARE_JUMP = (
    "A `Jump`, or a mark large enough to go the whole way, is too rare for the paths to have tried "
    "but likely enough to matter; the error allows for it. Splitting makes no jump likelier. Use "
    "`estimate` with a `Barrier`, or start just after such a jump and weigh that by its rate"
)
# Beyond this spread of the groups, over their mean, a better score is the first remedy.
_POOR = 2.0
# With fewer groups in a set, their variances show nothing of a tail.
_CHUNKS_FOR_A_TAIL = 8
_ENOUGH_JUMPS, _MOST_CHUNKS_FOR_A_JUMP = 10, 2**8


class SplitRefinement(Refinement):
    levels: SplitLevels

    def _answer(
        self, value: np.ndarray, stderr: np.ndarray, bias: np.ndarray, steps: int, chunks: int
    ) -> Answer:
        in_all = steps * self.levels.segments // self.levels.job.grid.blocks
        return super()._answer(value, stderr, bias, in_all, chunks)

    def _improved(self, allocation: Allocation) -> Allocation | Claim:
        """The levels are compared only once no group outweighs the rest."""
        steps, chunks = allocation.coarsest, allocation.chunks[0]
        self._sample(steps, chunks)
        if self.levels.is_outweighed(steps, chunks):
            self.answer, self.obstacle = self.answer._replace(bias=np.array(np.inf)), SCORE
            self.levels.stop_if_outweighed(steps, chunks, remedy="")
            return allocation.doubled(0)
        following, value = super()._improved(allocation), self.answer.value
        chances = self.levels.tally(steps, chunks).chance
        if self._unseen_event(allocation, value) > self._target.around(value) / 2:
            self.obstacle = _RARE_JUMP
            shares, tries = self._untried_jumps(allocation)
            if tries[shares.argmax()] * _MOST_CHUNKS_FOR_A_JUMP < chunks * _ENOUGH_JUMPS:
                raise OutOfBudget("one jump may bring the event")
        elif self.obstacle == SAMPLING and chances.std() * chunks**0.5 > _POOR * chances.mean():
            self.obstacle = self._of_the_tail(True)
        return following

    def _of_the_tail(self, is_level: bool) -> str:
        return f"A few groups of paths carry much of the estimate. {SCORE}"

    def _tail(self, allocation: Allocation, value: np.ndarray) -> tuple[np.ndarray, bool]:
        steps, chunks = allocation.coarsest, allocation.chunks[0]
        if chunks < _CHUNKS_FOR_A_TAIL:
            return np.zeros_like(value), False
        variances, chance = (
            self.levels.variances(steps, chunks),
            self.levels.tally(steps, chunks).chance,
        )
        unseen = unseen_mean(variances, chunks * SCRAMBLINGS, tail_index(variances, variances, 1))
        return np.nan_to_num(abs(value) * unseen / chance.mean()), False

    def _untried_jumps(self, allocation: Allocation) -> tuple[np.ndarray, np.ndarray]:
        """For each kind of jump that has hardly been tried: its chance over the event's, and tries.

        A source's jumps are one kind, and those of them that go the whole way are another.
        """
        steps, chunks = allocation.coarsest, allocation.chunks[0]
        tally = self.levels.tally(steps, chunks)
        jumps, squared = tally.jumps.mean(axis=-1), tally.squared_jumps.mean(axis=-1)
        tries = np.where(squared > 0, chunks * SCRAMBLINGS * jumps**2 / squared, np.inf)
        shares = np.where(tries < _ENOUGH_JUMPS, 1, self.levels.chances_of_a_jump(steps))
        is_untried = shares * tries < _ENOUGH_JUMPS
        return (shares * jumps / tally.chance.mean())[is_untried], (shares * tries)[is_untried]

    def _unseen_event(self, allocation: Allocation, value: np.ndarray) -> np.ndarray:
        return abs(value) * self._untried_jumps(allocation)[0].sum()
