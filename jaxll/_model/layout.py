"""States of any shape, and their noise scales, as flat vectors and matrices."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._base.validation import lists_as_arrays
from jaxll._linalg.basics import Columns, Matrix, Vector


class Layout:
    """The order in which the entries of an array or PyTree fill a vector of length `size`."""

    def __init__(self, example: PyTree, noun: str = "the state") -> None:
        self._structure: Any = jax.tree.structure(example)
        self.shapes: list[tuple[int, ...]] = [leaf.shape for leaf in jax.tree.leaves(example)]
        self.is_array = jax.tree_util.treedef_is_leaf(self._structure)
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), example)
        flat, self.unflatten = ravel_pytree(zeros)
        self.size, self.dtype = flat.size, flat.dtype
        self._noun = noun

    def _leaves(self, name: str, value: PyTree) -> list[Array]:
        try:
            leaves = self._structure.flatten_up_to(value)
            arrays = [jnp.asarray(lists_as_arrays(leaf)) for leaf in leaves]
        except (TypeError, ValueError) as error:
            hint = "an array, built with `jnp.array`" if self.is_array else self._structure
            raise TypeError(
                f"`{name}` gave {jax.tree.structure(value)}, but it must match {self._noun}, "
                f"which is {hint}. A tuple is a PyTree; write a vector as a list or an array."
            ) from error
        if any(map(jnp.iscomplexobj, arrays)):
            raise TypeError(f"`{name}` gave complex values. Use real and imaginary components.")
        return [array.astype(self.dtype) for array in arrays]

    def flatten(self, name: str, value: PyTree) -> Vector:
        """The vector of a value that `name` gave, which must have this layout exactly."""
        leaves = self._leaves(name, value)
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf.shape != shape:
                raise ValueError(
                    f"`{name}` gave shape {leaf.shape}, but {self._noun} has shape {shape}. "
                    "Give one value for each component; nothing is broadcast."
                )
        return jnp.concatenate([leaf.ravel() for leaf in leaves])

    def flatten_scale(self, name: str, scale: Any) -> Vector | Columns:
        """A noise scale as the diagonal of G, or as G itself."""
        if getattr(scale, "shape", None) == () or isinstance(scale, int | float):
            scale = jax.tree.unflatten(self._structure, [scale] * len(self.shapes))
        blocks = [
            self._scale_block(name, leaf, shape)
            for leaf, shape in zip(self._leaves(name, scale), self.shapes, strict=True)
        ]
        if len({block.shape[1:] for block in blocks}) > 1:
            raise ValueError(
                f"`{name}` mixes forms or numbers of columns across the parts of {self._noun}. "
                "Make every part diagonal, or give every part the same number of columns."
            )
        return jnp.concatenate(blocks)

    def _scale_block(self, name: str, scale: Array, shape: tuple[int, ...]) -> Array:
        if scale.shape in ((), shape):
            return jnp.broadcast_to(scale, shape).ravel()
        if scale.shape[:-1] == shape and scale.shape[-1]:
            return scale.reshape(-1, scale.shape[-1])
        remedy = (
            " It looks transposed: put the noise axis last." if scale.shape[1:] == shape else ""
        )
        raise ValueError(
            f"`{name}` has shape {scale.shape}, but {self._noun} has shape {shape}. Give a "
            f"scalar, shape {shape} for diagonal noise, or {shape} + (m,) for m columns.{remedy}"
        )

    def unflatten_covariance(self, covariance: Matrix) -> Array:
        """Shape `x.shape + x.shape` for an array; for a PyTree, the matrix over its leaves."""
        return covariance.reshape(self.shapes[0] * 2) if self.is_array else covariance


def as_columns(scale: Vector | Columns) -> Columns:
    return jnp.diag(scale) if scale.ndim == 1 else scale


def times_draws(scale: Vector | Columns, xi: Array) -> Vector:
    """G ξ, without forming a diagonal G."""
    return scale * xi if scale.ndim == 1 else scale @ xi
