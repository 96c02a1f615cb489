"""Estimates with their errors: printing, intervals and merging."""

from collections.abc import Sequence
from functools import partial, reduce
from math import floor, isfinite, log10
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32
from scipy.special import stdtrit

from jaxll._model.inputs import PyTree, check_instance
from jaxll._montecarlo.failures import add_counts
from jaxll._montecarlo.naming import NamesScheme, method_of
from jaxll._montecarlo.pooling import Summary, disagree, pooled
from jaxll._schemes.choice import SCHEMES
from jaxll._staging.dependence import is_traced, numpy_for
from jaxll._staging.surroundings import warn


def student_quantile(level: float, groups: int) -> float:
    """The half-width, in standard errors, of an interval from this many independent groups."""
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, as 0.95 does; got {level}.")
    return float(stdtrit(groups - 1, (1 + level) / 2))


def around(value: PyTree, margin: PyTree) -> tuple[PyTree, PyTree]:
    return jax.tree.map(jnp.subtract, value, margin), jax.tree.map(jnp.add, value, margin)


def _with_error(value: Any, error: float) -> str:
    """To the second digit of the error."""
    if isinstance(value, complex) or not (isfinite(value) and isfinite(error) and error > 0):
        return f"{value:.7g} ± {error:.2g}"
    last, first = floor(log10(error)) - 1, floor(log10(max(abs(value), error)))
    if -5 < first < 7 and last > -10:
        return f"{value:.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}"
    return f"{value:.{min(first - last, 15)}e} ± {error:.1e}"


def describe(value: PyTree, stderr: PyTree) -> str:
    def one(mean: Any, error: Any) -> str:
        means, errors = np.asarray(mean), np.asarray(error)
        formatter: Any = {"int": lambda i: _with_error(means.item(i), errors.item(i))}
        places = np.arange(means.size).reshape(means.shape)
        return np.array2string(places, separator=", ", formatter=formatter, threshold=24)

    pairs = jax.tree.leaves_with_path(jax.tree.map(one, value, stderr))
    return "\n".join(
        f"{jax.tree_util.keystr(path, simple=True, separator='.')}: {text}" if path else text
        for path, text in pairs
    )


def _placed(arrays: Sequence[Any]) -> list[Array]:
    return [jax.device_put(each) for each in arrays]


class Expectation(NamesScheme):
    """What `expectation` returns. It prints as value ± stderr.

    Attributes:
        value: The mean of `fn` over the paths, NaN from the time that any path fails.
        stderr: Its standard error. This is sampling error alone, without the scheme's bias.
        paths: The number of paths.
        failed: How many of them failed.
        groups: The number of independent paths, pairs or scramblings behind `stderr`.
        scheme: The name of the scheme, with `substeps` and `doubtful` as in `Paths`.
    """

    value: PyTree
    stderr: PyTree
    paths: int = eqx.field(static=True)
    failed: Int[Array, ""]
    groups: int = eqx.field(static=True)
    _method: str = eqx.field(static=True)
    _seeds: UInt32[Array, "runs 2"]
    _lost: PyTree = eqx.field(default=None, kw_only=True)
    """After a merge, what rounding has kept out of `value`."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_lost": None, **state})

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of Student's confidence interval for the scheme's own mean."""
        width = student_quantile(level, self.groups)
        return around(self.value, jax.tree.map(lambda error: width * error, self.stderr))

    def merge(self, *others: "Expectation") -> "Expectation":
        """The result over the paths of several runs of one problem, each with its own key.

        Runs with equal groups give exactly the mean and error of their pooled sample. Others,
        such as `Sobol` runs of different sizes, are weighted by their paths. It warns of runs
        that differ by far more than chance allows.
        """
        return reduce(Expectation._merged_with, others, self)

    def _merged_with(self, other: "Expectation") -> "Expectation":
        check_instance("other", other, Expectation, "the result of `expectation`")
        xp = numpy_for((self, other))
        self._check_mergeable(other)
        pairs = list(zip(self._samples(xp), other._samples(xp), strict=True))
        if xp is np and any(disagree(*pair) for pair in pairs):
            warn(
                f"These runs differ by far more than their errors: {self} and {other}. They seem "
                "to be of different models, parameters or times, and then their average means "
                "nothing. Merge runs that differ only in key and paths."
            )
        means, lost, errors = zip(*(pooled(*pair, xp) for pair in pairs), strict=True)
        rebuilt = partial(jax.tree.unflatten, jax.tree.structure(self.value))
        placed = _placed if xp is np else list
        counts = [
            add_counts(*(xp.asarray(getattr(run, name), np.int32) for run in (self, other)))
            for name in ("failed", "doubtful")
        ]
        return Expectation(
            rebuilt(placed(means)),
            rebuilt(placed(errors)),
            self.paths + other.paths,
            placed(counts[:1])[0],
            self.groups + other.groups,
            self._method,
            xp.concatenate([xp.asarray(self._seeds), xp.asarray(other._seeds)], axis=-2),
            _scheme=self._scheme or other._scheme,
            _record=other._record if self._record is None else self._record,
            _doubtful=counts[1],
            _lost=rebuilt(lost),
        )

    def _samples(self, xp: Any) -> list[Summary]:
        means, errors = jax.tree.leaves(self.value), jax.tree.leaves(self.stderr)
        lost = [0] * len(means) if self._lost is None else jax.tree.leaves(self._lost)
        return [
            Summary(xp.asarray(mean), rest, xp.asarray(error), self.paths, self.groups)
            for mean, rest, error in zip(means, lost, errors, strict=True)
        ]

    def _methods(self) -> set[str]:
        """The method asked for, and the one that was chosen for it."""
        if self._record is None or is_traced(self._record) or self._record.ndim > 1:
            return {self._method}
        steps, chosen = int(self._method.split()[0]), SCHEMES[int(self._record[0])]
        return {self._method, method_of(steps * self.substeps, chosen)}

    def _check_mergeable(self, other: "Expectation") -> None:
        shapes = [jax.tree.map(np.shape, run.value) for run in (self, other)]
        is_alike = self._method == other._method or not self._methods().isdisjoint(other._methods())
        if not is_alike or shapes[0] != shapes[1]:
            raise ValueError(
                f"These runs estimate different things: shape {shapes[0]} by {self._method}, "
                f"and {shapes[1]} by {other._method}. Merge runs that differ only in key and paths."
            )
        if is_traced((self._seeds, other._seeds)):
            return
        ours, theirs = (np.array(run._seeds, order="C").view(np.uint64) for run in (self, other))
        if (ours == theirs.swapaxes(-1, -2)).any():
            raise ValueError(
                "These runs used the same key, so they share paths and the merged error would be "
                "too small. Give each run its own key, from `jax.random.split`."
            )

    def __repr__(self) -> str:
        if not all(map(eqx.is_array, jax.tree.leaves(self))) or is_traced(self):
            return eqx.tree_pformat(self)
        failed = f", {np.sum(self.failed):,} failed" if np.any(self.failed) else ""
        return (
            f"{describe(self.value, self.stderr)}  ({self.paths:,} paths{failed}{self._chosen()})"
        )
