"""The truth for any scalar model: Kolmogorov's backward equation for a chain on a fine grid.

Kushner and Dupuis (2001), "Numerical Methods for Stochastic Control Problems in Continuous Time".
"""

from itertools import pairwise

import numpy as np
from scipy import integrate, sparse

SPACING = 1 / 100
_MARKS = (np.arange(64)[:, None] + 0.5) / 64


class Chain:
    """Walls and levels must lie on nodes. A last node of its own holds the paths that touched."""

    def __init__(self, model, level=np.inf):
        self.model, self.level = model, level - SPACING / 4
        first, last = (round(end / SPACING) for end in model.range)
        self.x = np.arange(first, last + 1) * SPACING
        self.is_absorbed = self._beyond("Absorb", self.x)
        self._pieces = [(*ends, self._between(*ends)) for ends in pairwise(model.times)]

    def _beyond(self, kind, x):
        walls = (each for each in self.model.walls if each.kind == kind)
        return sum((each.distance(x) < SPACING / 4 for each in walls), np.zeros(len(x))) > 0

    def _moves(self, rates, targets):
        """From each node to its targets, each shared between the two nodes beside it."""
        n = len(self.x)
        rates, rows = np.where(self.is_absorbed, 0, rates), np.arange(n)
        rates, rows, targets = map(np.ravel, np.broadcast_arrays(rates, rows, targets))
        for wall in (each for each in self.model.walls if each.kind == "Reflect"):
            targets = np.where(wall.distance(targets) < 0, wall.place, targets)
        has_touched = targets >= self.level
        targets = np.where(self._beyond("Reset", targets), self.model.restart, targets)
        place = np.clip((targets - self.x[0]) / SPACING, 0, n - 1 - 1e-9)
        low = place.astype(int)
        columns = [np.where(has_touched, n, each) for each in (low, low + 1)]
        entries = np.concatenate([rates * (1 - place % 1), rates * (place % 1), -rates])
        places = np.tile(rows, 3), np.concatenate([*columns, rows])
        return sparse.csc_array((entries, places), shape=(n + 1, n + 1))

    def generator(self, t):
        model, x = self.model, self.x
        f, variance = model.drift(np, t, x) + model.signal(t), model.noise(np, x) ** 2
        if model.is_stratonovich:
            f = f + np.gradient(variance, SPACING, edge_order=2) / 4
        jumps = 0
        if model.has_jumps:
            rate, effects = model.rate(np, t, x), model.effect(np, x, _MARKS) + 0 * _MARKS
            jumps = self._moves(rate / len(_MARKS), x + effects)
            f = f - model.is_compensated * rate * effects.mean(axis=0)
        # Where the noise vanishes, central differences would give a negative rate.
        spread = np.maximum(variance / SPACING, abs(f))
        up, down = ((spread + sign * f) / (2 * SPACING) for sign in (1, -1))
        for wall in (each for each in model.walls if each.kind == "Reflect"):
            # The chain rests on the wall for half of a cell's time, which keeps second order.
            doubling = 1 + (abs(wall.distance(x)) < SPACING / 4)
            up, down = up * doubling, down * doubling
        return jumps + self._moves(up, x + SPACING) + self._moves(down, x - SPACING)

    def _between(self, begin, end):
        """The generator is smooth between an input's times, so three values of it give the rest."""
        nodes = begin + (end - begin) * np.array([0.1, 0.5, 0.9])
        values, weights = list(map(self.generator, nodes)), np.linalg.inv(np.vander(nodes)).T
        return lambda t: [(np.polyval(w, t), A) for w, A in zip(weights, values, strict=True)]

    # SciPy's BDF subtracts from rows that it has not yet filled.
    @np.errstate(invalid="ignore", over="ignore")
    def mean(self, final, running=0.0):
        """E[final + ∫ running dt] from the model's start, with both cut off at a touch."""
        u, running = (np.append(each + 0 * self.x, 0) for each in (final, running))
        for begin, end, terms in self._pieces[::-1]:
            u = integrate.solve_ivp(
                lambda t, u, terms=terms: -sum(w * (A @ u) for w, A in terms(t)) - running,
                (end, begin),
                u,
                "BDF",
                jac=lambda t, _, terms=terms: -sum(w * A for w, A in terms(t)),
                rtol=1e-4,
                atol=1e-5,
            ).y[:, -1]
            if self.model.mix["signal"] == "impulse":
                u += self._moves(1.0, self.model.kicked(begin, self.x)) @ u
        return np.interp(self.model.start, self.x, u[:-1])
