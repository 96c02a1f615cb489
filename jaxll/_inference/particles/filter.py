"""Each row's simulated density: by bridges in parallel, or else by a particle filter.

Gordon, Salmond and Smith (1993), "Novel approach to nonlinear/non-Gaussian Bayesian state
estimation".

The variance comes from replicas: blocks of the bridges, or small filters beside the main one.
"""

from functools import partial
from math import log
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Float

from jaxll._base.faults import first_fault
from jaxll._compiler.branches import in_chunks
from jaxll._inference.gaussian.kalman import GaussianState
from jaxll._inference.particles.proposal import Cloud, Plan, Proposal, Row, Sampling
from jaxll._inference.statespace import Scores, StateSpace
from jaxll._linalg.basics import Scalar
from jaxll._random.bits import SCRAMBLING, uniform
from jaxll._random.resampling import systematic

REPLICAS = 8
# A filter's replicas have this share of its particles, but enough to err as it does.
_BLOCKS_IN_A_FILTER, _SMALLEST_REPLICA = 16, 32
_PARTICLES_IN_A_CHUNK, _ROWS_IN_A_CHUNK = 2**13, 2**10


class FrozenDraws(NamedTuple):
    """A run's choices that do not vary smoothly with the parameters, for each row.

    A run at other parameters can keep them, and correct for that in its weights.
    """

    plan: Plan
    parents: Any = None
    """For the filter, those that resampling chose."""
    chances: Any = None
    """The log of the probability with which each parent was drawn."""


class Run(NamedTuple):
    scores: Scores
    variance: Scalar
    """Of the sum of the densities, over keys. It is not found in a run with frozen draws."""
    effective: Float[Array, " n"]
    """The effective number of particles."""
    frozen: FrozenDraws | None
    clouds: tuple[Array, Array] | None
    """If asked for, each row's particles and their weights."""


def is_bridged(space: StateSpace, sampling: Sampling) -> bool:
    return space.is_exact and bool(space.table.is_complete) and not sampling.keeps_clouds


def blocks_of(particles: int, are_bridges: bool) -> tuple[int, int]:
    """How many blocks hold at least these particles, and their size."""
    if are_bridges:
        return REPLICAS, -(-particles // REPLICAS)
    size = max(-(-particles // _BLOCKS_IN_A_FILTER), min(particles, _SMALLEST_REPLICA))
    return -(-particles // size), size


def run_particles(space: StateSpace, sampling: Sampling, frozen: FrozenDraws | None = None) -> Run:
    proposal, are_bridges = Proposal(space, sampling), is_bridged(space, sampling)
    rows, (blocks, size) = proposal.rows(), blocks_of(sampling.particles, are_bridges)
    if are_bridges:
        found, frozen = _bridges(proposal, rows, size, frozen)
        # The gaps are independent, and the replicas are the blocks themselves.
        variance = found.replicas.var(axis=1, ddof=1).sum() / REPLICAS
        states = space.ys
    else:
        found, frozen = _Filter(proposal, blocks, size, frozen is None, sampling).run(rows, frozen)
        # The table may end in spare rows, whose number depends on earlier calls.
        length = jnp.where(rows.is_observed, rows.number, 0).max() + 1
        variance = _variance_of_sum(found.replicas, length) / blocks
        states = frozen.plan.reference.centre
    is_counted = rows.is_observed | sampling.keeps_clouds
    return Run(
        space.scored(found.density, found.faults, states),
        lax.stop_gradient(variance),
        jnp.where(is_counted, lax.stop_gradient(found.effective), jnp.inf),
        frozen,
        found.cloud,
    )


class _Found(NamedTuple):
    density: Array
    replicas: Array
    """Independent estimates of the same, from fewer particles."""
    effective: Array
    faults: Array
    cloud: tuple[Array, Array] | None = None


def _normalised(weights: Array) -> tuple[Array, Array]:
    """Log weights that sum to 1 along the last axis, and the log of their sum before."""
    total = logsumexp(weights, axis=-1, keepdims=True)
    return jnp.where(total > -jnp.inf, weights - total, -log(weights.shape[-1])), total[..., 0]


def _effective(shares: Array, total: Array) -> Array:
    return jnp.where(total > -jnp.inf, 1 / jnp.exp(2 * shares).sum(), 0)


def _bridges(
    proposal: Proposal, rows: Row, size: int, frozen: FrozenDraws | None
) -> tuple[_Found, FrozenDraws | None]:
    ys, count = proposal.space.ys, REPLICAS * size
    starts = jnp.where(rows.is_start[:, None], ys, jnp.roll(ys, 1, axis=0))

    def prepare(row: Row, start: Array, plan: Plan | None) -> tuple[Plan, Any]:
        plan = plan or proposal.plan(row, GaussianState(start, 0 * row.prior.covariance))
        return plan, proposal.lookaheads(row, plan)

    def bridge(row: Row, start: Array, plan: Plan, guidance: Any) -> _Found:
        _, weights, faults = proposal.propagate(
            row, plan, guidance, jnp.tile(start[:, None], count), size
        )
        shares, total = _normalised(weights)
        by_block = REPLICAS * jnp.exp(shares).reshape(REPLICAS, size).sum(axis=1)
        density = jnp.where(row.is_observed, total - log(count), 0)
        replicas, faults = (jnp.where(row.is_observed, each, 0) for each in (by_block, faults))
        return _Found(density, replicas, _effective(shares, total), faults)

    plans, guidance = in_chunks(prepare, _ROWS_IN_A_CHUNK, rows, starts, frozen and frozen.plan)
    most = _PARTICLES_IN_A_CHUNK // (count * proposal.space.system.d)
    found = in_chunks(bridge, most, rows, starts, plans, guidance)
    # Without jumps, everything here is smooth in the parameters.
    return found, FrozenDraws(plans) if proposal.has_jumps else None


class _Filter:
    """`blocks` blocks of particles that are resampled together. Each replica is one more block."""

    def __init__(
        self, proposal: Proposal, blocks: int, size: int, has_replicas: bool, sampling: Sampling
    ) -> None:
        self._proposal, self._size, self._count = proposal, size, blocks * size
        self._replicas, self._keeps_clouds = REPLICAS * has_replicas, sampling.keeps_clouds
        sizes = np.append(np.full(self._count, self._count), np.full(self._replicas * size, size))
        self._even = -np.log(sizes).astype(proposal.space.system.dtype)

    def run(self, rows: Row, frozen: FrozenDraws | None) -> tuple[_Found, FrozenDraws]:
        x = jnp.tile(rows.prior.mean[0][:, None], len(self._even))
        advance = jax.checkpoint(self._advance, prevent_cse=False)
        return lax.scan(advance, (x, jnp.asarray(self._even)), (rows, frozen))[1]

    def _advance(
        self, carry: tuple[Cloud, Array], inputs: tuple[Row, FrozenDraws | None]
    ) -> tuple[tuple[Cloud, Array], tuple[_Found, FrozenDraws]]:
        (x, weights), (row, frozen), proposal, count = carry, inputs, self._proposal, self._count
        x = jnp.where(row.is_start, row.prior.mean[:, None], x)
        weights = jnp.where(row.is_start, self._even, weights)
        plan = frozen.plan if frozen else self._plan(row, x[:, :count])
        x, earned, faults = proposal.propagate(
            row, plan, proposal.lookaheads(row, plan), x, self._size
        )
        weights += earned

        shares, total = _normalised(weights[:count])
        others, replicas = _normalised(weights[count:].reshape(self._replicas, self._size))
        words = proposal.root.child(row.number, SCRAMBLING).child(np.arange(1 + self._replicas), 0)
        turns = uniform(words.high, x.dtype)
        if frozen is None:
            parents = systematic(jnp.exp(lax.stop_gradient(shares)), turns[0], count)
            frozen = FrozenDraws(plan, parents, lax.stop_gradient(shares[parents]))
        draw = partial(systematic, count=self._size)
        own = jax.vmap(draw)(jnp.exp(lax.stop_gradient(others)), turns[1:])
        firsts = count + self._size * np.arange(self._replicas, dtype=np.int32)[:, None]
        parents = jnp.append(frozen.parents, firsts + own)
        # This is 0 where the draws were frozen, and carries the derivative of resampling.
        corrections = shares[frozen.parents] - frozen.chances
        is_known = proposal.space.is_exact & row.datum.present.all()
        renewed = self._even + jnp.where(is_known, 0, jnp.pad(corrections, (0, others.size)))

        def if_observed(value: Array, otherwise: Any = 0) -> Array:
            return jnp.where(row.is_observed, value, otherwise)

        cloud = (x[:, :count], jnp.exp(shares)) if self._keeps_clouds else None
        found = _Found(
            if_observed(total), if_observed(replicas), _effective(shares, total), faults, cloud
        )
        end, typical = row.starts[0] + row.gaps[0], lax.stop_gradient(x[:, frozen.parents[0]])
        arrived = proposal.system_of(row.series).faults_on_arrival(end, typical)
        found = found._replace(faults=first_fault(faults, arrived))
        return (if_observed(x[:, parents], x), if_observed(renewed, weights)), (found, frozen)

    def _plan(self, row: Row, x: Cloud) -> Plan:
        # Between observations the weights undo the guide, and the cloud itself is the better start.
        x, row = lax.stop_gradient((x, row))
        mean = x.mean(axis=1)
        deviations = x - mean[:, None]
        covariance = (deviations[:, None] * deviations[None]).mean(axis=2) + row.prior.covariance
        return lax.stop_gradient(self._proposal.plan(row, GaussianState(mean, covariance)))


def _variance_of_sum(replicas: Float[Array, "n replicas"], length: Array) -> Scalar:
    """By Bartlett's window, a quarter of the series long, since neighbouring rows err together."""
    if not replicas.shape[1]:
        return jnp.full((), jnp.nan, replicas.dtype)
    window, longest = -(-length // 4), -(-len(replicas) // 4)
    deviations = replicas - replicas.mean(axis=1, keepdims=True)
    totals = jnp.cumsum(jnp.pad(deviations, ((longest, longest), (0, 0))), axis=0)
    earlier = lax.dynamic_slice_in_dim(totals, longest - window, len(totals) - longest)
    found = ((totals[longest:] - earlier) ** 2).sum() / window / (REPLICAS - 1)
    return jnp.where(jnp.isfinite(replicas).all(), found, jnp.inf)
