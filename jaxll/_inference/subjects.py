"""One series cut out of a table, so that many can run side by side under `vmap`."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._data.covariates import with_covariates
from jaxll._data.table import Conditions, Table, Tabulation


class Extents(NamedTuple):
    """Where each series lies in a table."""

    first: Array | np.ndarray
    length: Array | np.ndarray


def extents_of(tabulation: Tabulation) -> Extents:
    firsts = np.flatnonzero(tabulation.table.is_first[: tabulation.count]).astype(np.int32)
    return Extents(firsts, np.diff(firsts, append=np.int32(tabulation.count)))


def one_series(args: PyTree, table: Table, extent: Extents, length: int) -> tuple[PyTree, Table]:
    """Its `args`, with its covariates, and a table of `length` rows. Spares repeat the first."""
    offsets = jnp.arange(length, dtype=jnp.int32)
    is_spare = offsets >= extent.length
    rows = extent.first + jnp.where(is_spare, 0, offsets)
    ts, starts, gaps, ys = (
        jnp.asarray(each)[rows] for each in (table.ts, table.starts, table.gaps, table.ys)
    )
    own = replace(
        table,
        ts=ts,
        starts=starts,
        gaps=gaps,
        ys=ys if table.is_complete else jnp.where(is_spare[:, None], jnp.nan, ys),
        is_first=is_spare | (offsets == 0),
        series=jnp.zeros_like(offsets),
        covariates={},
        distinct_gaps=None,
        conditions=table.conditions and _own(table.conditions, rows, is_spare),
    )
    return with_covariates(args, table.covariates, jnp.asarray(table.series)[extent.first]), own


def _own(conditions: Conditions, rows: Array, is_spare: Array) -> Conditions:
    """Those of the series with these rows. Spares repeat its last."""
    of_row = jnp.asarray(conditions.of_row)[rows]
    taken = jnp.minimum(of_row.min() + jnp.arange(conditions.most), of_row.max())
    values = jax.tree.map(lambda each: jnp.asarray(each)[taken], conditions.values)
    return Conditions(jnp.where(is_spare, -1, of_row - of_row.min()), 0 * taken, values, len(taken))
