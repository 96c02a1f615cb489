"""Estimates with their errors: printing, intervals and merging."""

from dataclasses import dataclass
from functools import reduce
from math import floor, isfinite, log10
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32
from scipy.special import stdtrit

from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.validation import check_instance
from jaxll._montecarlo.merging import merged
from jaxll._montecarlo.naming import NamesScheme
from jaxll._random.sobol import SCRAMBLINGS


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

        It cannot see a difference that lies within their errors. It refuses a repeated key, and
        runs with other steps or schemes. A chosen scheme merges with `MomentLL`, whose accuracy it
        has.
        """
        for other in others:
            check_instance("other", other, Expectation, "the result of `expectation`")
        return reduce(merged, others, self)

    def __repr__(self) -> str:
        if not all(map(eqx.is_array, jax.tree.leaves(self))) or is_traced(self):
            return eqx.tree_pformat(self)
        return f"{describe(self.value, self.stderr)}  {self._summary}"

    @property
    def _summary(self) -> str:
        """The end of its printed form: the paths, and how they were stepped."""
        failed = f", {np.sum(self.failed):,} failed" if np.any(self.failed) else ""
        return f"({self.paths:,} paths{failed}{self._chosen()})"


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """What `estimate`, `stationary`, `rare_event` and `escape_time` return.

    It prints as value ± error.

    Attributes:
        value: The estimate.
        stderr: Its sampling error.
        bias: An estimated bound on the size of its bias. It is infinite if none was found.
        steps: The finest number of steps used; with an `Input`, between two of its times.
        paths: The most paths used at any one number of steps.
        work: The path-steps spent in all.
        converged: Whether `error()` is within the tolerance for every component, the steps were
            seen to resolve the model, and a second scheme on another grid agreed.
        scheme: The name of the scheme, whether given or chosen.
        reason: If it has not converged, why not, and what would help.
    """

    value: PyTree
    stderr: PyTree
    bias: PyTree
    steps: int
    paths: int
    work: int
    converged: bool
    scheme: str | None = None
    reason: str | None = None

    def error(self, level: float = 0.95) -> PyTree:
        """A bound on the total error, at this confidence: the bias plus the sampling margin."""
        width = student_quantile(level, SCRAMBLINGS)
        return jax.tree.map(lambda bias, stderr: bias + width * stderr, self.bias, self.stderr)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of a confidence interval for the true value."""
        return around(self.value, self.error(level))

    def __repr__(self) -> str:
        state = (
            "95%, bias included" if self.converged else "NOT converged, so the error may be larger"
        )
        steps = f"{self.steps:,} steps" + (f" of {self.scheme}" if self.scheme else "")
        detail = f"{state}; {steps}, {self.paths:,} paths"
        return f"{describe(self.value, self.error())}  ({detail})"
