"""The pilot: a small run on fixed draws, which finds how many substeps of a scheme will do."""

import jax
from jax import lax
from jaxtyping import Array

from jaxll._accuracy.embedded_error import EmbeddedError
from jaxll._accuracy.step_doubling import WINDOW, WINDOWS, StepDoubling
from jaxll._accuracy.trial import Model, Verdict, paths_for
from jaxll._jax.programs import Effort
from jaxll._model.inputs import PyTree, compiled, without_derivatives
from jaxll._schemes.base import Scheme
from jaxll._schemes.corrected import CorrectedScheme

# A trial that updates no more numbers than this would not repay the time to optimise it.
_BRIEF = 2**20


def _judge(args: PyTree, model: Model, scheme: Scheme, substeps: Array) -> Verdict:
    """Try this many substeps of the scheme in each step of the grid."""
    args, model = without_derivatives((args, model))
    if isinstance(scheme, CorrectedScheme):
        verdict = StepDoubling(args, model, scheme, substeps).run()
    else:
        verdict = EmbeddedError(args, model, scheme, substeps).run()
    return jax.tree.map(lax.stop_gradient, verdict)


_briefly, _at_length = (compiled(_judge, each, True) for each in (Effort.LEAST, Effort.LESS))


def pilot_for(steps: int, substeps: int, d: int) -> compiled:
    """`_judge`, compiled with an effort that suits the size of the trial."""
    compared = min(steps, WINDOWS * WINDOW)
    work = (compared + (steps - compared) / 8) * substeps * d * paths_for(d)
    return _briefly if work <= _BRIEF else _at_length
