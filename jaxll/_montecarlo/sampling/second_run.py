"""A second run at twice the steps, which shows a bias of any cause in the user's own `fn`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxll._base.tracers import is_traced
from jaxll._base.warnings import warn
from jaxll._compiler.cache.programs import is_outside_any_trace
from jaxll._execution.plan import Planner
from jaxll._montecarlo.failures import LARGEST_COUNT
from jaxll._montecarlo.merging import Summary, disagree
from jaxll._montecarlo.results import Expectation
from jaxll._montecarlo.sampling.groups import Groups
from jaxll._paths.driver import Method

# Of a false alarm, if the means are normal.
_CHANCE = 1e-6
# A gap matters if it passes both this share of the spread of `fn`, and this share of its size.
_OF_THE_SPREAD, _OF_THE_SIZE = 0.05, 1e-3
# With a key of its own, it need not be run again for the same problem.
_SEED: Any = np.array([0x7477, 0x6963], np.uint32)


def after_a_second_run(planner: Planner, method: Method | None, first: Expectation) -> Expectation:
    """If that shows a bias, it warns and puts all paths in doubt. It takes `fn`'s own planner."""
    if method is None or not is_outside_any_trace() or is_traced(first):
        return first
    if first.failed or first.doubtful:
        return first
    planner = planner._replace(job=replace(planner.job, seed=_SEED, progress=None))
    if (inputs := planner.inputs_at_twice_the_steps(method)) is None:
        return first
    second = planner.program.remembered(planner.args, *inputs, *planner.rest)[0][:3]
    paths = int((inputs.plan.count - 1) * inputs.plan.size + inputs.plan.in_last)
    groups = Groups(planner.job.noise).count(paths)
    columns = (
        map(np.asarray, jax.tree.leaves(each)) for each in (first.value, first.stderr, *second)
    )
    for mean, stderr, other, others_stderr, spread in zip(*columns, strict=True):
        ours = Summary(mean, 0, stderr, first.paths, first.groups)
        # An entry with no spread may be passing through 0, and takes the size of the others.
        size = np.where(spread > 0, abs(mean), abs(mean).max(initial=0))
        matters = abs(other - mean) > np.maximum(_OF_THE_SPREAD * spread, _OF_THE_SIZE * size)
        found = matters & disagree(ours, Summary(other, 0, others_stderr, paths, groups), _CHANCE)
        if found.any():
            i = np.argmax(found)
            warn(
                "The steps are too long: with twice as many, the mean of `fn` moves from "
                f"{mean.flat[i]:.4g} to {other.flat[i]:.4g}, far more than chance allows. Its bias "
                "may be several times that gap. Raise `steps`, or let `estimate` find how many are "
                "needed."
            )
            return replace(first, _doubtful=jnp.int32(min(first.paths, LARGEST_COUNT)))
    return first
