"""Estimates with their errors: printing, intervals and merging."""

from math import floor, isfinite, log10
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32
from scipy.special import stdtrit

from jaxll._linalg.basics import safe_sqrt
from jaxll._model.inputs import PyTree, check_instance
from jaxll._montecarlo.accumulator import square
from jaxll._montecarlo.failures import add_counts
from jaxll._montecarlo.naming import NamesScheme, method_of
from jaxll._schemes.choice import SCHEMES
from jaxll._staging.dependence import is_traced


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

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of Student's confidence interval for the scheme's own mean."""
        width = student_quantile(level, self.groups)
        return around(self.value, jax.tree.map(lambda error: width * error, self.stderr))

    def merge(self, *others: "Expectation") -> "Expectation":
        """The result over the paths of several runs of one problem, each with its own key.

        Runs with equal groups give exactly the mean and error of their pooled sample. Others,
        such as `Sobol` runs of different sizes, are weighted by their paths.
        """
        if not others:
            return self
        other = others[0]
        self._check_mergeable(other)
        paths, groups = self.paths + other.paths, self.groups + other.groups
        share = other.paths / paths

        def stderr(a: Array, a_error: Array, b: Array, b_error: Array) -> Array:
            if self.paths * other.groups != other.paths * self.groups:
                return safe_sqrt(((1 - share) * a_error) ** 2 + (share * b_error) ** 2)
            variance = share * (1 - share) * square(a - b)
            for weight, run, error in ((1 - share, self, a_error), (share, other, b_error)):
                variance += weight * (run.groups - 1) * error**2 if run.groups > 1 else 0
            return safe_sqrt(variance / float(groups - 1))

        return Expectation(
            jax.tree.map(lambda a, b: a + share * (b - a), self.value, other.value),
            jax.tree.map(stderr, self.value, self.stderr, other.value, other.stderr),
            paths,
            add_counts(self.failed, other.failed),
            groups,
            self._method,
            jnp.concatenate([self._seeds, other._seeds], axis=-2),
            **self._merged_names(other),
        ).merge(*others[1:])

    def _merged_names(self, other: "Expectation") -> dict[str, Any]:
        record = other._record if self._record is None else self._record
        doubtful = jnp.asarray(add_counts(self.doubtful, other.doubtful), jnp.int32)
        return {"_scheme": self._scheme or other._scheme, "_record": record, "_doubtful": doubtful}

    def _methods(self) -> set[str]:
        """The method asked for, and the one that was chosen for it."""
        if self._record is None or is_traced(self._record) or self._record.ndim > 1:
            return {self._method}
        steps, chosen = int(self._method.split()[0]), SCHEMES[int(self._record[0])]
        return {self._method, method_of(steps * self.substeps, chosen)}

    def _check_mergeable(self, other: "Expectation") -> None:
        check_instance("other", other, Expectation, "the result of `expectation`")
        shapes = [jax.tree.map(jnp.shape, run.value) for run in (self, other)]
        if self._methods().isdisjoint(other._methods()) or shapes[0] != shapes[1]:
            raise ValueError(
                f"These runs estimate different things: shape {shapes[0]} by {self._method}, "
                f"and {shapes[1]} by {other._method}. Merge runs that differ only in key and paths."
            )
        seeds = (self._seeds[..., None, :], other._seeds[..., None, :, :])
        if not is_traced(seeds) and (seeds[0] == seeds[1]).all(axis=-1).any():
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
