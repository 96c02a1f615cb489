"""The schemes among which jaxll chooses, and what the form of a model says about them."""

from math import inf
from typing import Any, NamedTuple

from jaxll._linalg.chebyshev import Chebyshev
from jaxll._linalg.factor import LARGEST_UNPIVOTED
from jaxll._model.system import System
from jaxll._schemes.base import Scheme
from jaxll._schemes.corrected import CorrectedScheme
from jaxll._schemes.euler import Euler
from jaxll._schemes.heun import Heun
from jaxll._schemes.matrix_free import Expanded, MatrixFreeLL
from jaxll._schemes.moment import MomentLL
from jaxll._schemes.profiles import check_memory, profile_of
from jaxll._schemes.shared import SharedLL

HEUN, SHARED, MOMENT, MATRIX_FREE = range(4)
# Stored results name a scheme by its place here.
SCHEMES: tuple[Scheme, ...] = (Heun(), SharedLL(), MomentLL(), MatrixFreeLL(2, Chebyshev()))


class Candidates(NamedTuple):
    costs: tuple[float, ...]
    """For each of `SCHEMES`, the time of a step over Heun's; infinite if it is ruled out."""
    exact: int | None
    """The one that solves the model at any step, if one does."""
    can_share: bool
    """Whether `SharedLL` could take the model."""
    is_unbiased: bool
    """Whether `exact` has no bias at all. It takes a G that moves to be a line within a step."""
    d: int
    axes: tuple[Any, ...]
    """The named axes over which the model communicates, whose members must step alike."""

    @property
    def possible(self) -> list[int]:
        if self.exact is not None:
            return [self.exact]
        return [i for i, cost in enumerate(self.costs) if cost < inf]

    def second_to(self, scheme: Scheme) -> Scheme | None:
        """Another kind of step to check this one by. None stands for its own `TaylorStep`."""
        if isinstance(scheme, CorrectedScheme):
            return None
        if isinstance(scheme, MatrixFreeLL) and isinstance(scheme.exponential, Chebyshev):
            return Expanded(2, scheme.exponential)
        is_explicit = isinstance(scheme, Euler) or not self.can_share
        return SCHEMES[HEUN if is_explicit else SHARED]


def candidates_of(system: System, device: Any) -> Candidates:
    sde = system.sde
    costs, exact = tuple(_cost(scheme, system, device) for scheme in SCHEMES), None
    can_share = costs[SHARED] < inf
    # A drift that moves a jump's rate must be resolved, though a step could solve it.
    if SharedLL().is_exact(system) and can_share and not (sde.has_state_rates and system.degree):
        exact = HEUN if system.degree == 0 and not system.diffusion_moves else SHARED
    if exact is None and system.d == 1:
        # With one component, each path's own exponential costs little.
        costs = (costs[HEUN], inf, *costs[MOMENT:])
    is_unbiased = exact is not None and system.steps_follow_time
    is_unbiased &= not (sde.walls or sde.has_state_rates)
    return Candidates(costs, exact, can_share, is_unbiased, system.d, system.axes)


def _cost(scheme: Scheme, system: System, device: Any) -> float:
    # For a few components `MomentLL` is faster. Members that communicate would need one degree.
    if isinstance(scheme, MatrixFreeLL) and (system.d <= LARGEST_UNPIVOTED or system.axes):
        return inf
    # Within bounds `SharedLL` takes two kinds of step, which are long to compile.
    if isinstance(scheme, SharedLL) and system.bounds and system.d <= LARGEST_UNPIVOTED:
        return inf
    try:
        check_memory(scheme, system, 1, device)
    except ValueError:
        return inf
    return profile_of(scheme, system).cost
