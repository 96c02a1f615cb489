"""Each trial's log density, from one solution of the forward equation for each condition."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._data.covariates import with_covariates
from jaxll._data.table import Table
from jaxll._inference.model import Model
from jaxll._inference.statespace import Scores
from jaxll._linalg.basics import Scalar
from jaxll._model.passage import Passage, Settings, settings_of
from jaxll._model.system import System
from jaxll._passage.forward import grid_size, solve
from jaxll._passage.refusals import Refusal, count_walls
from jaxll._passage.solution import Solution, log_density_at, log_survival_at

# Reverse mode keeps about a hundred numbers for each cell of a step.
_MOST_CELLS_AT_ONCE = 2**17


class Trials:
    """A model with a `Passage`, bound to a table. It has the place of a `StateSpace`."""

    def __init__(self, model: Model, table: Table, args: PyTree) -> None:
        self.model = model.in_float64() if table.ys.dtype == jnp.float64 else model
        assert table.conditions is not None
        self.table, self.conditions, self._args = table, table.conditions, args
        own = self._args_of(0)
        self.system = System(self.model.sde, self._settings(own).start, own)
        self.walls = count_walls(self.system)
        self.survives = table.is_complete is not True
        self.size = grid_size(self.system, model.substeps, self.survives)

    def _args_of(self, condition: Any) -> PyTree:
        series = jnp.asarray(self.conditions.series)[condition]
        args = with_covariates(self._args, self.table.covariates, series)
        return with_covariates(args, self.conditions.values, condition)

    def _settings(self, args: PyTree) -> Settings:
        assert isinstance(self.model.observation, Passage)
        return settings_of(self.model.observation, args, self.table.ys.dtype)

    def solved(self, ends: Array, then: Callable[[Settings, Solution], Any]) -> Any:
        """`then` of each condition's solution, which reaches to its entry of `ends`."""

        def one(pair: tuple[Array, Scalar]) -> Any:
            (condition, end), substeps = pair, self.model.substeps
            system = self.system.given(args := self._args_of(condition))
            settings = self._settings(args)
            horizon = jnp.where(end > settings.delay, end - settings.delay, jnp.fmax(end, 1))
            x0 = system.to_vector(settings.start)[0]
            found = solve(system, x0, horizon, substeps, self.survives)
            refusals = found.refusals | Refusal.SETTINGS.where(~settings.are_sound)
            return then(settings, found._replace(refusals=refusals))

        pairs, width = (jnp.arange(len(ends)), ends), max(_MOST_CELLS_AT_ONCE // self.size.work, 1)
        if len(ends) <= width:
            return jax.vmap(one)(pairs)
        # A last batch of another size would be compiled apart.
        batches = -(-len(ends) // width)
        shape = batches, -(-len(ends) // batches)
        padded = jax.tree.map(lambda each: jnp.resize(each, shape), pairs)
        found = jax.lax.map(jax.checkpoint(jax.vmap(one)), padded)
        return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[: len(ends)], found)

    def scores(self) -> Scores:
        return self.checked_scores()[0]

    def checked_scores(self) -> tuple[Scores, Array]:
        """With whether any mesh moved abruptly. The faults are `Refusal`s."""
        ts, walls, of_row = self.table.ts, self.table.ys[:, 0], self.conditions.of_row
        is_used, which = of_row >= 0, jnp.maximum(of_row, 0)
        is_unfinished = jnp.isnan(walls)
        is_known = is_unfinished | (walls == 0) | (walls == self.walls - 1)
        is_sound = is_known & (ts >= 0) & jnp.isfinite(ts)
        ends = jnp.zeros(len(self.conditions.series), ts.dtype)
        ends = ends.at[which].max(jnp.where(is_used & is_sound, ts, 0))
        settings, solutions = self.solved(ends, lambda *both: both)

        def row(which: Array, t: Scalar, wall: Scalar) -> tuple[Scalar, Array]:
            _, delay, share, longest = jax.tree.map(lambda each: each[which], settings)
            is_later = t > delay
            elapsed = jnp.where(is_later, t - delay, solutions.times.edges[which, -1])
            own = jnp.where(is_later, log_density_at(solutions, which, elapsed, wall), -jnp.inf)
            stray = jnp.where(t <= longest, 1 / (longest * self.walls), 0)
            if self.survives:
                survival = jnp.where(is_later, log_survival_at(solutions, which, elapsed), 0)
                own = jnp.where(jnp.isnan(wall), survival, own)
                stray = jnp.where(jnp.isnan(wall), jnp.maximum(1 - t / longest, 0), stray)
            return _log_mixture(own, stray, share), jnp.isneginf(own) & (share * stray == 0)

        densities, is_early = jax.vmap(row)(which, ts, walls)
        refusals = solutions.refusals[which] | Refusal.DATA.where(~is_sound)
        refusals |= Refusal.EARLY.where(is_early)
        refusals |= Refusal.UNSOLVED.where(~jnp.isfinite(densities))
        densities, refusals = (jnp.where(is_used, each, 0) for each in (densities, refusals))
        residuals = jnp.full_like(self.table.ys, jnp.nan)
        return Scores(densities, refusals, residuals, None), solutions.is_abrupt.any()


def _log_mixture(log_own: Scalar, stray: Scalar, share: Scalar) -> Scalar:
    """log((1 − share) e^log_own + share stray), where either term may underflow."""
    has_stray = share * stray > 0
    top = jnp.maximum(log_own, jnp.log(jnp.where(has_stray, share * stray, 0)))
    top = jax.lax.stop_gradient(jnp.where(jnp.isfinite(top), top, 0))
    # With no share the slope in it is still right, unless that slope overflows.
    scale = jnp.exp(jnp.minimum(-top, jnp.log(jnp.finfo(top.dtype).max) / 1.1))
    return top + jnp.log((1 - share) * jnp.exp(log_own - top) + share * stray * scale)
