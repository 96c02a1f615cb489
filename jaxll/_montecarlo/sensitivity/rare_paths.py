"""Which derivatives may be carried by paths too rare for the sample to hold.

Their standard errors would mean nothing, so they are given as infinite.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._compiler.cache.calls import call_traced
from jaxll._execution.job import Job
from jaxll._model.system import System
from jaxll._montecarlo.sampling.accumulator import Accumulator
from jaxll._montecarlo.sensitivity.neighbours import Ends, parameters_read
from jaxll._montecarlo.sensitivity.parting import Parting, as_rows, start_nudge
from jaxll._montecarlo.sensitivity.route import parameters_of
from jaxll._montecarlo.sensitivity.switches import moving_parts
from jaxll._paths.functionals.base import Point, over_functionals
from jaxll._paths.functionals.crossings import Barrier
from jaxll._random.bits import Streams

# Fewer paths than this are no sample, unless they are this share of all.
_FEWEST_CARRIERS, _SHARE_OF_CARRIERS, _NEARLY = 10, 1 / 16, 5
# A slope matters if doubling the variable would move `fn` by this share of its spread.
_MATTERS = 0.1
# The tails of a few hundred paths are stretched so far: to 8 standard deviations, if Gaussian.
_STRETCH_IF_GAUSSIAN, _STRETCH = 3, 10


class RarePaths:
    """`sizes` has the accumulators of `fn`, and of the sizes of its slopes in `x0` and `args`."""

    def __init__(
        self,
        system: System,
        job: Job,
        fn: Callable[..., PyTree],
        ends: Ends,
        sizes: list[PyTree],
        paths: int,
    ) -> None:
        self._system, self._job, self._fn, self._ends = system, job, fn, ends
        self._spreads = _over_accumulators(lambda each: jnp.sqrt(each.variance), sizes[0])
        self._sizes, self._paths = sizes[1:], float(paths)

    def widened(self, errors: list[PyTree], parting: Parting | None) -> tuple[list[PyTree], Array]:
        """The standard errors of the mean and its derivatives, and whether any was widened."""
        system, job = self._system, self._job
        moves = parameters_read(system, partial(moving_parts, job=job))
        in_rates, is_rare = self._in_rare_jumps()
        in_fn = parameters_read(system, lambda own: self._value(own, *self._first()))
        parted, unreached = self._parted(parting), self._unreached()
        is_flat = (
            self._flat() if any(jax.tree.leaves(moves)) else jax.tree.map(jnp.zeros_like, parted)
        )
        parted = jax.tree.map(jnp.logical_or, parted, is_flat)

        def of_args(parted: Array, unreached: Array) -> PyTree:
            def of_leaf(moves: bool, in_rates: bool, in_fn: bool, is_rare: Array) -> Array:
                return (
                    parted & (moves or in_rates)
                    | unreached & (moves or in_rates or in_fn)
                    | is_rare
                )

            return jax.tree.map(of_leaf, moves, in_rates, in_fn, is_rare)

        def of_start(order: int, parted: Array, unreached: Array) -> PyTree:
            doubt = parted | unreached
            for _ in range(order):
                doubt = None if callable(job.x0) else jax.tree.map(lambda _, d=doubt: d, job.x0)  # type: ignore[misc, assignment]
            return doubt

        rules = partial(of_start, 1), of_args, partial(of_start, 2)
        doubts = [jax.tree.map(rule, parted, unreached) for rule in rules[: len(errors) - 1]]
        doubts = jax.tree.map(_leading, doubts, errors[1:])
        doubts[:2] = jax.tree.map(jnp.logical_or, doubts[:2], self._carried_by_few())
        doubts = jax.tree.map(lambda doubt, error: doubt & ~jnp.isnan(error), doubts, errors[1:])
        wide = jax.tree.map(
            lambda doubt, error: jnp.where(doubt, jnp.inf, error), doubts, errors[1:]
        )
        return [errors[0], *wide], _any(doubts)

    def _carried_by_few(self) -> list[PyTree]:
        """By Kish's effective sample size, (Σ|s|)²/Σs²."""
        system, x0 = self._system, self._job.x0
        start = None if callable(x0) else jax.tree.map(abs, x0)
        if start is not None and not system.is_transformed:
            nudge = system.layout.unflatten(start_nudge(system, self._job))
            start = jax.tree.map(jnp.add, start, nudge)

        def of_slope(spread: Array, variable: Array, sizes: Accumulator) -> Array:
            typical = jnp.hypot(sizes.mean, jnp.sqrt(sizes.variance))
            scale = jnp.broadcast_to(jnp.where(variable == 0, 1, abs(variable)), typical.shape)
            fewest = jnp.minimum(_FEWEST_CARRIERS, _SHARE_OF_CARRIERS * sizes.size)
            matters = typical * scale > _MATTERS * _leading(spread, typical)
            return jnp.where(matters, sizes.size * (sizes.mean / typical) ** 2 / fewest, jnp.inf)

        def of_part(variables: PyTree, sizes: PyTree) -> PyTree:
            def of_result(spread: Array, own: PyTree) -> PyTree:
                return jax.tree.map(partial(of_slope, spread), variables, own)

            return jax.tree.map(of_result, self._spreads, sizes)

        shares = list(map(of_part, (start, parameters_of(system.args)[0]), self._sizes))
        # The sample understates heavy tails, so one clear case puts the near ones in doubt too.
        limit = jnp.where(_any(jax.tree.map(lambda each: each < 1, shares)), _NEARLY, 1)
        return jax.tree.map(lambda each: each < limit, shares)

    def _flat(self) -> PyTree:
        """Results that differ among the paths, though no path shows a slope in anything."""

        def of_result(spread: Array, *sizes: PyTree) -> Array:
            means = jax.tree.leaves(_over_accumulators(lambda each: each.mean, sizes))
            flat = (
                (each == 0).reshape(*spread.shape, -1).all(axis=-1) for each in means if each.size
            )
            return reduce(jnp.logical_and, flat, spread > 0)

        return jax.tree.map(of_result, self._spreads, *self._sizes)

    def _unreached(self) -> PyTree:
        """Results that are the same on all paths, and would differ further out in the tails."""
        system, job, ends = self._system, self._job, self._ends
        is_gaussian = system.has_gaussian_transitions and not job.sde.jumps
        stretches = np.geomspace(1.2, _STRETCH_IF_GAUSSIAN if is_gaussian else _STRETCH, 8)
        rows = as_rows(ends)
        offsets = rows - rows[:, :1]
        offsets -= offsets.mean(axis=1, keepdims=True)
        varies = self._varies(
            (stretches - 1).astype(rows.dtype)[:, None, None, None] * offsets[None]
        )
        return jax.tree.map(lambda spread, each: (spread == 0) & each, self._spreads, varies)

    def _parted(self, parting: Parting | None) -> PyTree:
        """Results that read a component in which neighbouring paths end far apart."""
        if parting is None:
            return jax.tree.map(lambda spread: jnp.zeros(spread.shape, bool), self._spreads)
        gaps = jnp.where(parting.is_found[:, None], parting.gap[None], 0)
        return self._varies(jnp.stack([gaps, -gaps])[:, :, None])

    def _in_rare_jumps(self) -> tuple[PyTree, PyTree]:
        """For each parameter: whether a rate reads it, and whether the rate of rare jumps does."""
        system, grid = self._system, self._job.grid
        reads = is_rare = parameters_read(system, lambda own: None)
        times = grid.t0 + grid.span * np.linspace(0, 1, 1025, dtype=system.dtype)
        for i, jump in enumerate(system.sde.jumps):
            own = parameters_read(system, lambda own, i=i: own.rate(i, grid.t0, self._first()[0]))  # type: ignore[misc]
            reads = jax.tree.map(max, reads, own)
            if not jump.rate_takes_state:
                count = jax.vmap(partial(system.rate, i))(times).mean() * grid.span * self._paths
                few = count < _FEWEST_CARRIERS
                is_rare = jax.tree.map(lambda old, new, few=few: old | (few & new), is_rare, own)
        return reads, is_rare

    def _varies(self, shifts: Array) -> PyTree:
        """Whether each result changes when the rows of the ends have any of these shifts."""

        def shifted(x: Array, tracked: PyTree, shift: Array) -> PyTree:
            leaves, structure = jax.tree.flatten((x, tracked))
            for i in (i for i, each in enumerate(leaves) if eqx.is_inexact_array(each)):
                part, shift = jnp.split(shift, [leaves[i].size])
                leaves[i] += part.reshape(leaves[i].shape).astype(leaves[i].dtype)
            x, tracked = jax.tree.unflatten(structure, leaves)
            return self._value(self._system, x, self._touched(x, tracked))

        def at(shift: Array) -> PyTree:
            shift = jnp.broadcast_to(shift, as_rows(self._ends).shape)
            return jax.vmap(jax.vmap(shifted))(self._ends.x, self._ends.tracked, shift)

        def differs(values: Array) -> Array:
            found = ((values != values[:1]) & ~jnp.isnan(values)).any(axis=(0, 2))
            return found[0] if self._job.grid.save_at is None else found

        return jax.tree.map(differs, jax.lax.map(at, jnp.concatenate([0 * shifts[:1], shifts])))

    def _touched(self, x: Array, tracked: PyTree) -> PyTree:
        """A path that ends beyond a `Barrier` has not survived it."""
        point = Point(self._system, self._job.grid.t1, x, Streams(*self._job.seed))

        def one(each: Any, value: PyTree) -> PyTree:
            if not isinstance(each, Barrier):
                return value
            return value._replace(survival=value.survival * each.read(each.begin(point)).survival)

        return over_functionals(one, self._job.track, tracked)

    def _first(self) -> tuple[Array, PyTree]:
        return jax.tree.map(lambda leaf: leaf[0, 0], (self._ends.x, self._ends.tracked))

    def _value(self, system: System, x: Array, tracked: PyTree) -> PyTree:
        inputs = system.to_state(x), *(() if self._job.track is None else (tracked,))
        return jax.tree.map(jnp.asarray, call_traced("fn", self._fn, *inputs, system.args))


def _over_accumulators(fn: Callable[[Accumulator], Array], tree: PyTree) -> PyTree:
    return jax.tree.map(fn, tree, is_leaf=lambda node: isinstance(node, Accumulator))


def _leading(array: Array, like: Array) -> Array:
    """With the axes of a variable after those of a result."""
    array = jnp.asarray(array)
    return jnp.broadcast_to(jnp.expand_dims(array, range(array.ndim, like.ndim)), like.shape)


def _any(flags: PyTree) -> Array:
    return jnp.array([each.any() for each in jax.tree.leaves(flags)], bool).any()
