"""One table as the user gave it: its times, and its values under their names."""

import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxll._base.tracers import PyTree, is_traced, numpy_for
from jaxll._base.warnings import warn
from jaxll._data.columns import Rows, named_columns
from jaxll._data.numbers import as_floats
from jaxll._data.times import CLOCK_NAMES

_LABEL_NAMES = re.compile(r"id|index|rownames|series|subject|patient|unnamed: \d+", re.IGNORECASE)


class Form(NamedTuple):
    """How the entries of one row are arranged."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...] | None
    """Of the leaves of a dictionary, or of the columns of a frame."""
    is_frame: bool = False
    was_sorted: bool = False
    """Whether a dictionary's keys were given in another order than JAX's, which is alphabetical."""

    def row(self, vector: Any) -> PyTree:
        pieces = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        leaves = [
            vector[a:b].reshape(s) for a, b, s in zip(pieces, pieces[1:], self.shapes, strict=False)
        ]
        return jax.tree.unflatten(self.structure, leaves)


def leaf_names(tree: PyTree) -> tuple[str, ...]:
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    return tuple(jax.tree_util.keystr(path, simple=True, separator=".") for path in paths)


def read_values(name: str, ys: Any, rows: Rows, times: Any) -> tuple[Any, Form]:
    """A row for each time and a column for each value, and how those make up one observation."""
    ys = rows.first_in(ys)
    columns = named_columns(ys)
    if columns:
        values = _read_tree(name, columns, rows, times)
        if all(leaf.ndim == 1 for leaf in values.values()):
            structure, names = jax.tree.structure(0), tuple(map(str, values))
            form = Form(structure, ((len(names),),), names, is_frame=True)
            return np.stack(list(values.values()), axis=1), form
        tree = values
    else:
        tree = _read_tree(name, ys, rows, times)
    leaves, structure = jax.tree.flatten(tree)
    if not leaves:
        raise ValueError(f"`{name}` has no columns. Give one or more.")
    is_named = isinstance(tree, dict)
    form = Form(
        structure,
        tuple(leaf.shape[1:] for leaf in leaves),
        leaf_names(tree) if is_named else None,
        was_sorted=is_named and list(tree) != sorted(tree),
    )
    xp = numpy_for(leaves)
    return xp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1), form


def _read_tree(name: str, ys: Any, rows: Rows, times: Any) -> PyTree:
    if isinstance(ys, dict):
        tree = {key: _read_tree(f"{name}[{key!r}]", each, rows, times) for key, each in ys.items()}
        for key, column in tree.items():
            _check_is_a_measurement(f"{name}[{key!r}]", str(key).strip(), column, times, len(tree))
        return tree
    ys = rows.first_in(ys)
    values = jnp.asarray(ys) if is_traced(ys) else as_floats(name, ys)
    if (order := rows.order_of(name, ys)) is not None:
        values = np.concatenate([values, np.full_like(values[:1], np.nan)])[order]
    if not values.ndim or len(values) != len(times) or not values.size:
        hint = " It looks transposed: put time first." if values.shape[1:] == (len(times),) else ""
        raise ValueError(
            f"`{name}` has shape {values.shape}, but there are {len(times)} times. Give one row "
            f"for each time; for several series, give lists as both `ts` and `ys`.{hint}"
        )
    if not is_traced(values) and np.isinf(values).any():
        index = ", ".join(map(str, np.argwhere(np.isinf(values))[0]))
        raise ValueError(f"`{name}[{index}]` is infinite. Use NaN for a missing value.")
    return values


def _check_is_a_measurement(name: str, key: str, column: Any, times: Any, columns: int) -> None:
    if columns == 1 or not isinstance(column, np.ndarray) or column.ndim != 1 or len(column) < 3:
        return
    is_clock, is_label = CLOCK_NAMES.fullmatch(key), _LABEL_NAMES.fullmatch(key)
    is_times = not is_traced(times) and times.dtype.kind in "iuf" and np.array_equal(column, times)
    if is_times and is_clock:
        raise ValueError(
            f"`{name}` holds the times, which are not a measurement. Leave that column out of `ys`."
        )
    # Times restart with each series of a long table, and rise between.
    if is_times or (is_clock and np.mean(np.diff(column) > 0) >= 2 / 3):
        kind, remedy = "a time", "Leave it out of `ys`"
    elif is_label and (np.isnan(column) | (column % 1 == 0)).all():
        kind, remedy = "a label", "Leave it out of `ys`, and give subjects' labels as `series`"
    else:
        return
    warn(
        f"`{name}` looks like {kind}, but is used as a measurement. {remedy}; or, if it is one, "
        "give the values as an array."
    )


def in_form_of(first: Form, name: str, table: Any, form: Form) -> Any:
    """A later series' columns, in the order of the first's."""
    names, wanted = form.names, first.names
    is_flat = all(each.is_frame or not any(each.shapes) for each in (first, form))
    if names is not None and wanted is not None and names != wanted:
        if set(names) == set(wanted) and is_flat:
            return table[:, [names.index(each) for each in wanted]]
        # One column cannot be mistaken for another.
        if not (form.is_frame and first.is_frame and len(names) == len(wanted) == 1):
            raise ValueError(
                f"`{name}` has the columns {list(names)}, but `ys[0]` has {list(wanted)}. Give "
                "every series the same columns, with NaN for any that it lacks."
            )
    is_alike = form.structure == first.structure or (is_flat and names == wanted)
    if not is_alike or table.shape[1] != sum(int(np.prod(shape)) for shape in first.shapes):
        raise ValueError(
            f"`{name}` has other components than `ys[0]`. Give every series the same columns, with "
            "NaN for any that it lacks."
        )
    return table
