"""The result of a fit, and its table."""

import html
from dataclasses import dataclass
from math import inf, log
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxll._base.tracers import PyTree
from jaxll._base.warnings import warn
from jaxll._compiler.cache.calls import unchanging_functions
from jaxll._inference.fitting.exploring import Peak, Profile
from jaxll._inference.fitting.objective import Objective
from jaxll._inference.fitting.parameters import Box
from jaxll._inference.population.result import RandomEffects
from jaxll._inference.replicates import simulate_fit

_MOST_ROWS = 40
# A profile that rises this far above the fit shows that it was no maximum.
_HIGHER = 0.01
_SANDWICH = "This is a Gaussian quasi-likelihood, with sandwich errors."


class Row(NamedTuple):
    name: str
    estimate: float
    stderr: float
    remark: str
    lower: float = -inf
    upper: float = inf

    def interval(self, level: float) -> tuple[float, float]:
        """Wald's, in the coordinate that takes the bounds to infinity, so it lies within them."""
        box = Box(np.array([self.lower]), np.array([self.upper]))
        u = box.unbounded(np.array([self.estimate]))
        margin = _score(level) * self.stderr / box.bounded(u)[1]
        low, high = (float(box.bounded(u + sign * margin)[0][0]) for sign in (-1, 1))
        return low, high


def _score(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, as 0.95 does; got {level}.")
    return float(ndtri((1 + level) / 2))


def table_lines(table: list[list[str]], space: int = 13) -> list[str]:
    """After the headings, each row has a parameter's name, its numbers and a remark."""
    shown, more = table[: _MOST_ROWS + 1], len(table) - _MOST_ROWS - 1
    width = max(len(cells[0]) for cells in shown)
    lines = [
        f"{name:<{width}}{''.join(f'{cell:>{space}}' for cell in cells)}  {remark}".rstrip()
        for name, *cells, remark in shown
    ]
    return [*lines, f"and {more} more parameters"] if more > 0 else lines


def as_html(result: Any) -> str:
    return f'<pre style="white-space: pre-wrap">{html.escape(repr(result))}</pre>'


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """What `fit` returns. It prints as a table.

    Attributes:
        args: The estimates, in the structure of the starting `args`.
        stderr: Standard errors in that structure: 0 for a fixed parameter, and NaN for one that
            is at a bound or that the data do not determine.
        covariance: That of the estimates, over the free parameters in the order of `names`.
        names: The names of the free parameters.
        log_likelihood: The log-likelihood at the estimates.
        observations: The number of values whose density it counts.
        converged: Whether the estimates are within 0.1 standard errors of a maximum, and on no
            plateau.
        steps: The number of steps that the optimiser took.
        notes: What the reader must know, such as an estimate at a bound. Each is also a warning.
        time_origin: With dates, the date at which t = 0. Pass it to later calls on other dates.
        monte_carlo_error: With `particles` or `random`, the error in `log_likelihood`; otherwise 0.
        is_sandwich: Whether a Gaussian law stood in for the true one. The covariance, errors,
            intervals and profiles then allow for that. Otherwise they rest on the inverse Hessian.
        random: With `random`, the `RandomEffects`; otherwise None.
        log_prior: With `priors`, their log density at the estimates; otherwise None.

    For a linear model, and with `particles`, the errors come from the Hessian H. Otherwise they are
    sandwich errors, H⁻¹JH⁻¹, where J sums the outer products of the rows' gradients; or of the
    series', with a hidden state and many series. J is too small on few rows or with heavy tails, so
    the sandwich is never taken below H⁻¹ in any direction. AIC and BIC are those of the Gaussian
    likelihood. A pickled `Fit` keeps everything but its model and data, so it cannot `profile`.

    A note may say any of these:

    - It has not converged: the estimates are over 0.1 standard errors from a maximum.
    - It is on a plateau: the likelihood is level one way and falls the other, and a search along it
      found nothing higher.
    - An estimate is at a bound. It has no standard error, and the others are conditional on it.
    - The Hessian is singular: the data do not determine the named parameters.
    - The transitions are too long: four times the `substeps` would move an estimate by over half a
      standard error.
    - The Gaussian approximation matters, by the check that `log_likelihood` describes. `fit` also
      makes that check at the starting `args`, and notes it if the loss there could account for the
      fit's gain. And it notes it if the noise may depend on a component that is not measured, and
      large residuals come in runs. Those two catch a search that runs to where the filter takes the
      state to be known, as Heston's model does to a correlation of −1.
    - The model varies in time between the observations, where no step sees it.
    - Rows are far from the prediction: their residuals pass 8, or 12 times the others' robust
      spread.
    - There are duplicates: most repeated times repeat their values too.
    """

    args: PyTree
    stderr: PyTree
    covariance: np.ndarray
    names: tuple[str, ...]
    log_likelihood: float
    observations: int
    converged: bool
    steps: int
    notes: tuple[str, ...]
    _rows: tuple[Row, ...]
    time_origin: Any = None
    _objective: Objective | None = None
    """The model and its data, which are not pickled."""
    monte_carlo_error: float = 0.0
    is_sandwich: bool = False
    _widening: np.ndarray | None = None
    """Each free parameter's standard error, over what the Hessian alone gives."""
    random: RandomEffects | None = None
    log_prior: float | None = None
    _bias: float = 0.0
    """What the search's own log-likelihood has beyond the one that is reported."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_objective": None}

    @property
    def _values(self) -> np.ndarray:
        """The vector of all the parameters."""
        return np.array([row.estimate for row in self._rows])

    def _place(self, name: Any) -> int:
        found = [i for i, row in enumerate(self._rows) if row.name in (str(name), f"args[{name}]")]
        if not found or self._rows[found[0]].name not in self.names:
            raise ValueError(
                f"`name` = {name!r} is no free parameter. Use one of {list(self.names)}."
            )
        return found[0]

    def interval(self, name: Any, level: float = 0.95) -> tuple[float, float]:
        """The interval of the table: from the standard error, and within the bounds."""
        return self._rows[self._place(name)].interval(level)

    def profile(self, name: Any, level: float = 0.95) -> tuple[float, float]:
        """The ends of a profile-likelihood interval, which is the better one on few data.

        An end that the data do not limit is the parameter's bound, or infinite. With sandwich
        errors the likelihood ratio is scaled to match them, as in Stafford (1996), "A robust
        adjustment of the profile likelihood".
        """
        place, score, objective = self._place(name), _score(level), self._objective
        if objective is None:
            raise ValueError(
                "This `Fit` was pickled or copied, which keeps neither its model nor its data. "
                "Call `fit` again with `args=result.args`, which is quick, and profile that."
            )
        if self._widening is not None:
            score *= np.fmax(self._widening[self.names.index(self._rows[place].name)], 1)
        peak = Peak(self._values, self.log_likelihood + self._bias + (self.log_prior or 0))
        with (
            unchanging_functions(),
            objective.problem.precision(),
            np.errstate(over="ignore", invalid="ignore", divide="ignore"),
        ):
            profile = Profile(objective, peak, place, self._rows[place].stderr)
            low, high = sorted(profile.end(sign, score) for sign in (-1, 1))
        if profile.highest > peak.height + _HIGHER + 4 * self.monte_carlo_error:
            warn(
                f"The profile reached a log-likelihood of {profile.highest:.4f}, above the fit's "
                f"{peak.height:.4f}, so the interval is wrong. Fit again with more `starts`."
            )
        return low, high

    def simulate(
        self,
        key: Any,
        replicates: int | None = None,
        *,
        ts: Any = None,
        ys: Any = None,
        series: Any = None,
        covariates: Any = None,
        substeps: int | None = None,
    ) -> Any:
        """New data from the model at the estimates, as NumPy arrays laid out like `ys`.

        They have the data's times, covariates, missing values and limits. Each series starts from a
        draw of the prior or, with no `Observation`, from its first row. With `random`, each is a
        new subject. A frame's columns come back in a dictionary if the model names them.

        Args:
            replicates: How many sets of data, on a new first axis. By default one, with no axis.
            ts: With `series` and `covariates`, another design, as `fit` takes it and
                `dose_records` gives it.
            ys: On another design, NaN where no value is wanted. If it is all NaN, or has only the
                first row of each series of exact data, every value is given.
            substeps: The steps between two rows. By default a pilot run finds how many are needed.
                A linear model with no jumps is exact in one.

        With a `Passage` it returns the pair `ts, ys` of new trials, with times in the model's unit.
        A trial that did not end keeps its deadline, and the others draw one from Kaplan and Meier's
        estimate over all the data. With none, a trial is left unfinished at eight times the longest
        time. On another design, `ts` is how long each trial is watched.

        The values include the error of measurement, but not that of the estimates.
        """
        design = {"ts": ts, "ys": ys, "series": series, "covariates": covariates}
        return simulate_fit(self, key, replicates, **design, substeps=substeps)

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2k − 2 log L, for k free parameters."""
        return 2 * len(self.names) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, k log n − 2 log L, for n `observations`."""
        return len(self.names) * log(self.observations) - 2 * self.log_likelihood

    def __repr__(self) -> str:
        table = [["parameter", "estimate", "stderr", "2.5%", "97.5%", ""]]
        for row in self._rows:
            numbers = (
                []
                if row.remark
                else [f"{row.stderr:.3g}", *map("{:.6g}".format, row.interval(0.95))]
            )
            table.append([row.name, f"{row.estimate:.6g}", *numbers, row.remark])
        state = "converged" if self.converged else "NOT converged"
        error = f" ± {self.monte_carlo_error:.2g}" if self.monte_carlo_error > 5e-6 else ""
        criteria = f"AIC {self.aic:.2f}   BIC {self.bic:.2f}"
        method = "Maximum likelihood" if self.log_prior is None else "Posterior mode"
        return "\n".join(
            [
                f"{method} on {self.observations:,} values: {state}, {self.steps} steps",
                *table_lines(table),
                f"log-likelihood {self.log_likelihood:.4f}{error}   {criteria}",
                *(self.random.lines() if self.random else []),
                *([_SANDWICH] if self.is_sandwich else []),
                *([] if self.time_origin is None else [f"t = 0 at {self.time_origin}"]),
                *self.notes,
            ]
        )

    def _repr_html_(self) -> str:
        return as_html(self)
