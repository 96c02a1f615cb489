"""A nonlinear likelihood and its gradient under the user's own `jit`, as a sampler calls it.

The peer is an extended Kalman filter by hand, with one Runge–Kutta step of the mean and covariance
for each row. Each ratio is its time over jaxll's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from support.measuring import Table, measure, parser

import jaxll
from jaxll import problems


class Case(NamedTuple):
    drift: Callable[[Any, Any], Any]
    """Of the state and the parameters. One more parameter scales the noise."""
    parameters: tuple[float, ...]
    noise: tuple[float, ...]
    start: tuple[float, ...]
    seen: tuple[float, ...]
    """The weight of each component in the measurement."""
    error: float
    gap: float
    rows: int


def well(x: Any, p: Any) -> Any:
    return p[0] * x - p[1] * x**3


def neuron(x: Any, p: Any) -> Any:
    """FitzHugh and Nagumo's."""
    return jnp.stack([p[0] * (x[0] - x[0] ** 3 - x[1]), p[1] * x[0] - x[1] + p[2]])


def predation(x: Any, p: Any) -> Any:
    return jnp.stack([p[0] - p[1] * jnp.exp(x[1]), p[2] * jnp.exp(x[0]) - p[3]])


def oscillator(x: Any, p: Any) -> Any:
    return jnp.stack([x[1], -p[0] * x[0] - p[1] * x[0] ** 3 - p[2] * x[1]])


def lorenz(x: Any, p: Any) -> Any:
    a, b, c = x
    return jnp.stack([p[0] * (b - a), a * (p[1] - c) - b, a * b - p[2] * c])


def ring(x: Any, p: Any) -> Any:
    return p[0] * jnp.tanh(jnp.roll(x, 1)) - p[1] * x


def column(x: Any, p: Any) -> Any:
    return p[0] * problems.jansen_rit().sde.drift(0.0, x, None) + p[1] * jnp.eye(6)[4]


CASES = {
    "well": Case(well, (1, 1), (0.5,), (1,), (1,), 0.3, 0.2, 400),
    "neuron": Case(neuron, (10, 1.5, 0.8), (0.1, 0.3), (0, 0), (1, 0), 0.1, 0.02, 400),
    "predation": Case(predation, (1, 0.5, 0.4, 0.8), (0.1, 0.1), (1, 0), (1, 0), 0.1, 0.2, 101),
    "oscillator": Case(oscillator, (1, 1, 0.3), (0, 0.5), (1, 0), (1, 0), 0.1, 0.25, 400),
    "Lorenz": Case(lorenz, (10, 28, 8 / 3), (1, 1, 1), (1, 1, 20), (1, 0, 0), 0.5, 0.02, 300),
    "ring": Case(ring, (2, 1), (0.5,) * 4, (1, 0, 0, 1), (1, 0, 0, 0), 0.1, 0.2, 300),
    "longer ring": Case(ring, (2, 1), (0.5,) * 5, (1, 0, 0, 1, 0), (1, 0, 0, 0, 0), 0.1, 0.2, 300),
    "column": Case(
        column, (1, 0), (0, 0, 0, 10, 1000, 10), (0,) * 6, (0, 1, -1, 0, 0, 0), 0.2, 0.002, 500
    ),
}
PRIOR_VARIANCE = 1e-3


def model_of(case: Case) -> jaxll.SDE:
    return jaxll.SDE(lambda t, x, p: case.drift(x, p), lambda t, p: p[-1] * np.array(case.noise))


def by_jaxll(case: Case, ts: np.ndarray, ys: np.ndarray, p: Any) -> Any:
    prior = np.array(case.start, float), PRIOR_VARIANCE
    seen = jaxll.Observation(lambda t, x, p: x @ np.array(case.seen, float), case.error, prior)
    return jaxll.log_likelihood(model_of(case), ts, ys, args=p, observation=seen)


def by_hand(case: Case, ts: np.ndarray, ys: np.ndarray, p: Any) -> Any:
    H, Q = np.array(case.seen, float), jnp.diag((p[-1] * np.array(case.noise)) ** 2)

    def slope(state: Any) -> Any:
        A = jax.jacfwd(case.drift)(state[0], p)
        return case.drift(state[0], p), A @ state[1] + state[1] @ A.T + Q

    def row(state: Any, given: Any) -> Any:
        (h, y), slopes = given, [slope(state)]
        for share in (0.5, 0.5, 1):
            moved = (x + share * h * k for x, k in zip(state, slopes[-1], strict=True))
            slopes.append(slope(tuple(moved)))
        m, P = jax.tree.map(lambda x, a, b, c, d: x + h / 6 * (a + 2 * (b + c) + d), state, *slopes)
        variance, error = H @ P @ H + case.error**2, y - H @ m
        gain = P @ H / variance
        density = -(error**2 / variance + jnp.log(2 * np.pi * variance)) / 2
        return (m + gain * error, P - variance * jnp.outer(gain, gain)), density

    start = np.array(case.start, float), PRIOR_VARIANCE * np.eye(len(H))
    return lax.scan(row, start, (np.diff(ts, prepend=0), ys))[1].sum()


def data_of(case: Case, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ts = case.gap * np.arange(case.rows)
    run = {"t1": ts[-1], "steps": 16 * (case.rows - 1), "save_at": ts, "scheme": jaxll.Heun()}
    start = np.array(case.start, float)
    paths = jaxll.simulate(model_of(case), start, args=p, paths=1, key=jax.random.key(0), **run)
    errors = case.error * np.random.default_rng(0).normal(size=case.rows)
    return ts, np.asarray(paths.xs[0]) @ np.array(case.seen) + errors


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    ours = {"ms": 8, "ratio": 8, "first s": 9, "first ratio": 13, "difference": 12}
    table = Table({"case": 12, "d": 3, "rows": 6, **ours})
    for name in options.only:
        case = CASES[name]
        p = np.array([*case.parameters, 1.0])
        data = data_of(case, p)
        calls = [
            partial(jax.jit(jax.value_and_grad(partial(likelihood, case, *data))), p)
            for likelihood in (by_jaxll, by_hand)
        ]
        ours, peer = map(measure, calls)
        first, difference = ours.run + ours.compile, float(calls[0]()[0] - calls[1]()[0])
        times = 1e3 * ours.run, peer.run / ours.run, first, (peer.run + peer.compile) / first
        table.add(name, len(case.start), case.rows, *times, difference)
    table.save(options, "case", "ratio", line="d")


if __name__ == "__main__":
    main()
