"""Each subject's likelihood, integrated over its effects on nodes about its posterior.

Pinheiro and Bates (1995), "Approximations to the log-likelihood function in the nonlinear
mixed-effects model".
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxll._inference.fitting.parameters import Parameters
from jaxll._inference.model import Model
from jaxll._inference.population.batch import Batch
from jaxll._inference.population.rules import Rule, rotations, rule_for
from jaxll._inference.population.sites import (
    NodeMeans,
    Population,
    Proposal,
    Sites,
    proposals,
    refitted,
    slopes_through_nodes,
)

_NUMBERS_AT_ONCE = 2**19
ROUNDING = 2.0**-52
"""How far inside a bound a value is taken to be, if a search has rounded it onto that bound."""
# A site is fitted over at least this share of an effect's starting spread.
_LEAST_SCALE = 1e-4
# A site follows a typical value for so many of the population's standard deviations.
_REACH = 8.0


class Integrals(NamedTuple):
    """For each subject."""

    values: np.ndarray
    """The logarithms, or NaN where no node has a likelihood."""
    scores: np.ndarray
    """Their slopes in the parameters at `Quadrature.varied`."""
    means: np.ndarray
    """Of the posterior of the effects."""
    failed: np.ndarray
    """The rule's weight on nodes that have no likelihood."""
    sites: Any
    """Fitted to the posterior, if that was asked for."""


class Placement(NamedTuple):
    """The proposals for some values of the parameters."""

    values: np.ndarray
    population: Population
    factor: np.ndarray
    centre: np.ndarray
    root: np.ndarray
    scales: np.ndarray
    """Each effect's standard deviation under them."""

    def effects(self, whitened: np.ndarray) -> np.ndarray:
        return self.population.mean + whitened @ self.factor.T


def taken(tree: Any, subjects: Any) -> Any:
    return type(tree)(*(each[subjects] for each in tree))


class Quadrature:
    """`entries` are the parameters that the batch takes."""

    def __init__(self, batch: Batch, parameters: Parameters, entries: np.ndarray) -> None:
        self.batch, self.effects, self._entries = batch, parameters.effects, entries
        self.places, self.spreads = np.array(self.effects.places), parameters.spreads
        self.shared = np.setdiff1d(parameters.free, [*self.places, *self.spreads])
        self._in_model = np.append(self.places, self.shared)
        self.varied = np.append(self._in_model, self.spreads)
        self._columns = np.searchsorted(entries, self._in_model)
        self.box, self._model_box = map(parameters.box, (self.places, self._in_model))
        self._least_scales = _LEAST_SCALE * parameters.usual_spreads()
        self._rotations = rotations(len(self.places), batch.count)

    def population(self, values: np.ndarray) -> Population:
        u = self._model_box.unbounded(values[self._in_model], ROUNDING)
        mean, shared = np.split(u, [len(self.places)])
        return Population(mean, shared, values[self.spreads])

    def flat_site(self, values: np.ndarray) -> Sites:
        """That of one subject with no data."""
        (mean, shared, spreads), q = self.population(values), len(self.places)
        reach = 1 + _REACH * np.append(spreads[:q], 0 * shared)
        slopes = (np.zeros((q, *shape)) for shape in ((), (q,), shared.shape))
        return Sites(
            np.append(mean, shared), np.where(self._model_box.is_bounded, reach, 1e100), *slopes
        )

    def flat_sites(self, values: np.ndarray) -> Sites:
        return Sites(*(each[None].repeat(self.batch.count, 0) for each in self.flat_site(values)))

    def placement(self, sites: Sites, values: np.ndarray) -> Placement:
        population = self.population(values)
        factor: Any = self.effects.factor(population.spreads, np)
        placed: Proposal = jax.device_get(proposals(population, self.effects, sites))
        scales = np.fmax(np.linalg.norm(factor @ placed.root, axis=2), self._least_scales)
        return Placement(values, population, factor, *placed, scales)

    def vectors(self, values: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """What the batch takes for subjects with these effects."""
        vectors = np.tile(values[self._entries], (*effects.shape[:-1], 1))
        vectors[..., self._columns[: len(self.places)]] = self.box.bounded(effects)[0]
        return vectors

    def at_nodes(
        self, at: Placement, subjects: np.ndarray, nodes: np.ndarray, model: Model | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods, and their slopes in the effects and shared parameters.

        Where either is not finite they are −∞ and 0.
        """
        values, slopes = self.batch(subjects, self.vectors(at.values, nodes), model)
        shared = np.broadcast_to(at.population.shared, (*values.shape, len(self.shared)))
        stretch = self._model_box.bounded(np.concatenate([nodes, shared], 2))[1]
        slopes = slopes[..., self._columns] * stretch
        is_sound = np.isfinite(values) & np.isfinite(slopes).all(axis=2)
        return np.where(is_sound, values, -np.inf), np.where(is_sound[..., None], slopes, 0)

    def groups(self, subjects: np.ndarray, nodes: int) -> list[np.ndarray]:
        """Few enough at a time that memory does not grow with their number."""
        most = max(_NUMBERS_AT_ONCE // (nodes * len(self._entries)), 1)
        return np.split(subjects, range(most, len(subjects), most))

    def __call__(
        self,
        sites: Sites,
        levels: np.ndarray | int,
        values: np.ndarray,
        model: Model | None = None,
        *,
        refits: bool = False,
        only: np.ndarray | slice = slice(None),
    ) -> Integrals:
        """By each subject's level of rule. With another `model`, only the values are of use."""
        at, levels = self.placement(sites, values), np.broadcast_to(levels, self.batch.count)
        subjects, parts = np.arange(self.batch.count)[only], []
        for level in np.unique(levels[only]).tolist():
            rule = rule_for(len(self.places), level)
            for group in self.groups(subjects[levels[only] == level], len(rule.weights)):
                own = taken(sites, group) if refits else None
                parts.append((group, self._over(group, at, rule, model, own)))
        done, found = jax.tree.map(lambda *each: np.concatenate(each), *parts)
        # A subject that is left out takes another's row, so that the shapes stay the same.
        rows = np.zeros(self.batch.count, int)
        rows[done] = np.arange(len(done))
        logs, means, direct, failed, new = jax.tree.map(lambda each: each[rows], found)
        moved = jax.device_get(slopes_through_nodes(at.population, self.effects, sites, means))
        stretch = self._model_box.bounded(np.append(at.population.mean, at.population.shared))[1]
        in_model = np.hstack([moved.mean, moved.shared + direct]) / stretch
        effects = at.effects(at.centre + np.einsum("iab,ib->ia", at.root, means.z))
        whole = Integrals(logs, np.hstack([in_model, moved.spreads]), effects, failed, new)
        return jax.tree.map(lambda each: each[only], whole)

    def _over(
        self, group: np.ndarray, at: Placement, rule: Rule, model: Model | None, sites: Sites | None
    ) -> tuple[Any, ...]:
        z, root, q = rule.nodes @ self._rotations[group], at.root[group], len(self.places)
        whitened = at.centre[group, None] + z @ root.mT
        nodes = at.effects(whitened)
        heights, slopes = self.at_nodes(at, group, nodes, model)
        ratios = heights + ((z**2).sum(axis=2) - (whitened**2).sum(axis=2)) / 2
        logs, shares = _normalised(ratios + np.log(rule.weights))
        logs += np.log(np.einsum("iaa->ia", root)).sum(axis=1)
        weighted = np.concatenate([z, slopes], 2).mT * shares[:, None]
        first, second = weighted.sum(axis=2), weighted[:, : 2 * q] @ z
        means = NodeMeans(first[:, :q], second[:, :q], first[:, q : 2 * q], second[:, q:])
        if sites is not None:
            weights, flat = _tempered(ratios, rule, 4 * q), self.flat_site(at.values)
            sites = refitted(sites, flat, nodes, slopes, weights, at.scales[group])
        return logs, means, first[:, 2 * q :], np.isinf(heights) @ rule.weights, sites


def _normalised(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the logarithm of the sum of the exponentials, and each one's share of that."""
    top = logs.max(axis=1, keepdims=True)
    terms = np.exp(logs - top)
    sums = terms.sum(axis=1, keepdims=True)
    return (top + np.log(sums))[:, 0], terms / sums


def _tempered(ratios: np.ndarray, rule: Rule, wanted: int) -> np.ndarray:
    """The posterior's weights; or a root of them, where too few nodes would count."""
    wanted = min(wanted, 0.5 / (rule.weights**2).sum())
    weights = np.tile(rule.weights, (len(ratios), 1))
    for power in 0.5 ** np.arange(8, -1, -1):
        trial = _normalised(power * ratios + np.log(rule.weights))[1]
        weights = np.where((trial**2).sum(axis=1, keepdims=True) * wanted <= 1, trial, weights)
    return weights
