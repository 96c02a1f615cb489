"""The model as the fitting programs take it, and how those are compiled."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx

from jaxll._base.tracers import PyTree
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._compiler.cache.widening import widened
from jaxll._data.table import Table
from jaxll._linalg.pade import Pade
from jaxll._model.emission import Emission
from jaxll._model.observation import Observation
from jaxll._model.passage import Passage
from jaxll._model.sde import SDE
from jaxll._schemes.base import Scheme
from jaxll._schemes.moment import MomentLL

# These degrees solve a linear model to about 1e-13.
DEFAULT_SCHEME = MomentLL(Pade(5, 5))
SIMULATED_SUBSTEPS = 4

# Up to so many values, a fit would spend longer on a better program than that would save.
_EFFORTS = ((2**10, Effort.LEAST), (2**17, Effort.LESS))


class Model(eqx.Module):
    sde: SDE
    observation: Observation | Emission | Passage | None
    scheme: Scheme
    substeps: int = eqx.field(static=True)
    is_x64_off: bool = eqx.field(static=True)
    """Whether the user's own setting differs from the program's."""
    is_vectorised: bool = eqx.field(static=True, default=False)
    """Whether many filters run side by side, under `vmap`."""

    def in_float64(self) -> "Model":
        sde, observation = widened((self.sde, self.observation), self.is_x64_off)
        return replace(self, sde=sde, observation=observation)


def effort_for(table: Table) -> Effort:
    if table.conditions is not None:
        # The work is in the solves, however few the trials.
        return Effort.LESS
    return next((effort for most, effort in _EFFORTS if table.ys.size <= most), Effort.FULL)


def compiled_for_table(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `fn(args, model, table, *rest)`, with the less effort the smaller its table."""
    programs = {effort: compiled(fn, effort) for effort in Effort}

    def call(args: PyTree, model: Model, table: Table, *rest: Any) -> Any:
        return programs[effort_for(table)](args, model, table, *rest)

    return call
