"""What one path carries from step to step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxll._base.faults import FAILING, Faults, first_fault
from jaxll._compiler.branches import either
from jaxll._linalg.basics import Scalar, add_compensated
from jaxll._paths.walls.crossing import Outcome


class Clock(NamedTuple):
    """For jumps that come when ∫ rate dt reaches an exponential draw."""

    jumps: Array
    """How many the path has had."""
    due: Scalar
    """What ∫ rate dt has yet to gain before the next."""
    log_density: Scalar
    """Of its jumps so far. Their times are held still, so this alone has their derivatives."""


class PathState(NamedTuple):
    x: Any
    """A vector; or for a chunk of paths, the parts that its `Arrangement` makes of them."""
    faults: Array
    lost: Any = None
    """What rounding has kept out of x, if it is summed by Kahan's method."""
    is_absorbed: Array | None = None
    tracked: Any = None
    clock: Clock | None = None

    @property
    def goes_on(self) -> Array:
        """Whether the path has neither failed nor been absorbed."""
        is_sound = self.faults & FAILING == 0
        return is_sound if self.is_absorbed is None else is_sound & ~self.is_absorbed

    def marked(self, faults: Faults) -> "PathState":
        if isinstance(faults, int) and not faults:
            return self
        return self._replace(faults=first_fault(self.faults, faults))

    def moved(self, outcome: Outcome) -> "PathState":
        """After a step or a jump. A path that a wall has absorbed stays where it is."""
        if self.lost is None:
            x, lost = self.x + outcome.change, None
        else:
            x, lost = add_compensated(self.x, self.lost, outcome.change)
        after = self._replace(x=x, lost=lost).marked(outcome.faults)
        if outcome.is_absorbed is None:
            return after
        lost = None if lost is None else jnp.zeros_like(lost)
        at_rest = after._replace(x=outcome.place, lost=lost, is_absorbed=outcome.is_absorbed)
        return either(self.is_absorbed, self, either(outcome.is_absorbed, at_rest, after))
