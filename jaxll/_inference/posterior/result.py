"""The result of `posterior`, and its table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxll._base.tracers import PyTree
from jaxll._inference.population.result import RandomEffects
from jaxll._inference.report import as_html, table_lines


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """What `posterior` returns. It prints as a table.

    Attributes:
        draws: Like `args`, with two more axes in front of each parameter, for chain and draw.
        rhat: Like `args`: each parameter's R̂, which is near 1 if the chains agree. It is NaN for a
            fixed parameter.
        ess: Likewise, how many independent draws would be as good.
        divergences: How many draws ended a trajectory that the steps could not follow.
        by_name: The draws of each free parameter, by its name in the table.
        random: With `random`, the `RandomEffects`; otherwise None.
        notes: What the reader must know. Each is also a warning.

    A note may say any of these:

    - The chains disagree: R̂ passes 1.01, or 1.05 for a subject's own value. Raise `draws` and
      `warmup`, and if it stays, narrow the priors.
    - There are under 400 effective draws. Raise `draws`.
    - Some draws diverged. Raise `acceptance` towards 1.
    - Over 1% of the trajectories were cut at 1,024 steps. Give a prior to the parameter that the
      data do not determine.
    """

    draws: PyTree
    rhat: PyTree
    ess: PyTree
    divergences: int
    by_name: dict[str, np.ndarray]
    random: RandomEffects | None
    notes: tuple[str, ...]
    _convergence: np.ndarray
    """R̂ and the effective draws, for each name."""
    _is_divergent: np.ndarray
    _remarks: tuple[str, ...]
    """What the table says of the priors and the likelihood."""

    def to_arviz(self) -> Any:
        """The draws and divergences, as ArviZ holds them. A series' own value of k is `own(k)`."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("`to_arviz` needs ArviZ. Run `pip install arviz`.") from error
        own = {f"own({k})": each for k, each in self.random.values.items()} if self.random else {}
        groups: Any = {
            "posterior": self.by_name | own,
            "sample_stats": {"diverging": self._is_divergent},
        }
        labels = (
            [str(x) if isinstance(x, tuple) else x for x in self.random.series]
            if self.random
            else []
        )
        axes: Any = {"coords": {"series": labels}, "dims": {name: ["series"] for name in own}}
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups, **axes) if is_old else arviz.from_dict(groups, **axes)

    def __repr__(self) -> str:
        table = [["parameter", "mean", "sd", "2.5%", "97.5%", "R-hat", "ess", ""]]
        for (name, draws), (rhat, ess) in zip(self.by_name.items(), self._convergence, strict=True):
            low, high = map("{:.4g}".format, np.quantile(draws, [0.025, 0.975]))
            moments = f"{draws.mean():.4g}", f"{draws.std():.3g}"
            table.append([name, *moments, low, high, f"{rhat:.3f}", f"{ess:.0f}", ""])
        chains, draws = self._is_divergent.shape
        return "\n".join(
            [
                f"Posterior from {chains} × {draws:,} draws, {self.divergences:,} divergent",
                *table_lines(table, 11),
                *(self.random.lines() if self.random else []),
                *self._remarks,
                *self.notes,
            ]
        )

    def _repr_html_(self) -> str:
        return as_html(self)
