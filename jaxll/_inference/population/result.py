"""What a fit says of its random effects."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxll._inference.population.objective import PopulationObjective


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """`Fit.random`. Each dictionary has a key for each random parameter.

    An effect is normal on the scale that `bounds` makes unbounded: the logarithm for a positive
    parameter, and the logit for one between two bounds.

    Attributes:
        sd: The standard deviation between series, on that scale. `Fit.interval("sd(k)")` gives
            its interval.
        values: Each series' own value: the mean of its posterior on that scale, mapped back.
        shrinkage: 1 less the root mean square of the series' own effects, as a share of `sd`. Near
            1, the data say little of each series, and `values` lie near the typical one.
        correlation: The effects' correlation matrix, in the order of those keys.
        series: The labels of the series, or their numbers, in the order of `values`.
        nodes: How many nodes a series' integral took, on average.
    """

    sd: dict[str, float]
    values: dict[str, np.ndarray]
    shrinkage: dict[str, float]
    correlation: np.ndarray
    series: tuple[Any, ...]
    nodes: int

    def lines(self) -> list[str]:
        """For the fit's table."""
        shrinkage = ", ".join(f"{name} {share:.0%}" for name, share in self.shrinkage.items())
        return [f"{len(self.series):,} series, {self.nodes:,} nodes each; shrinkage: {shrinkage}"]


def random_effects(objective: PopulationObjective, values: np.ndarray) -> RandomEffects:
    effects, quadrature = objective.parameters.effects, objective.quadrature
    names = [objective.parameters.names[place] for place in effects.places]
    (mean, _, spreads), own = quadrature.population(values), objective.effects_at(values)
    sd, correlations = np.split(spreads, [len(effects)])
    factor = np.asarray(effects.factor(np.append(np.ones_like(sd), correlations), np))
    sizes = np.sqrt(((own - mean) ** 2).mean(axis=0))
    return RandomEffects(
        dict(zip(names, sd.tolist(), strict=True)),
        dict(zip(names, quadrature.box.bounded(own)[0].T, strict=True)),
        dict(zip(names, (1 - sizes / np.where(sd > 0, sd, np.inf)).tolist(), strict=True)),
        factor @ factor.T,
        objective.problem.data.labels,
        objective.nodes_at(values),
    )
