"""What a scheme's step costs on a system, in time and in memory, and how it is best arranged."""

from functools import singledispatch
from typing import Any, NamedTuple

from jaxll._base.memory import ARRAYS_IN_A_STEP, check_fits
from jaxll._compiler.cpu.unroll import LONGEST_AXIS
from jaxll._linalg.chebyshev_tables import NOISE_TERMS, SIGNS
from jaxll._linalg.factor import LARGEST_UNPIVOTED
from jaxll._linalg.flow import is_one_solve
from jaxll._linalg.krylov import Krylov
from jaxll._linalg.solve import LARGEST_WRITTEN_OUT
from jaxll._model.system import System
from jaxll._schemes.base import Scheme
from jaxll._schemes.by_arnoldi import ByArnoldi
from jaxll._schemes.by_chebyshev import ByChebyshev
from jaxll._schemes.euler import Euler
from jaxll._schemes.heun import Heun
from jaxll._schemes.ll import LL
from jaxll._schemes.matrix_free import MatrixFreeLL
from jaxll._schemes.noise.columns import MOST_WRITTEN_OUT
from jaxll._schemes.shared import SharedLL
from jaxll._schemes.shoji_ozaki import ShojiOzaki

# The choice of scheme must not depend on `paths`, so shared matrices are charged to such a run.
_NOMINAL_PATH_STEPS = 2**18


class Profile(NamedTuple):
    cost: float
    """The time of a step over that of Heun's, within a factor of two, for a light drift."""
    footprint: int
    """About how many numbers are in the largest array of each path."""
    is_small: bool
    """Whether the step can be written out as scalars."""
    prefers_scalars: bool
    """Whether a CPU then runs it faster."""
    has_own_matrices: bool = False
    """Whether each path has its own. Unless unrolled, they run best with the path axis first."""
    has_loops: bool = False
    """Whether an exponential may be squared, as often as each path needs."""
    shared: int = 0
    """About how many numbers are in the largest array that the paths share."""

    @property
    def is_light(self) -> bool:
        """Whether several steps can be one kernel of an accelerator."""
        return self.is_small and not self.has_loops


def _is_small(system: System, largest: int) -> bool:
    has_few_columns = not _has_columns_in_turn(system) or system.m <= MOST_WRITTEN_OUT
    is_narrow = max(system.m, system.longest_product) <= LONGEST_AXIS
    return system.d <= largest and is_narrow and has_few_columns


def _has_columns_in_turn(system: System) -> bool:
    return not (system.has_additive_noise or system.has_separable_noise)


def _explicit_footprint(system: System) -> int:
    return system.d * system.m if _has_columns_in_turn(system) else max(system.d, system.m)


def _is_indexed(system: System) -> bool:
    """A drift that is written on whole arrays runs faster as it is."""
    return system.d == 1 or bool(system.rearrangements) or _has_columns_in_turn(system)


def _dense(system: System, largest: int = LARGEST_UNPIVOTED) -> Profile:
    d, is_small = system.d, _is_small(system, largest)
    cost = (
        4.0 + 4 * d if d <= LARGEST_UNPIVOTED and system.m <= LONGEST_AXIS else max(50.0 * d, d**2)
    )
    return Profile(cost, d * max(d, system.m), is_small, is_small, True, True)


@singledispatch
def profile_of(scheme: Scheme, system: System) -> Profile:
    """A scheme with no rule below is taken to have d×d matrices for each path."""
    return _dense(system)


@profile_of.register
def _(scheme: Euler, system: System) -> Profile:
    is_small = _is_small(system, LARGEST_WRITTEN_OUT)
    return Profile(1.0, _explicit_footprint(system), is_small, is_small)


@profile_of.register
def _(scheme: Heun, system: System) -> Profile:
    is_small = _is_small(system, LONGEST_AXIS)
    return Profile(1.0, _explicit_footprint(system), is_small, is_small and _is_indexed(system))


@profile_of.register
def _(scheme: SharedLL, system: System) -> Profile:
    d, is_dense, has_modes = system.d, scheme.is_dense(system), scheme.has_modes(system)
    shared = d * (max(d, system.m) if is_dense else scheme.draws(system) if has_modes else 1)
    if scheme.has_bridge(system):
        shared *= 1 + NOISE_TERMS + 2**SIGNS
    if not (system.sde.has_arrivals or system.sde.has_resets):
        cost = 1.2 + shared / d / 24 * (1 + 20 * d * is_dense / _NOMINAL_PATH_STEPS)
        # Within bounds it takes two kinds of step.
        cost *= (1 + scheme.has_bridge(system)) * (1 if system.bounds is None else 2.5)
        is_small = _is_small(system, LARGEST_WRITTEN_OUT)
        return Profile(cost, d, is_small, is_small and _is_indexed(system), shared=shared)
    # Jumps and resets give each path its own lengths of step, and so its own exponentials.
    is_small = _is_small(system, LARGEST_UNPIVOTED) and system.m <= LARGEST_WRITTEN_OUT
    if scheme.has_bridge(system):
        return Profile(4 * _dense(system).cost, shared, False, False, True, True, shared)
    if is_dense or has_modes:
        return Profile(_dense(system).cost / 2, shared, is_small, is_small, True, True, shared)
    return Profile(4.0, d, is_small, is_small, shared=shared)


@profile_of.register
def _(scheme: LL, system: System) -> Profile:
    if isinstance(scheme.exponential, Krylov):
        dense = _dense(system, 0)
        return dense._replace(footprint=scheme.exponential.dim * dense.footprint)
    if is_one_solve(scheme.exponential):
        return _dense(system, LARGEST_WRITTEN_OUT)._replace(has_loops=False)
    return _dense(system)


@profile_of.register
def _(scheme: ShojiOzaki, system: System) -> Profile:
    dense = _dense(system, 2)
    return dense._replace(footprint=max(system.d**4 // 4, dense.footprint))


@profile_of.register
def _(scheme: MatrixFreeLL, system: System) -> Profile:
    return profile_of(scheme.form, system)


@profile_of.register
def _(scheme: ByChebyshev, system: System) -> Profile:
    return Profile(16.0, NOISE_TERMS * max(system.d, system.m), False, False)


@profile_of.register
def _(scheme: ByArnoldi, system: System) -> Profile:
    # A long basis cannot stay in cache, so there a chunk is better shared among threads.
    k = min(scheme.exponential.dim, system.d)
    return _dense(system, 0)._replace(footprint=max(k**2, system.d * k // 4))


def check_memory(scheme: Scheme, system: System, paths: int, device: Any = None) -> None:
    """Refuse a step of this many paths at once, if it cannot fit."""
    profile = profile_of(scheme, system)
    remedy = "For a large system use MatrixFreeLL(), or a smaller `chunk`."
    if isinstance(scheme, SharedLL):
        remedy = "Give `linear` as a diagonal, or use MatrixFreeLL(), or Heun() if it is not stiff."
    elif system.d > 1 and system.is_separable:
        remedy = (
            "The drift acts on each component separately. If these are the starts of separate "
            "paths, give one state with `paths=`, and draw the starts with `x0(key)` or map "
            "over them with `jax.vmap`. Otherwise leave `scheme` out, or use MatrixFreeLL()."
        )
    needed = ARRAYS_IN_A_STEP * (profile.shared + paths * profile.footprint) * system.dtype.itemsize
    what = f"A step of {type(scheme).__name__} on a state of {system.d:,} components"
    check_fits(what, needed, remedy, device)
