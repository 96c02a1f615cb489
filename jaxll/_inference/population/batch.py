"""Subjects' log-likelihoods at many values of the parameters, from one program of a fixed size."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._data.table import Table
from jaxll._inference.dispatch import bound, smooth_scores
from jaxll._inference.fitting.parameters import Template
from jaxll._inference.model import Model
from jaxll._inference.problem import FittingProblem
from jaxll._inference.subjects import Extents, extents_of, one_series
from jaxll._linalg.basics import Scalar, Vector
from jaxll._linalg.factor import LARGEST_UNPIVOTED


class _Call(NamedTuple):
    filters: float
    work: float


# XLA shares a multiple of 48 evenly among its threads. A call itself costs some of that work.
_FEWEST, _LEAST_WORK = 48, 4000
# Reverse mode keeps about a hundred numbers for each unit of work.
_MOST, _MOST_ON_AN_ACCELERATOR = _Call(1536, 2**18), _Call(12288, 2**22)
# Shorter subjects get a program of their own if that saves so many rows, which repays compiling.
_ROWS_WORTH_A_PROGRAM, _MOST_LENGTHS = 2000, 3


def subject_log_likelihood(
    model: Model, table: Table, template: Template, length: int, vector: Vector, extent: Extents
) -> Scalar:
    args, own = one_series(template.filled(vector), table, extent, length)
    return smooth_scores(bound(model, own, args)).total().value


def mapped_over_subjects(fn: Any, model: Model, *columns: Any) -> Any:
    if model.is_vectorised:
        return jax.vmap(fn)(*columns)
    return jax.lax.map(lambda row: fn(*row), columns)


def _batch(
    _: None,
    model: Model,
    table: Table,
    template: Template,
    length: int,
    has_slopes: bool,
    columns: tuple[Array, Extents],
) -> Any:
    one = partial(subject_log_likelihood, model, table, template, length)
    return mapped_over_subjects(jax.value_and_grad(one) if has_slopes else one, model, *columns)


_PROGRAM = compiled(_batch, Effort.LESS)


class Batch:
    def __init__(self, problem: FittingProblem, table: Table, template: Template, d: int) -> None:
        self._inputs, self._model = (table, template), problem.model
        self._work_of = partial(problem.work_of, d=d)
        # A CPU is far quicker to take in turn the filters that are not written out as scalars.
        self.is_vectorised = d <= LARGEST_UNPIVOTED or jax.default_backend() != "cpu"
        self.extents = extents_of(problem.tabulation)
        self.lengths = _padded_lengths(np.asarray(self.extents.length))
        self.count = len(self.lengths)

    @property
    def work(self) -> np.ndarray:
        """That of a node of each subject, in units of about a fifth of a microsecond."""
        return self._work_of(self.lengths)

    def __call__(
        self, subjects: np.ndarray, vectors: np.ndarray, model: Model | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """For vectors of shape (subjects, nodes, entries). With another model, the slopes are 0."""
        flat, owners = vectors.reshape(-1, vectors.shape[-1]), subjects.repeat(vectors.shape[1])
        values, slopes = np.empty(len(flat)), np.zeros_like(flat)
        used = replace(model or self._model, is_vectorised=self.is_vectorised)
        for length in np.unique(self.lengths[subjects]).tolist():
            lanes, width = np.flatnonzero(self.lengths[owners] == length), self._width(length)
            calls = np.resize(lanes, (-(-len(lanes) // width), width))
            columns = [
                (flat[each], Extents(*(x[owners[each]] for x in self.extents))) for each in calls
            ]
            parts = _PROGRAM.for_each(None, used, *self._inputs, length, model is None, columns)
            found = jax.tree.map(lambda *each: np.concatenate(each)[: len(lanes)], *parts)  # noqa: B023
            values[lanes], slopes[lanes] = found if model is None else (found, 0)
        return values.reshape(vectors.shape[:2]), slopes.reshape(vectors.shape)

    def _width(self, length: int) -> int:
        """The search makes many calls with a few nodes a subject, which a wider one would pad."""
        work, most = self._work_of(length), _MOST_ON_AN_ACCELERATOR
        wanted, room = most.filters, most.work / work
        if jax.default_backend() == "cpu":
            wanted = max(2 * int((self.lengths == length).sum()), _LEAST_WORK / work)
            room = min(_MOST.filters, _MOST.work / work)
        width = _FEWEST * 2 ** max(int(np.ceil(np.log2(wanted / _FEWEST))), 0)
        while width > max(room, 1):
            width //= 2
        return width


def _padded_lengths(counts: np.ndarray) -> np.ndarray:
    """For each subject, the number of rows of the program that takes it."""
    lengths = np.full_like(counts, counts.max())
    for _ in range(_MOST_LENGTHS - 1):
        trials = (np.where(counts <= n, np.minimum(lengths, n), lengths) for n in np.unique(counts))
        best = min(trials, key=np.sum)
        if lengths.sum() - best.sum() < max(_ROWS_WORTH_A_PROGRAM, lengths.sum() / 3):
            break
        lengths = best
    return lengths
