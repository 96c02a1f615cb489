"""The guide of a proposal: what steers each substep towards the next observation.

The drift is linearised along a reference path, the likeliest one to that observation. The linear
model then gives the observation's law from any state on the way, which is the lookahead. A particle
takes its scheme's own Gaussian step, conditioned on that, and its importance weight undoes the
conditioning. So a poor reference path costs variance, and adds no bias.
No covariance is inverted, so a singular one does no harm.

Schauer, van der Meulen and van Zanten (2017), "Guided proposals for simulating multi-dimensional
diffusion bridges".
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxll._inference.gaussian.kalman import GaussianState, Innovations, condition
from jaxll._inference.particles.censored import CensoredSites, StandIn
from jaxll._inference.particles.sites import Datum, Site, Sites, among, decorrelation
from jaxll._linalg.basics import Matrix, Scalar, Vector, identity_like, safe_sqrt
from jaxll._linalg.factor import psd_factor
from jaxll._model.system import System
from jaxll._schemes.base import Transition

Law = Callable[[Scalar, Vector, Scalar], Transition]
"""`law(t, x, h)`."""

# The first pass follows the drift, and each later one is steered by the last.
_PASSES, _NEWTON_STEPS = 3, 6
_SHARES_OF_A_STEP = np.append(0, 0.25 ** np.arange(7))
# To rank those steps, a value with no error is given this share of its predicted variance.
_SLACK = 1e-6


class ReferencePath(NamedTuple):
    states: Float[Array, "substeps+1 d"]
    centre: Vector
    """Where the observation's density is taken to be Gaussian."""
    stand_in: StandIn | None = None


class Lookahead(NamedTuple):
    """gap = H (x − origin) + independent errors, in the rows that are present."""

    H: Float[Array, "p d"]
    gap: Float[Array, " p"]
    noise: Float[Array, " p"]
    present: Bool[Array, " p"]
    origin: Vector
    from_end: Float[Array, "p d"]
    """As H, for a change in the state at the observation's own time."""
    sides: Array | None = None
    levels: Array | None = None
    """These are as in `condition`."""
    censored: Any = None
    """If this one is towards a stand-in, the lookahead of the datum itself, at its own time."""

    def missed(self, x: Vector) -> Vector:
        return self.gap - self.H @ (x - self.origin)

    def given(self, estimate: GaussianState) -> tuple[GaussianState, Innovations]:
        missed = self.missed(estimate.mean)
        return condition(
            estimate, self.H, self.noise, missed, self.present, self.sides, self.levels
        )

    def landing(self, lands: Array, levels: Array) -> "Lookahead":
        """For a step that draws the censored values at these levels, if it lands."""
        steering = self._replace(sides=jnp.zeros_like(self.gap), censored=None)
        return jax.tree.map(partial(jnp.where, lands), self.censored, steering)._replace(
            levels=levels
        )


class Onward(NamedTuple):
    """From x near the reference path, the last state has mean `end + slope (x − its state)`."""

    end: Vector
    slope: Matrix
    spread: Matrix


def _onward(states: Array, laws: Transition) -> Onward:
    def earlier(later: Onward, row: tuple[Vector, Vector, Transition]) -> tuple[Onward, Onward]:
        here, there, law = row
        found = Onward(
            later.end + later.slope @ (here + law.shift - there),
            later.slope @ law.propagator,
            later.spread + later.slope @ law.covariance @ later.slope.T,
        )
        return found, found

    identity = identity_like(states[-1])
    last = Onward(states[-1], identity, 0 * identity)
    rest = lax.scan(earlier, last, (states[:-1], states[1:], laws), reverse=True)[1]
    return jax.tree.map(lambda each, end: jnp.concatenate([each, end[None]]), rest, last)


def _lookahead(site: Site, centre: Vector, origin: Vector, onward: Onward) -> Lookahead:
    H = jnp.where(site.present[:, None], site.H, 0)
    gap = jnp.where(site.present, site.gap, 0) - H @ (onward.end - centre)
    W, variances = decorrelation(among(site.present, site.covariance + H @ onward.spread @ H.T))
    lookahead = Lookahead(
        W @ H @ onward.slope, W @ gap, safe_sqrt(variances), site.present, origin, W @ H
    )
    # Where the linear model overflows, the particles go unguided.
    is_sound = jnp.isfinite(lookahead.H.sum() + lookahead.gap.sum() + lookahead.noise.sum())
    return jax.tree.map(lambda leaf: jnp.where(is_sound, leaf, jnp.zeros_like(leaf)), lookahead)


class Guide:
    """Towards `datum`, over substeps that start at `ts` and have lengths `hs`."""

    def __init__(
        self, system: System, law: Law, sites: Sites, datum: Datum, ts: Array, hs: Array
    ) -> None:
        self._system, self._law, self._sites = system, law, sites
        self._datum, self._ts, self._hs = datum, ts, hs

    def lookaheads(self, reference: ReferencePath) -> tuple[Lookahead, Onward]:
        """With a row for each state of the reference path."""
        onward = _onward(
            reference.states, jax.vmap(self._law)(self._ts, reference.states[:-1], self._hs)
        )
        lookaheads = self._lookaheads(reference, onward)
        if reference.stand_in is not None and self._sites.is_linear:
            own = self._lookaheads(reference._replace(stand_in=None), onward)
            sides = jnp.broadcast_to(self._datum.sides, own.gap.shape)
            lookaheads = lookaheads._replace(censored=own._replace(sides=sides))
        return lookaheads, onward

    def _lookaheads(self, reference: ReferencePath, onward: Onward) -> Lookahead:
        sites, datum = self._target(reference.stand_in)
        site = sites.about(self._system, datum, reference.centre)
        return jax.vmap(partial(_lookahead, site, reference.centre))(reference.states, onward)

    def _target(self, stand_in: StandIn | None) -> tuple[Sites, Datum]:
        if stand_in is None or not isinstance(self._sites, CensoredSites):
            return self._sites, self._datum
        return self._sites.replaced(self._system, self._datum, stand_in)

    def _stand_in(self, predicted: GaussianState, centre: Vector) -> StandIn | None:
        if not isinstance(self._sites, CensoredSites):
            return None
        return self._sites.stand_in(self._system, self._datum, predicted, centre)

    def reference(self, start: GaussianState, of_jumps: Matrix) -> ReferencePath:
        """By Gauss and Newton's method. Jumps may add the given covariance on the way."""
        path = jnp.tile(start.mean, (len(self._ts) + 1, 1))
        still = ReferencePath(path, start.mean, self._stand_in(start, start.mean))
        is_plain = self._sites.is_linear and still.stand_in is None
        if self._system.has_gaussian_transitions and is_plain:
            return still

        def improve(
            carry: tuple[ReferencePath, Lookahead], _: None
        ) -> tuple[tuple[ReferencePath, Lookahead], None]:
            states, laws = self._steered(start, carry[1])
            onward, centre, stand_in = _onward(states, laws), states[-1], None
            if not is_plain:
                end, slope, spread = jax.tree.map(lambda leaf: leaf[0], onward)
                spread += slope @ start.covariance @ slope.T + of_jumps
                predicted = GaussianState(end + slope @ (start.mean - states[0]), spread)
                stand_in = self._stand_in(predicted, centre)
            if not self._sites.is_linear:
                centre = self._mode(predicted, *self._target(stand_in))
            reference = jax.tree.map(
                lambda new, old: jnp.where(jnp.isfinite(new).all(), new, old),
                ReferencePath(states, centre, stand_in),
                carry[0],
            )
            return (reference, self._lookaheads(reference, onward)), None

        none = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.lookaheads, still)[0])
        none = none._replace(censored=None)
        # A stand-in is linearised where the last pass ended.
        is_bent = isinstance(self._sites, CensoredSites) and not self._sites.is_linear
        passes = 1 if self._system.has_gaussian_transitions and not is_bent else _PASSES
        return lax.scan(improve, (still, none), length=passes)[0][0]

    def _steered(self, start: GaussianState, lookaheads: Lookahead) -> tuple[Array, Transition]:
        """The path of the conditional means, and the law of each of its steps."""

        def advance(x: Vector, row: tuple[Scalar, Scalar, Lookahead]) -> tuple[Vector, tuple]:
            t, h, lookahead = row
            law = self._law(t, x, h)
            change = lookahead.given(GaussianState(x + law.shift, law.covariance))[0].mean - x
            return x + self._system.constrained(t + h, x, change)[0], (x, law)

        first, rest = (
            jax.tree.map(lambda leaf, i=i: leaf[i], lookaheads) for i in (0, slice(1, None))
        )
        end, (states, laws) = lax.scan(
            advance, first.given(start)[0].mean, (self._ts, self._hs, rest)
        )
        return jnp.concatenate([states, end[None]]), laws

    def _mode(self, estimate: GaussianState, sites: Sites, datum: Datum) -> Vector:
        """Of the state's density times the datum's, by Newton's steps that never go downhill."""
        root, identity = psd_factor(estimate.covariance), identity_like(estimate.covariance)

        def height(slack: Vector, u: Vector) -> Scalar:
            x = estimate.mean + root @ u
            return sites.log_density(self._system, datum, x, slack) - u @ u / 2

        def climb(u: Vector, _: None) -> tuple[Vector, None]:
            x = estimate.mean + root @ u
            site = sites.about(self._system, datum, x)
            lookahead = _lookahead(site, x, u, Onward(x, root, 0 * identity))
            target = lookahead.given(GaussianState(0 * u, identity))[0].mean
            tries = u[None] + _SHARES_OF_A_STEP[:, None].astype(u.dtype) * (target - u)[None]
            heights = jax.vmap(partial(height, _SLACK * ((site.H @ root) ** 2).sum(axis=1)))(tries)
            return tries[jnp.argmax(jnp.nan_to_num(heights, nan=-jnp.inf))], None

        return estimate.mean + root @ lax.scan(climb, 0 * estimate.mean, length=_NEWTON_STEPS)[0]
