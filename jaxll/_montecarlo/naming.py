"""How a result names the scheme that made it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxll._base.tracers import is_traced
from jaxll._montecarlo.failures import Counts, count_in_doubt
from jaxll._schemes.base import Scheme
from jaxll._schemes.candidates import MOMENT, SCHEMES

Record = Int[Array, "*batch 2"]
"""The scheme chosen, and its substeps."""


def names(scheme: Scheme | None, choice: Any, failures: Counts) -> dict[str, Any]:
    """The fields of a `NamesScheme`, from the scheme given or else the choice made."""
    record, doubtful = jax.tree.map(jnp.asarray, (choice, count_in_doubt(failures)))
    return {"_scheme": name_of(scheme), "_record": record, "_doubtful": doubtful}


def name_of(scheme: Scheme | None) -> str | None:
    return None if scheme is None else type(scheme).__name__


def method_of(steps: int | Array, scheme: Scheme | None) -> str:
    """What runs must share to merge. Any chosen scheme goes by one name."""
    return f"{steps} steps of {eqx.tree_pformat(scheme or SCHEMES[MOMENT], width=1000)}"


class NamesScheme(eqx.Module):
    """A result with the name of a given scheme, or the record of a chosen one.

    The record is an array, because under `jit` the choice is made only when the program runs.
    """

    _scheme: str | None = eqx.field(static=True, default=None, kw_only=True)
    _record: Record | None = eqx.field(default=None, kw_only=True)
    _doubtful: Int[Array, "*batch"] | None = eqx.field(default=None, kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first pickles have none of these fields.
        self.__dict__.update({"_scheme": None, "_record": None, "_doubtful": None, **state})

    @property
    def scheme(self) -> Any:
        """The name of the scheme that was given or chosen; after `vmap`, a list of them."""
        if self._record is None:
            return self._scheme
        if is_traced(self._record):
            raise TypeError(
                "The scheme is chosen when the program runs. Return the result, then ask."
            )
        return np.array(list(map(name_of, SCHEMES)))[np.asarray(self._record)[..., 0]].tolist()

    @property
    def substeps(self) -> Any:
        """How many steps of the scheme make one step of the grid."""
        return 1 if self._record is None else _plain(self._record[..., 1])

    @property
    def doubtful(self) -> Any:
        """The number of paths whose steps were too long or were stopped by a bound.

        Under `jit`, nothing else says so.
        """
        return 0 if self._doubtful is None else _plain(self._doubtful)

    def _chosen(self) -> str:
        """The end of a printed result."""
        doubt = f"; {np.sum(self.doubtful):,} paths DOUBTFUL" if np.any(self.doubtful) else ""
        if self._record is None or self._record.ndim > 1:
            return doubt
        parts = f" in {self.substeps} substeps" if self.substeps > 1 else ""
        return f"; chose {self.scheme}{parts}{doubt}"


def _plain(count: Array) -> Any:
    return count if is_traced(count) or count.ndim else int(count)
