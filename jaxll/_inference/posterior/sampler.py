"""blackjax's NUTS, in short runs of one compiled program.

Hoffman and Gelman (2014), "The No-U-Turn sampler: adaptively setting path lengths in Hamiltonian
Monte Carlo". Between the runs of the warm-up, the target is rescaled by the draws' covariance.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._inference.posterior.density import Position, Target

_DRAWS_IN_A_RUN, MOST_DOUBLINGS = 25, 10
# The shares of the warm-up after which the target is rescaled, and then its end.
_WINDOWS = (0.25, 0.7, 1.0)
# The Hessian's scale counts as so many draws for each parameter.
_WEIGHT_OF_THE_HESSIAN = 3
# Chains start more widely spread than the posterior, so that R̂ can tell if they never meet.
_FIRST_SPREAD, _MOST_HALVINGS = 1.5, 20


class _Chain(NamedTuple):
    key: Array
    state: Any
    tuning: Any


class Record(NamedTuple):
    """For each chain and draw."""

    x: Any
    values: Any
    effects: Any
    is_divergent: Any
    doublings: Any


def blackjax() -> Any:
    try:
        import blackjax
    except ImportError as error:
        raise ImportError(
            '`posterior` needs blackjax. Run `pip install "blackjax>=1.7.1"`.'
        ) from error
    return blackjax


def _dual_averaging(acceptance: Any) -> Any:
    return blackjax().adaptation.step_size.dual_averaging_adaptation(acceptance)


@partial(compiled, effort=Effort.LEAST)
def _state_at(_: None, target: Target, position: Position) -> Any:
    return blackjax().nuts.init(position, target.log_density)


@partial(compiled, effort=Effort.LEAST)
def _tuning_from(step: Array) -> Any:
    return jax.tree.map(jnp.asarray, _dual_averaging(0)[0](step))


@partial(compiled, effort=Effort.LESS)
def _run(_: None, target: Target, acceptance: Array, is_warm_up: Array, chain: _Chain) -> Any:
    kernel, tuned = blackjax().nuts.build_kernel(), _dual_averaging(acceptance)[1]
    masses = jnp.ones(sum(each.size for each in chain.state.position))

    def drawn(chain: _Chain, _: None) -> tuple[_Chain, Record]:
        (key, used), tuning = jax.random.split(chain.key), chain.tuning
        step = jnp.exp(jnp.where(is_warm_up, tuning.log_step_size, tuning.log_step_size_avg))
        state, info = kernel(used, chain.state, target.log_density, step, masses, MOST_DOUBLINGS)
        tuning = jax.tree.map(
            partial(jnp.where, is_warm_up), tuned(tuning, info.acceptance_rate), tuning
        )
        seen = info.is_divergent, info.num_trajectory_expansions
        return _Chain(key, state, tuning), Record(
            state.position.x, *target.draw(state.position), *seen
        )

    return lax.scan(drawn, chain, length=_DRAWS_IN_A_RUN)


class Sampler:
    def __init__(
        self,
        target: Target,
        key: Array,
        chains: int,
        acceptance: float,
        report: Callable[[int], Any],
    ) -> None:
        """`report` is told how many more draws each chain has made."""
        self._target, self._acceptance, self._report = target, np.float64(acceptance), report
        self._chains = [self._begun(jax.random.fold_in(key, i)) for i in range(chains)]

    def _begun(self, key: Array) -> _Chain:
        subjects = self._target.subjects
        shapes = len(self._target.free), subjects.sites.slope.shape if subjects else (0, 0)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        x, z = _FIRST_SPREAD * rng.standard_normal(shapes[0]), rng.standard_normal(shapes[1])
        for share in [*0.5 ** np.arange(_MOST_HALVINGS), 0]:
            state = jax.device_get(_state_at(None, self._target, Position(share * x, share * z)))
            if all(np.isfinite(each).all() for each in jax.tree.leaves(state)):
                return _Chain(key, state, jax.device_get(_tuning_from(np.float64(0.5))))
        raise ValueError(
            "The posterior has no finite density at its mode. Check `priors` and `bounds`."
        )

    def draw(self, count: int, is_warm_up: bool = False) -> Record:
        runs = []
        for done in range(0, count, _DRAWS_IN_A_RUN):
            settings = self._target, self._acceptance, np.bool_(is_warm_up)
            self._chains, records = map(
                list, zip(*_run.for_each(None, *settings, self._chains), strict=True)
            )
            runs.append(jax.tree.map(lambda *each: np.stack(each), *records))
            self._report(min(_DRAWS_IN_A_RUN, count - done))
        return jax.tree.map(lambda *each: np.concatenate(each, axis=1)[:, :count], *runs)

    def warm_up(self, count: int) -> None:
        runs = np.diff(np.ceil(np.array([0, *_WINDOWS]) * count / _DRAWS_IN_A_RUN)).astype(int)
        for number, each in enumerate(lengths := _DRAWS_IN_A_RUN * runs[runs > 0], 1):
            x = self.draw(each, is_warm_up=True).x
            if number < len(lengths):
                self._rescale(x[:, each // 5 :])

    def _rescale(self, x: np.ndarray) -> None:
        """By the covariance within the chains, drawn towards the present one."""
        size, offsets = x.shape[-1], (x - x.mean(axis=1, keepdims=True)).reshape(-1, x.shape[-1])
        weight = _WEIGHT_OF_THE_HESSIAN * size
        covariance = (offsets.T @ offsets + weight * np.eye(size)) / (len(offsets) + weight)
        if not np.isfinite(covariance).all():
            return
        variances, axes = np.linalg.eigh(covariance)
        root = axes * np.sqrt(np.maximum(variances, weight / (len(offsets) + weight)))
        self._target = replace(self._target, scale=self._target.scale @ root)

        def moved(chain: _Chain) -> _Chain:
            state, tuning = jax.device_get(chain[1:])
            position, slope = state.position, state.logdensity_grad
            state = state._replace(
                position=position._replace(x=np.linalg.solve(root, position.x)),
                logdensity_grad=slope._replace(x=slope.x @ root),
            )
            step = np.exp(tuning.log_step_size_avg)
            return _Chain(chain.key, state, jax.device_get(_tuning_from(step)))

        self._chains = list(map(moved, self._chains))


def warm_up_length(count: int) -> int:
    """The warm-up is a whole number of runs."""
    return -(-count // _DRAWS_IN_A_RUN) * _DRAWS_IN_A_RUN


@partial(compiled, effort=Effort.LEAST)
def convergence(draws: Array) -> tuple[Array, Array]:
    """R̂ and the bulk's effective draws, for each column of an array by chain and draw.

    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and
    localization: an improved R̂ for assessing convergence of MCMC".
    """
    found = blackjax().diagnostics
    return lax.map(lambda each: (found.rhat(each), found.ess_bulk(each)), jnp.moveaxis(draws, 2, 0))
