"""An expectation to a tolerance."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from jaxtyping import Array, ArrayLike

from jaxll._accuracy.choice import Chooser
from jaxll._base.tracers import PyTree
from jaxll._compiler.surroundings import entry_point
from jaxll._model.sde import SDE
from jaxll._montecarlo.multilevel.estimator import STEPS_IN_ALL, Estimator, Request
from jaxll._montecarlo.multilevel.levels import Levels
from jaxll._montecarlo.results import Estimate
from jaxll._montecarlo.sampling.totals import check_fn
from jaxll._schemes.base import Scheme
from jaxll._schemes.candidates import HEUN, SCHEMES

# While Heun's method needs no more steps than this, no other scheme could be much faster.
_UNRIVALLED = 128


@entry_point
def estimate(
    fn: Callable[..., PyTree],
    sde: SDE,
    x0: PyTree,
    *,
    t1: ArrayLike,
    tol: float | None = None,
    key: Array,
    rtol: float | None = None,
    t0: ArrayLike = 0.0,
    args: PyTree = None,
    scheme: Scheme | None = None,
    track: PyTree = None,
    max_seconds: float | None = 600.0,
    max_work: float | None = None,
    min_steps: int = 16,
    devices: Any = None,
    chunk: int | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate E fn(x(t1), args) to a tolerance, with 95% confidence for each component.

    It measures the bias from coupled paths at doubling step counts, extrapolates where they show
    the scheme's order, and adds Sobol paths until bias and sampling error together are small
    enough. The paths must show that the steps resolve the model, and a second scheme on another
    grid must agree. When the budget ends, or on Ctrl-C, it warns and returns what it has, with
    `converged=False`. The other arguments are those of `expectation`.

    Args:
        tol: The absolute tolerance.
        rtol: A tolerance relative to the value. Given both, the larger applies.
        scheme: `None` takes whichever of the default's candidates needs the least work.
        max_seconds: A budget of time, compilation included.
        max_work: A budget of path-steps, which unlike time gives a reproducible result.
        min_steps: The least step count to accept. Raise it if the model has a feature briefer
            than a ten-thousandth of the span, which the survey of times could miss.

    It has converged when all of these hold:

    - The error is within the tolerance. That adds the sampling error, the bias that four step
      counts show, what a heavy tail may still hide, and the rounding of the state.
    - The finest steps resolve the drift where the paths went, and its dependence on time, and the
      noise's. With a `Running` value, a `Barrier` or a `Maximum`, they are also shorter than the
      relaxation time.
    - A scheme of another family agrees, on a grid that shares no inner time. One that blows up is
      run again with shorter steps. An equation that the step solves exactly needs no second scheme.

    A budget ends the work between compilations and calls, which are kept short. If paths fail, it
    takes more steps; if they still fail with 16,384, the value is NaN. It samples whole chunks, so
    `chunk` also sets the fewest paths. On an accelerator that is 2¹⁶ by default.

    If `fn` is 0 on all n paths, the error is 3/n, by the rule of three. An absolute `tol` is met
    once that is within it. `rtol` alone is never met: paths are added until an event occurs, up to
    about 16 million. The same holds for another constant, times its size, if `fn` compares or clips
    or the model has jumps. The rule takes an event to be of size 1, so scale a payoff to suit.
    """
    request = Request(
        tol, rtol, key, args, scheme, max_seconds, max_work, min_steps, devices, chunk, progress
    )
    estimator = Estimator("estimate", request, sde, x0, t0, t1)
    check_fn(fn, track)
    job = estimator.job(t1, track)
    candidates = estimator.candidates(job)
    # An exact step has no bias, unless a functional looks between the steps.
    is_exact = scheme is None and candidates.is_unbiased and track is None

    def attempts_by(each: Scheme) -> Iterator[int]:
        return estimator.attempts(partial(estimator.levels, Levels, fn, job, each), is_exact)

    def solve() -> None:
        if scheme is None and candidates.exact is None:
            _by_the_default(attempts_by, Chooser(args, job, candidates, STEPS_IN_ALL))
        else:
            list(attempts_by(scheme or SCHEMES[candidates.possible[0]]))

    return estimator.result(solve)


def _by_the_default(attempts_by: Callable[[Scheme], Iterator[int]], chooser: Chooser) -> None:
    """By Heun's method, unless it needs many steps and the indicator then favours another."""
    attempts = attempts_by(SCHEMES[HEUN])
    if any(steps > _UNRIVALLED for steps in attempts):
        choice = chooser.on_the_host()
        assert choice is not None
        list(attempts if choice.scheme == HEUN else attempts_by(SCHEMES[choice.scheme]))
