"""Several numbers as the bits of one complex128, the widest entry that an XLA array has."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxll._base.versions import enable_x64

_BYTES = 16


def in_packs(dtypes: Sequence[np.dtype]) -> list[list[int]]:
    """The places of the numbers that go into each pack."""
    packs = []
    for width in (4, 8):
        places = [i for i, each in enumerate(dtypes) if _width(each) == width]
        most = _BYTES // width
        packs += [places[first : first + most] for first in range(0, len(places), most)]
    return packs + [[i] for i, each in enumerate(dtypes) if _width(each) is None]


def _width(dtype: np.dtype) -> int | None:
    is_plain = dtype.kind in "biu" or dtype in (np.float32, np.float64)
    return max(dtype.itemsize, 4) if is_plain else None


def packed(values: Sequence[Array]) -> Array:
    if len(values) == 1:
        return values[0]
    with enable_x64(True):
        words = [_as_word(value).astype(np.uint64) for value in values]
        if _width(values[0].dtype) == 4:
            words += words[:1] * (4 - len(words))
            words = [low | (high << np.uint64(32)) for low, high in (words[:2], words[2:])]
        return lax.complex(*(lax.bitcast_convert_type(word, np.float64) for word in words))


def _as_word(value: Array) -> Array:
    value = value.astype(np.int32) if value.dtype.itemsize < 4 else value
    # Negation is exact. If a mere cast ended the kernel, XLA would not update its arrays in place.
    return lax.bitcast_convert_type(-value, f"uint{8 * value.dtype.itemsize}")


def unpacked(pack: Array, dtypes: Sequence[np.dtype]) -> list[Any]:
    if len(dtypes) == 1:
        return [pack]
    with enable_x64(True):
        words = [
            lax.bitcast_convert_type(part, np.uint64) for part in (lax.real(pack), lax.imag(pack))
        ]
        if _width(dtypes[0]) == 4:
            words = [
                (word >> np.uint64(shift)).astype(np.uint32) for word in words for shift in (0, 32)
            ]
        return [
            (-lax.bitcast_convert_type(word, dtype if dtype.itemsize >= 4 else jnp.int32)).astype(
                dtype
            )
            for word, dtype in zip(words, dtypes, strict=False)
        ]
