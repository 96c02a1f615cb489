"""Doses that the data hold and the model does not read."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.warnings import warn
from jaxll._compiler.analysis.dependence import uses_argument
from jaxll._compiler.cache.compiled import compiled
from jaxll._data.signals import changed, columns_of, is_input
from jaxll._data.table import Table
from jaxll._inference.model import Model
from jaxll._inference.statespace import StateSpace


def warn_of_unread_doses(args: PyTree, model: Model, table: Table) -> None:
    def has_doses(entry: Any) -> bool:
        if not (is_input(entry) and entry.hold == "impulse"):
            return False
        amounts = [getattr(entry, name) for name in columns_of(entry) if name != "ts"]
        return is_traced(amounts) or bool(np.any(amounts))

    keys = tuple(key for key, entry in table.covariates.items() if has_doses(entry))
    if keys and (unread := _unread.static_result(args, model, table, keys)):
        warn(
            f"The data have doses in {', '.join(map(repr, unread))} that the drift never reads, so "
            f"they have no effect. Add args[{unread[0]!r}](t) to the drift of their compartment, "
            "or leave them out of the data."
        )


@compiled
def _unread(args: PyTree, model: Model, table: Table, keys: tuple[Any, ...]) -> list[Any]:
    system = StateSpace(model, table, args).system
    t, x = table.ts[0], jnp.zeros(system.d, system.dtype)

    def is_read(key: Any) -> bool:
        def kick(amounts: Array) -> Array:
            own = {**system.args, key: changed(system.args[key], values=amounts)}
            return system.given(own).kick(t, x, t)

        return system.kicks is not None and uses_argument(kick, system.args[key].values)

    return [key for key in keys if not is_read(key)]
