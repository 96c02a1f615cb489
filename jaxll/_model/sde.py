"""The model as users write it."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax

from jaxll._jax.arguments import check_instance
from jaxll._model.inputs import PyTree, accepts, check_signature, lists_as_arrays
from jaxll._model.jump import Jump


class SDE(eqx.Module):
    """The equation dx = drift(t, x, args) dt + G(t) dW, whose noise is additive.

    Args:
        drift: `drift(t, x, args)`, shaped like `x`. It may be an equinox module. Its
            derivatives come from autodiff.
        diffusion: G, as an array or as `diffusion(t, args)`. A scalar drives every component
            independently, the shape of `x` is diagonal noise, and `x.shape + (m,)` is a
            matrix with a column for each of m Brownian motions.
        jumps: A `Jump`, or a sequence of independent ones.
    """

    drift: Callable[..., PyTree]
    diffusion: Any
    jumps: tuple[Jump, ...]

    def __init__(
        self, drift: Callable[..., PyTree], diffusion: Any, jumps: Jump | Sequence[Jump] = ()
    ) -> None:
        check_signature("drift", drift, "t", "x", "args")
        if callable(diffusion) and accepts(diffusion, 3) and not accepts(diffusion, 2):
            raise TypeError(
                "`diffusion` takes (t, x, args), but noise must be additive: it is called as "
                "diffusion(t, args). For noise that depends on the state, use `jaxll.lamperti`. "
                "If it does not use the state, remove that parameter."
            )
        self.drift = drift
        self.diffusion = as_scale("diffusion", diffusion)
        self.jumps = tuple(jumps) if isinstance(jumps, Sequence) else (jumps,)
        for jump in self.jumps:
            check_instance("jumps", jump, Jump, "jaxll.Jump(rate, effect)")


def as_scale(name: str, scale: Any) -> Any:
    """Check a noise scale: a function of (t, args), or numbers."""
    if callable(scale):
        check_signature(name, scale, "t", "args")
        return scale
    leaves, structure = jax.tree.flatten(lists_as_arrays(scale))
    if not leaves or not all(map(eqx.is_array_like, leaves)):
        raise TypeError(
            f"`{name}` must be a number, an array or a function {name}(t, args), got {scale!r}. "
            "Use 0.0 for no noise."
        )
    return jax.tree.unflatten(
        structure, [float(leaf) if type(leaf) is int else leaf for leaf in leaves]
    )
