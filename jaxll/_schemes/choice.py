"""The schemes among which `scheme=None` chooses, and what each costs."""

from math import inf
from typing import Any, NamedTuple

from jaxll._model.system import System
from jaxll._schemes.base import Scheme
from jaxll._schemes.corrected import CorrectedScheme
from jaxll._schemes.euler import Euler
from jaxll._schemes.heun import Heun
from jaxll._schemes.moment import MomentLL
from jaxll._schemes.shared import SharedLL

HEUN, SHARED, MOMENT = range(3)
SCHEMES: tuple[Scheme, ...] = (Heun(), SharedLL(), MomentLL())

# The choice must not depend on `paths`, so the shared matrices are charged to a run of this size.
_NOMINAL_PATH_STEPS = 2**18


class Options(NamedTuple):
    """What the form of a model says, before any path is run."""

    exact: int | None
    """The scheme that solves the model at any step, if one does."""
    costs: tuple[float, ...]
    """For each scheme, the time of a step over Heun's; infinite if it would not fit in memory."""
    d: int
    is_unbiased: bool
    """Whether `exact` has no bias at all. It takes a G that moves to be a line within a step."""
    axes: tuple[Any, ...]
    """The named axes over which the model communicates, whose members must step alike."""

    def cost_of(self, scheme: Scheme) -> float:
        """A scheme that is not listed costs about as much as the one that it resembles."""
        if isinstance(scheme, Heun | Euler):
            return self.costs[HEUN]
        return self.costs[SHARED if isinstance(scheme, SharedLL) else MOMENT]


def second_opinion_on(scheme: Scheme, options: Options) -> Scheme | None:
    """A scheme that samples the drift twice, or None for one that does so itself.

    That one takes `TaylorStep`s for its second opinion.
    """
    if isinstance(scheme, CorrectedScheme):
        return None
    is_explicit = isinstance(scheme, Euler) or options.costs[SHARED] == inf
    return SCHEMES[HEUN if is_explicit else SHARED]


def options_for(system: System, device: Any) -> Options:
    shared = SharedLL()
    costs = tuple(
        cost if _fits(scheme, system, device) else inf
        for scheme, cost in zip(
            SCHEMES, (1.0, _shared_cost(system), _moment_cost(system)), strict=True
        )
    )
    exact = None
    if shared.is_exact(system) and costs[SHARED] < inf:
        exact = HEUN if system.degree == 0 and not system.diffusion_moves else SHARED
    is_unbiased = exact is not None and system.steps_follow_time
    return Options(exact, costs, system.d, is_unbiased, system.axes)


def _fits(scheme: Scheme, system: System, device: Any) -> bool:
    try:
        scheme.check_memory(system, 1, device)
    except ValueError:
        return False
    return True


# These fit timings on a CPU for drifts of a few operations a component, within a factor of two.
def _moment_cost(system: System) -> float:
    d = system.d
    return 4.0 + 4 * d if MomentLL().is_unrolled(system) else max(50.0 * d, d**2)


def _shared_cost(system: System) -> float:
    shared = SharedLL()
    if shared.has_own_matrices(system):
        return _moment_cost(system) / 2
    if system.sde.jumps:
        return 4.0
    numbers = shared.shared_numbers(system)
    setup = 20 * system.d * shared.is_dense(system) / _NOMINAL_PATH_STEPS
    return 1.2 + numbers / system.d / 24 * (1 + setup)
