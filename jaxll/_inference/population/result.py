"""What a fit says of its random effects."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxll._inference.fitting.parameters import Parameters


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """`Fit.random` and `Posterior.random`. Each dictionary has a key for each random parameter.

    An effect is normal on the scale that `bounds` makes unbounded: the logarithm for a positive
    parameter, and the logit for one between two bounds. In a `Posterior`, `sd`, `values` and
    `correlation` hold draws, with two more axes in front, for chain and draw.

    Attributes:
        sd: The standard deviation between series, on that scale. `Fit.interval("sd(k)")` gives
            its interval.
        values: Each series' own value: the mean of its posterior on that scale, mapped back.
        shrinkage: 1 less the root mean square of the series' own effects, as a share of `sd`. Near
            1, the data say little of each series, and `values` lie near the typical one.
        correlation: The effects' correlation matrix, in the order of those keys.
        series: The labels of the series, or their numbers, in the order of `values`.
        nodes: How many nodes a series' integral took, on average; 0 in a `Posterior`.

    Beyond a pair of correlated effects, the fit's table has partial correlations, such as
    `corr(V,Q|CL)`, while `correlation` has the plain ones.

    The integral over the effects is exact for a linear mixed model. The ± after the log-likelihood
    is its change from the next coarser rule, which mostly overstates the error. Sandwich errors
    need at least ten subjects, and two for each parameter; with fewer, the errors come from the
    Hessian. The usual notes of a `Fit` are judged with each subject at its own values, and these
    are added:

    - A spread is estimated as 0: the subjects differ in that parameter by no more than chance.
    - There are several modes: a search from four other starts found other values of a subject's
      effects that fit its data. The nodes cover only the highest mode.
    - The integral changed by over 1, and by over 0.01 a subject.
    - There is no likelihood at some effects: the model fails on over 0.1% of a subject's nodes, as
      where a volume is negative. Those count as impossible.
    """

    sd: dict[str, Any]
    values: dict[str, np.ndarray]
    shrinkage: dict[str, float]
    correlation: np.ndarray
    series: tuple[Any, ...]
    nodes: int = 0

    def lines(self) -> list[str]:
        """For the fit's table."""
        shrinkage = ", ".join(f"{name} {share:.0%}" for name, share in self.shrinkage.items())
        nodes = f", {self.nodes:,} nodes each" if self.nodes else ""
        return [f"{len(self.series):,} series{nodes}; shrinkage: {shrinkage}"]


def random_effects(
    parameters: Parameters,
    labels: tuple[Any, ...],
    values: np.ndarray,
    own: np.ndarray,
    nodes: int = 0,
) -> RandomEffects:
    """From all the parameters' values and each series' effects, with any leading axes for draws."""
    effects, draws = parameters.effects, tuple(range(values.ndim - 1))
    places, q = list(effects.places), len(effects)
    names, box = [parameters.names[place] for place in places], parameters.box(places)
    sd, correlations = np.split(values[..., parameters.spreads], [q], axis=-1)
    unit = np.concatenate([np.ones_like(sd), correlations], axis=-1)
    factor = np.vectorize(partial(effects.factor, xp=np), signature="(n)->(q,q)")(unit)
    offsets = (own - box.unbounded(values[..., None, places])).mean(axis=draws)
    usual = sd.mean(axis=draws)
    shrinkage = 1 - np.sqrt((offsets**2).mean(axis=0)) / np.where(usual > 0, usual, np.inf)

    def by_name(array: np.ndarray) -> dict[str, Any]:
        return dict(zip(names, np.moveaxis(array, -1, 0), strict=True))

    parts = map(by_name, (sd, box.bounded(own)[0], shrinkage))
    return RandomEffects(*parts, factor @ factor.mT, labels, nodes)  # type: ignore[call-arg, arg-type]
