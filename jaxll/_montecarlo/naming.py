"""How a result names the scheme that made it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxll._model.faults import Fault
from jaxll._montecarlo.failures import Counts, count_of
from jaxll._schemes.base import Scheme
from jaxll._schemes.choice import MOMENT, SCHEMES
from jaxll._staging.dependence import is_traced

Record = Int[Array, "*batch 3"]
"""The scheme chosen, its substeps, and the number of paths in doubt."""


def names(scheme: Scheme | None, choice: Any, failures: Counts) -> dict[str, Any]:
    """The fields of a `NamesScheme`, from the scheme given or else the choice made."""
    if choice is None:
        return {"_scheme": name_of(scheme)}
    return {"_record": jnp.append(choice, count_of(Fault.STIFF, failures))}


def name_of(scheme: Scheme | None) -> str | None:
    return None if scheme is None else type(scheme).__name__


def method_of(steps: int | Array, scheme: Scheme | None) -> str:
    """What runs must share to merge. A chosen scheme stands for the one whose accuracy it has."""
    return f"{steps} steps of {eqx.tree_pformat(scheme or SCHEMES[MOMENT], width=1000)}"


class NamesScheme(eqx.Module):
    """A result with the name of a given scheme, or the record of a chosen one.

    The record is an array, because under `jit` the choice is made only when the program runs.
    """

    _scheme: str | None = eqx.field(static=True, default=None, kw_only=True)
    _record: Record | None = eqx.field(default=None, kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first pickles have neither field.
        self.__dict__.update({"_scheme": None, "_record": None, **state})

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
        return self._entry(1, otherwise=1)

    @property
    def doubtful(self) -> Any:
        """The number of paths on which a chosen scheme took an unstable step."""
        return self._entry(2, otherwise=0)

    def _entry(self, place: int, otherwise: int) -> Any:
        if self._record is None:
            return otherwise
        entry = self._record[..., place]
        return entry if is_traced(entry) or entry.ndim else int(entry)

    def _chosen(self) -> str:
        """The end of a printed result."""
        if self._record is None or self._record.ndim > 1:
            return ""
        parts = f" in {self.substeps} substeps" if self.substeps > 1 else ""
        doubt = f", UNSTABLE on {self.doubtful:,} paths" if self.doubtful else ""
        return f"; chose {self.scheme}{parts}{doubt}"
