"""A run by the scheme that was given or else chosen, with any doubts about its steps."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxll._accuracy.choice import Chooser, candidates_for
from jaxll._accuracy.indicator import Indicator
from jaxll._accuracy.pilot import LARGEST_ERROR, Verdict
from jaxll._base.faults import Faults
from jaxll._base.tracers import PyTree, without_derivatives
from jaxll._compiler.branches import switch
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._execution.job import Job
from jaxll._execution.plan import Inputs, Planner
from jaxll._execution.run import PathSample
from jaxll._paths.driver import Method
from jaxll._paths.snapshots import Snapshots
from jaxll._schemes.base import Scheme
from jaxll._schemes.candidates import SCHEMES

# Examining fewer numbers than this would not repay the time to optimise it.
_BRIEF = 2**16


class Checked(NamedTuple):
    result: Any
    doubts: Faults
    """Those that apply to every path."""
    choice: Any = None
    """The place of the chosen scheme in `SCHEMES`, and its substeps."""
    method: Method | None = None
    """None if it is chosen only when the program runs."""


def checked_run(planner: Planner, scheme: Scheme | None) -> Checked:
    """The planner's program gives a result and a `PathSample`."""
    if scheme is not None:
        return Checked(*_run(planner, Method(scheme)), None, Method(scheme))
    candidates = candidates_for(planner.args, planner.job)
    if candidates.exact is not None:
        method = Method(SCHEMES[candidates.exact], speculates=False)
        return Checked(*_run(planner, method), np.array([candidates.exact, 1], np.int32), method)

    chooser = Chooser(planner.args, planner.job, candidates)
    if (choice := chooser.on_the_host(planner.start_compiling)) is not None:
        method, record = choice.method(int(choice.scheme)), (choice.scheme, choice.verdict.substeps)
        return Checked(*_run(planner, method, choice.verdict), np.array(record, np.int32), method)
    choice, possible = chooser.in_the_program()
    branches = [partial(_run, planner, choice.method(i), choice.verdict) for i in possible]
    result, doubts = switch(jnp.argmax(jnp.asarray(possible) == choice.scheme), branches)
    return Checked(result, doubts, jnp.stack([choice.scheme, choice.verdict.substeps]))


def _run(planner: Planner, method: Method, verdict: Verdict | None = None) -> tuple[Any, Faults]:
    def examined(inputs: Inputs, outputs: tuple[Any, PathSample]) -> tuple[Any, Any]:
        result, (seen, *_) = outputs

        if seen is None:
            return result, np.int32(0) if verdict is None else verdict.doubts
        cost = planner.form(method.scheme).profile.cost
        program = _briefly if seen.x.size * cost <= _BRIEF else _at_length
        return result, program(planner.args, inputs.job, inputs.method, seen, verdict is not None)

    return planner.run(method, examined)


def examine(args: PyTree, job: Job, method: Method, seen: Snapshots, is_chosen: bool) -> Faults:
    args, job, method = without_derivatives((args, job, method))
    system, scheme, _ = job.bound(args, method.scheme)
    found = Indicator(scheme, system, job.grid, seen, method.substeps, compares=not is_chosen)
    return found.doubts_beyond(LARGEST_ERROR) if is_chosen else found.doubts


_briefly, _at_length = compiled(examine, Effort.LEAST), compiled(examine, Effort.LESS)
