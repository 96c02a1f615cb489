"""The posterior's log density, in coordinates in which it is close to a standard normal."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._data.table import Table
from jaxll._inference.dispatch import bound, smooth_scores
from jaxll._inference.fitting.effects import Effects
from jaxll._inference.fitting.objective import Objective
from jaxll._inference.fitting.parameters import Box, Template
from jaxll._inference.fitting.priors import Priors
from jaxll._inference.model import Model
from jaxll._inference.population.batch import mapped_over_subjects, subject_log_likelihood
from jaxll._inference.population.objective import PopulationObjective
from jaxll._inference.population.sites import Population, Sites, log_density_of, proposal
from jaxll._inference.subjects import Extents
from jaxll._linalg.basics import Matrix, Scalar, Vector

# With fewer subjects, launching each operation for the batch costs more than it saves.
_FEWEST_VECTORISED = 24


class Position(NamedTuple):
    x: Any
    """The free parameters."""
    z: Any
    """Each subject's effects, as its site standardises them."""


class Subjects(eqx.Module):
    """A site follows the population's parameters, so a small spread makes no funnel."""

    effects: Effects
    sites: Sites
    box: Box
    shared: np.ndarray
    spreads: np.ndarray
    columns: np.ndarray
    """Those of the effects in the model's vector."""
    groups: tuple[tuple[np.ndarray, Extents], ...]
    lengths: tuple[int, ...] = eqx.field(static=True)

    def placed(self, u: Vector, values: Vector, z: Matrix) -> tuple[Matrix, Scalar]:
        """The effects, and the population's log density of z."""
        mean, spreads = u[np.array(self.effects.places)], values[self.spreads]
        population, factor = Population(mean, u[self.shared], spreads), self.effects.factor(spreads)

        def one(site: Sites, z: Vector) -> tuple[Vector, Scalar]:
            found = proposal(factor, population, site)
            effects = mean + factor @ (found.centre + found.root @ z)
            return effects, log_density_of(found, z, jnp.outer(z, z))

        effects, densities = jax.vmap(one)(self.sites, z)
        return effects, densities.sum()


class Target(eqx.Module):
    model: Model
    table: Table
    template: Template
    priors: Priors
    start: np.ndarray
    """Values of all the parameters."""
    free: np.ndarray
    box: Box
    """Of all the parameters."""
    centre: np.ndarray
    """Their unbounded coordinates at x = 0."""
    scale: np.ndarray
    """The matrix that takes x to the change in the free ones."""
    subjects: Subjects | None

    def _values(self, x: Vector) -> tuple[Vector, Vector]:
        u = jnp.asarray(self.centre).at[self.free].add(self.scale @ x)
        values = self.box.bounded(u, jnp)[0]
        return u, jnp.asarray(self.start).at[self.free].set(values[self.free])

    def draw(self, position: Position) -> tuple[Vector, Array]:
        """The free parameters' values, and each subject's effects."""
        u, values = self._values(position.x)
        effects = self.subjects.placed(u, values, position.z)[0] if self.subjects else position.z
        return values[self.free], effects

    def log_density(self, position: Position) -> Scalar:
        u, values = self._values(position.x)
        density, vector = self.priors.log_density(values), values[self.template.entries()]
        if (subjects := self.subjects) is None:
            space = bound(self.model, self.table, self.template.filled(vector))
            density += smooth_scores(space).total().value
        else:
            effects, of_effects = subjects.placed(u, values, position.z)
            vectors = jnp.tile(vector, (len(effects), 1))
            own = jax.vmap(partial(subjects.box.bounded, xp=jnp))(effects)[0]
            vectors = vectors.at[:, subjects.columns].set(own)
            density += of_effects
            for length, (members, extents) in zip(subjects.lengths, subjects.groups, strict=True):
                one = partial(subject_log_likelihood, self.model, self.table, self.template, length)
                density += mapped_over_subjects(one, self.model, vectors[members], extents).sum()
        return jnp.where(jnp.isnan(density), -jnp.inf, density)


def target_for(objective: Objective, mode: np.ndarray, scale: np.ndarray) -> Target:
    parameters, model, subjects = objective.parameters, objective.problem.model, None
    box = parameters.box(slice(None))
    if isinstance(objective, PopulationObjective):
        quadrature, batch = objective.quadrature, objective.quadrature.batch
        lengths = np.unique(batch.lengths).tolist()
        members = [np.flatnonzero(batch.lengths == length) for length in lengths]
        subjects = Subjects(
            parameters.effects,
            objective.sites_near(mode),
            quadrature.box,
            quadrature.shared,
            quadrature.spreads,
            np.searchsorted(objective.template.entries(), quadrature.places),
            tuple((each, Extents(*(x[each] for x in batch.extents))) for each in members),
            tuple(lengths),
        )
        is_many = batch.count >= _FEWEST_VECTORISED or jax.default_backend() != "cpu"
        model = replace(model, is_vectorised=batch.is_vectorised and is_many)
    fitted = model, objective.problem.table, objective.template, objective.priors
    return Target(*fitted, mode, parameters.free, box, box.unbounded(mode), scale, subjects)
