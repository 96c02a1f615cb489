"""The model as users write it."""

import copy
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from jaxll._base.tracers import PyTree
from jaxll._base.validation import accepts, check_instance, check_signature, lists_as_arrays
from jaxll._model.bounds import Limit, as_limit
from jaxll._model.jump import Jump
from jaxll._model.optional_state import with_optional_state
from jaxll._model.stops import Stops
from jaxll._model.walls import Reflect, Reset, Wall


class SDE(eqx.Module):
    """The equation dx = drift(t, x, args) dt + G dW.

    Args:
        drift: `drift(t, x, args)`, shaped like `x`. It may be an equinox module. Its
            derivatives come from autodiff.
        diffusion: G, as an array, as `diffusion(t, args)` or as `diffusion(t, x, args)`. A scalar
            drives every component independently, the shape of `x` is diagonal noise, and
            `x.shape + (m,)` is a matrix with a column for each of m Brownian motions.
        jumps: A `Jump`, or a sequence of independent ones.
        stratonovich: Read the equation in Stratonovich's sense, and not in Itô's.
        lower: A bound that the equation itself respects, as a variance does 0. It is a number, or
            is shaped like `x` with −∞ for a component that has none. No path leaves the bounds,
            and your functions are never called outside them.
        upper: Likewise, with +∞ for none.
        walls: A `Reflect`, `Absorb` or `Reset`, or a sequence of them.
    """

    drift: Callable[..., PyTree]
    diffusion: Any
    jumps: tuple[Jump, ...]
    stratonovich: bool = eqx.field(static=True, default=False)
    lower: Limit | None = None
    upper: Limit | None = None
    walls: tuple[Wall, ...] = ()
    diffusion_takes_state: bool = eqx.field(static=True, default=False, repr=False)
    stops: Stops | None = eqx.field(default=None, repr=False)
    """Those of the `Input`s that its functions hold. Each call finds them."""

    def __init__(
        self,
        drift: Callable[..., PyTree],
        diffusion: Any,
        jumps: Jump | Sequence[Jump] = (),
        *,
        stratonovich: bool = False,
        lower: PyTree = None,
        upper: PyTree = None,
        walls: Wall | Sequence[Wall] = (),
    ) -> None:
        check_signature("drift", drift, "t", "x", "args")
        if not isinstance(stratonovich, bool | np.bool_):
            raise TypeError(f"`stratonovich` must be True or False, got {stratonovich!r}.")
        self.drift, self.stratonovich = drift, bool(stratonovich)
        diffusion, self.diffusion_takes_state = with_optional_state("diffusion", diffusion, drift)
        self.diffusion = (
            diffusion if self.diffusion_takes_state else as_scale("diffusion", diffusion)
        )
        self.lower, self.upper = as_limit("lower", lower), as_limit("upper", upper)
        self.jumps = tuple(jumps) if isinstance(jumps, Sequence) else (jumps,)
        for jump in self.jumps:
            check_instance("jumps", jump, Jump, "jaxll.Jump(rate, effect)")
        self.walls = tuple(walls) if isinstance(walls, Sequence) else (walls,)
        for wall in self.walls:
            check_instance("walls", wall, Wall, "jaxll.Reflect(distance), Absorb or Reset")

    def with_stops(self, stops: Stops | None) -> Self:
        other = copy.copy(self)
        other.__dict__["stops"] = stops
        return other

    @property
    def has_state_rates(self) -> bool:
        return any(jump.rate_takes_state for jump in self.jumps)

    @property
    def has_arrivals(self) -> bool:
        """Whether it has jumps whose times can be drawn ahead of the path."""
        return bool(self.jumps) and not self.has_state_rates

    @property
    def has_resets(self) -> bool:
        return any(isinstance(wall, Reset) for wall in self.walls)

    @property
    def has_events_within_steps(self) -> bool:
        """Whether a step may hold resets, or jumps whose rate depends on the state."""
        return self.has_resets or self.has_state_rates

    @property
    def all_walls_reflect(self) -> bool:
        return all(isinstance(wall, Reflect) for wall in self.walls)


def as_scale(name: str, scale: Any) -> Any:
    """Check a noise scale: a function of (t, args), or numbers."""
    if callable(scale):
        if not accepts(scale, 2):
            raise TypeError(
                f"`{name}` takes {inspect.signature(scale)}, but it is called as {name}(t, args) "
                f"or {name}(t, x, args). Give it those parameters, even any that it does not use."
            )
        return scale
    leaves, structure = jax.tree.flatten(lists_as_arrays(scale))
    if not leaves or not all(map(eqx.is_array_like, leaves)):
        raise TypeError(
            f"`{name}` must be a number, an array or a function {name}(t, x, args), got {scale!r}. "
            "Use 0.0 for no noise."
        )
    return jax.tree.unflatten(
        structure, [float(leaf) if type(leaf) is int else leaf for leaf in leaves]
    )
