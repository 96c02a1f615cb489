"""Looking beyond one maximum: other starts, plateaus and profiles."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxll._inference.fitting.objective import Objective

# Other starts lie within this factor, and each is the best of this many draws.
_FACTOR, _DRAWS_FOR_A_START = 10.0, 16
# Logarithms of the factors by which a parameter is moved off a plateau.
_DISTANCES = (1.0, 2.0, 3.5, 5.0, 8.0, 12.0)
_MOST_PROBED, _STEPS_IN_A_PROBE = 4, 40
# Changes in log-likelihood that show a slope, and that end a probe.
_SLOPE, _CLIFF = 1e-3, 2.0
_MOST_DOUBLINGS, _STEPS_IN_A_PROFILE = 14, 200
# A profile that is still level at this logarithm of a factor is taken to be so up to the bound.
_FARTHEST = 20.0


class Peak(NamedTuple):
    """Values of all the parameters, and their log-likelihood."""

    values: np.ndarray
    height: float


def climbed(objective: Objective, free: np.ndarray, values: np.ndarray, max_steps: int) -> Peak:
    """The maximum over the `free` parameters, from these values."""
    if not free.size:
        height = float(np.asarray(objective.at(values)[0].value))
        return Peak(values, height if np.isfinite(height) else -np.inf)
    search, values = objective.search(free, values), values.copy()
    if np.isfinite(search.point.value):
        search.run_lbfgs(max_steps)
    values[free] = search.values
    return Peak(values, -search.point.value)


def _scaled(
    objective: Objective, values: np.ndarray, places: np.ndarray, logs: np.ndarray
) -> np.ndarray:
    """With these parameters times exp(logs): their distance from a bound, or else their value."""
    box, values = objective.parameters.box(places), values.copy()
    u = box.unbounded(values[places])
    values[places] = box.bounded(np.where(box.is_bounded | (u == 0), u + logs, u * np.exp(logs)))[0]
    return values


def other_start(objective: Objective, centre: np.ndarray, number: int) -> np.ndarray:
    """The likeliest of a few draws about the centre, from a fixed stream."""
    free, rng = objective.parameters.free, np.random.default_rng(number)
    logs = np.log(_FACTOR) * rng.uniform(-1, 1, (_DRAWS_FOR_A_START, len(free)))
    draws = [_scaled(objective, centre, free, each) for each in logs]
    return max(draws, key=lambda values: climbed(objective, free[:0], values, 0).height)


def probe_flats(
    objective: Objective, peak: Peak, places: np.ndarray
) -> tuple[Peak | None, list[int]]:
    """Move each of these parameters far, and let the others follow.

    Return a higher peak if that finds one. Otherwise list those that sit on a plateau: the
    likelihood stays level as they move one way, and falls the other.
    """
    free, on_plateaus = objective.parameters.free, []
    for place in places[:_MOST_PROBED]:
        falls = []
        for sign in (-1, 1):
            probe, moved = peak, 0.0
            for distance in _DISTANCES:
                values = _scaled(
                    objective,
                    probe.values,
                    np.array([place]),
                    np.array([sign * (distance - moved)]),
                )
                probe = climbed(objective, free[free != place], values, _STEPS_IN_A_PROBE)
                moved = distance
                if probe.height > peak.height + _SLOPE:
                    return probe, []
                if probe.height < peak.height - _CLIFF:
                    break
            falls.append(probe.height < peak.height - _SLOPE)
        if sum(falls) == 1:
            on_plateaus.append(int(place))
    return None, on_plateaus


class Profile:
    """The likelihood's maximum over the other free parameters, as one moves from its estimate."""

    def __init__(self, objective: Objective, peak: Peak, place: int, stderr: float) -> None:
        self._objective, self._peak, self._place = objective, peak, place
        self._box, free = objective.parameters.box(np.array([place])), objective.parameters.free
        self._others = free[free != place]
        self._centre = float(self._box.unbounded(peak.values[[place]])[0])
        unit = stderr / abs(self._box.bounded(np.array([self._centre]))[1][0])
        fallback = 1.0 if self._box.is_bounded[0] else abs(self._centre) / 10 or 1.0
        self._unit = min(unit, 1.0 if self._box.is_bounded[0] else np.inf) if unit > 0 else fallback
        self._found = {self._centre: peak}

    @property
    def highest(self) -> float:
        return max(each.height for each in self._found.values())

    def _value(self, u: float) -> float:
        return float(self._box.bounded(np.array([u]))[0][0])

    def _score(self, u: float) -> float:
        """The root of twice the fall in log-likelihood, which is nearly linear in u."""
        if u not in self._found:
            inner = (
                each for each in self._found if abs(each - self._centre) <= abs(u - self._centre)
            )
            values = self._found[min(inner, key=lambda each: abs(each - u))].values.copy()
            values[self._place] = self._value(u)
            self._found[u] = climbed(self._objective, self._others, values, _STEPS_IN_A_PROFILE)
        return min(max(2 * (self._peak.height - self._found[u].height), 0) ** 0.5, 100)

    def end(self, sign: int, score: float) -> float:
        """Where the profile first falls by score²/2 on this side, or else the bound there."""
        inside = self._centre
        reaches = 0.55 * score * self._unit * 2.0 ** np.arange(_MOST_DOUBLINGS)
        if self._box.is_bounded[0]:
            reaches = np.append(reaches[reaches < _FARTHEST], _FARTHEST)
        for reach in reaches:
            outside = self._centre + sign * reach
            if self._score(outside) > score:
                return self._value(
                    brentq(
                        lambda u: self._score(u) - score, inside, outside, xtol=1e-4 * self._unit
                    )
                )
            inside = outside
        is_upper = (
            self._value(self._centre + sign) > self._value(self._centre)
            if self._box.is_bounded[0]
            else sign > 0
        )
        return float((self._box.upper if is_upper else self._box.lower)[0])
