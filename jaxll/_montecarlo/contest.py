"""Which scheme `estimate` runs, and from how many steps."""

from collections.abc import Callable
from dataclasses import replace

from jaxll._model.inputs import PyTree
from jaxll._montecarlo.levels import Budget, Levels
from jaxll._paths.choosing import Chooser
from jaxll._paths.job import Job
from jaxll._schemes.choice import MOMENT, SCHEMES

PILOT_STEPS = 16
"""The grid on which the pilot finds the cheap steps that are worth one of `MomentLL`."""


class Contest:
    """`MomentLL` leads only while its long steps cost less than the many that a cheap one needs.

    So each time that it must refine, the cheap schemes are given a larger allowance.
    """

    def __init__(
        self, fn: Callable[..., PyTree], job: Job, args: PyTree, budget: Budget, steps: int
    ) -> None:
        self._fn, self._job, self._args, self._budget = fn, job, args, budget
        self._chooser = Chooser(args, job) if job.scheme is None else None
        self.steps = steps
        """The finest level to begin with."""
        if not self.changes_scheme(steps):
            scheme = job.scheme or SCHEMES[MOMENT]
            self.levels = Levels(fn, replace(job, scheme=scheme), args, budget)

    def changes_scheme(self, steps: int) -> bool:
        """Whether a cheap scheme takes over, now that `MomentLL` would need this many steps."""
        if self._chooser is None:
            return False
        choice = self._chooser.choose(allowance=max(steps / PILOT_STEPS, 1))
        if choice.scheme == MOMENT:
            return False
        job = replace(self._job, scheme=SCHEMES[int(choice.scheme)])
        self.levels, self._chooser = Levels(self._fn, job, self._args, self._budget), None
        if choice.limits is not None:
            self.steps = max(self.steps, 1 << (PILOT_STEPS * int(choice.substeps) - 1).bit_length())
        return True
