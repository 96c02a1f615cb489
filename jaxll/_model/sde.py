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

    **The drift** is differentiated in forward mode, twice in x and once in t, and those derivatives
    must be finite wherever a path can go. Autodiff does not see a kink or a step, and near one the
    error falls only in proportion to the time step.

    **The diffusion** of a PyTree state is a scalar or the same PyTree, whose leaves are all
    diagonal or all have the same m columns. If G has a step in the state, the error falls only as
    the root of the time step, which `estimate` allows for, and Stratonovich's form is refused. A
    function may be unclear about whether it takes the state, because it has defaults or is written
    as `(t, x)`. Its parameters then mean what those of the same names do in the drift, and a
    doubtful one is refused or warned of. The same holds for a jump's rate and an observation's
    noise.

    **Near a bound**, a step is drawn from a law on the range with the right mean and variance.

    - A start or a datum outside the bounds is refused, as are `TwoPoint` and `ThreePoint` noise.
    - If a jump lands outside, or the drift on a bound points out, the path fails with a warning.
    - If a step is so long that its drift passes a bound, the path stops on the bound. If the noise
      does not vanish at a bound, the steps there keep their mean. Both kinds of path are counted in
      `doubtful`, with a warning.
    - Noise that moves an amount between two bounded components, as recovery does while R = 0, takes
      no more than a component holds, with no warning. For the unconstrained equation, leave R
      unbounded.
    - Where paths reach a bound, a gradient is right for its key, but can vary much between keys.
      `derivatives` warns of that, and its differences are the remedy.

    **Your functions** may read globals, and variables that they close over. Each call traces them,
    and uses an earlier program only if they compute the same thing, constants and derivative rules
    included. So a changed global compiles again, and a new lambda with the same body does not. The
    64 latest programs are kept.

    - JAX keeps its first trace of a function under your own `jit`, or of one that is defined
      outside the model and given to `lax.cond` or `lax.scan`. A change in its globals goes unseen.
    - A function that makes a new callback at each call, or has a derivative rule that closes over
      its arguments, compiles at each call.
    - A function may read and write its own `jax.new_ref` references, and only read others.
    - With a collective such as `lax.pmean` under `vmap(axis_name=...)`, all members take the same
      scheme and substeps.
    - Functions are traced even under `disable_jit`, and with standard dtype promotion. To look
      inside one, use `jax.debug.print` or `checkify.check`. A check in a run of unknown length, as
      with jumps or the default scheme, has no reverse mode.

    **Parameters** in `args`, in G or in an equinox drift can change without compiling, and
    `jax.grad` reaches all three. A Python integer in `args` is passed as a float, unless the model
    uses it as an index or a size. Then each new value compiles again, as a new string or boolean
    does. An array of integers is passed as floats if the model multiplies it and does not index
    with it, so that it cannot overflow.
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
