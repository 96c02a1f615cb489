"""Which parameters vary between series, and the further parameters that say how."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.names import as_names, places_of

MOST_EFFECTS = 10


class Effects(eqx.Module):
    """The random effects. Their *spreads* are the standard deviations, then the correlations.

    Beyond a pair, the correlations are partial ones, each given the earlier effects of its group.
    Any such values in (−1, 1) make a covariance: Lewandowski, Kurowicka and Joe (2009), "Generating
    random correlation matrices based on vines and extended onion method".
    """

    places: tuple[int, ...] = eqx.field(static=True)
    """Those of the typical values among the parameters."""
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    """The later and the earlier effect of each correlation."""

    def __len__(self) -> int:
        return len(self.places)

    def spread_names(self, names: Sequence[str]) -> list[str]:
        own = [names[place] for place in self.places]

        def correlation(i: int, j: int) -> str:
            given = ",".join(own[k] for k in range(j) if (i, k) in self.pairs)
            return f"corr({own[j]},{own[i]}{given and '|'}{given})"

        return [*(f"sd({name})" for name in own), *(correlation(*pair) for pair in self.pairs)]

    def factor(self, spreads: Any, xp: Any = jnp) -> Array:
        """The Cholesky factor of the effects' covariance. `xp` is NumPy or `jax.numpy`."""
        count, slots = len(self), np.zeros((len(self), len(self), len(self.pairs)))
        for number, pair in enumerate(self.pairs):
            slots[(*pair, number)] = 1
        partial = slots @ spreads[count:]
        unexplained = xp.exp(xp.log1p(-(partial**2)) @ np.triu(np.ones((count, count)), 1) / 2)
        return spreads[:count, None] * (partial + np.eye(count)) * unexplained


def read_effects(random: Any, names: Sequence[str]) -> tuple[Effects, list[float]]:
    """Return the effects, and a starting standard deviation for each, or NaN if none is given."""
    if isinstance(random, Mapping):
        items = list(random.items())
    else:
        given = [random] if isinstance(random, tuple) and random else as_names(random)
        items = [(each, np.nan) for each in ([] if random is None else given)]
    places: list[int] = []
    pairs: list[tuple[int, int]] = []
    spreads: list[float] = []
    for item, spread in items:
        is_group = isinstance(item, tuple)
        members = item if is_group else [item]
        if any(isinstance(each, tuple | list | set) for each in members):
            raise TypeError(
                f"`random` holds {item!r}. Give a list of names, with those that are correlated "
                'in a tuple, as in ["ka", ("CL", "V")].'
            )
        own = [place for name in members for place in places_of("random", name, names)]
        numbers = range(len(places), len(places) + len(own))
        pairs += [(i, j) for i in numbers for j in numbers if is_group and j < i]
        places += own
        try:
            spreads += list(np.broadcast_to(np.asarray(spread, float), len(own)))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`random[{item!r}]` must be a standard deviation to start from, or one for each "
                f"of its {len(own)} effects; got {spread!r}."
            ) from error
    if repeated := [names[place] for place in places if places.count(place) > 1]:
        raise ValueError(f"`random` names {repeated[0]!r} twice. Give each parameter one effect.")
    if len(places) > MOST_EFFECTS:
        raise ValueError(
            f"`random` names {len(places)} parameters, and the integral over more than "
            f"{MOST_EFFECTS} is not accurate. Leave out those that vary least."
        )
    return Effects(tuple(places), tuple(pairs)), spreads
