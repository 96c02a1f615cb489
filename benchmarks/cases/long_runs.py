"""Long-run means, rare events and escape times, with true values that owe nothing to jaxll."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, sparse, special, stats
from scipy.sparse.linalg import eigs, splu, spsolve

import jaxll
from jaxll import SDE, Jump, Reflect

Curve = Callable[[Any], Any]


class LongRun(NamedTuple):
    call: str
    """The name of the call in jaxll that answers it."""
    fn: Callable[..., Any]
    """What is averaged, or the distance from the event."""
    sde: SDE
    x0: Any
    settings: dict[str, Any]
    truth: Callable[[], float]

    def run(self, key: jax.Array, **overrides: Any) -> jaxll.Estimate:
        call = getattr(jaxll, self.call)
        return call(self.fn, self.sde, self.x0, key=key, **self.settings | overrides)

    def tolerance(self, truth: float) -> float:
        return max(self.settings.get("tol", 0.0), self.settings.get("rtol", 0.0) * abs(truth))


def _asked(
    call: str, fn: Any, sde: SDE, x0: Any, truth: Callable[[], float], **settings: Any
) -> LongRun:
    return LongRun(call, fn, sde, x0, settings, cache(truth))


_mean = partial(_asked, "stationary")
_rare = partial(_asked, "rare_event", rtol=0.1)
_escape = partial(_asked, "escape_time", rtol=0.1)


def _extrapolated(solve: Callable[[int], float], cells: int) -> float:
    """Richardson's rule for a positive value, whose log errs as the square of the spacing."""
    coarse, fine = solve(cells), solve(2 * cells)
    return float(fine * (fine / coarse) ** (1 / 3))


def touch_probability(
    drift: Curve,
    sigma: float,
    x0: float,
    t1: float,
    ends: tuple[float, float],
    *,
    either_end: bool = False,
    jump: tuple[float, Curve] | None = None,
    cells: int = 1000,
) -> float:
    """The chance of a touch of the upper end by t1. The lower reflects, unless `either_end`.

    The backward equation is solved for the chance itself, and not for its complement, so a tiny
    one keeps its digits. `jump` is the rate of upward jumps J, and E max(J − z, 0) for z ≥ 0.
    """

    def solve(cells: int) -> float:
        x, dx = np.linspace(*ends, cells + 1, retstep=True)
        up, down = (sigma**2 / dx**2 / 2 + sign * drift(x) / dx / 2 + 0 * x for sign in (1, -1))
        up[0] += down[0]
        moves = sparse.diags_array([down[1:], up[:-1]], offsets=[-1, 1])
        if jump is not None:
            # Each landing is shared between the two nodes beside it, which keeps its mean.
            beyond = -np.diff(jump[1](dx * np.arange(cells + 1))) / dx
            reaches = linalg.toeplitz(np.zeros(cells + 1), np.append(0, beyond))
            moves = moves + sparse.csr_array(np.triu(-jump[0] * np.diff(reaches, append=0), 1))
        u = np.zeros(cells + 1)
        u[0], u[-1] = either_end, 1
        steps = cells // 2
        generator = moves - sparse.diags_array(moves.sum(axis=1))
        half_step = sparse.diags_array((1 - u) * t1 / steps / 2) @ generator
        implicit = splu(sparse.csc_array(sparse.eye_array(cells + 1) - half_step), "NATURAL", 0.0)
        # Implicit half steps damp the corner at the start, which Crank and Nicolson's would not.
        # Rannacher (1984), "Finite element solution of diffusion problems with irregular data".
        for _ in range(4):
            u = implicit.solve(u)
        for _ in range(steps - 2):
            u = 2 * implicit.solve(u) - u
        return np.exp(np.interp(x0, x, np.log(np.maximum(u, 1e-300))))

    return _extrapolated(solve, cells)


def mean_passage_time(
    drift: Curve, sigma: float | Curve, x0: float, ends: tuple[float, float], points: int = 20_001
) -> float:
    """From x0 to the upper end, by quadrature. The lower end reflects."""
    x = np.linspace(*ends, points)
    running = partial(integrate.cumulative_simpson, x=x, initial=0)
    spread = (sigma(x) if callable(sigma) else sigma) ** 2 / 2
    energy = -running(drift(x) / spread + 0 * x)
    energy -= energy.min()
    times = running(np.exp(energy) * running(np.exp(-energy) / spread))
    return float(times[-1] - np.interp(x0, x, times))


def stationary_mean(
    fn: Curve, drift: Curve, sigma: float | Curve, ends: tuple[float, float], points: int = 20_001
) -> float:
    """Of a scalar Itô equation between ends that reflect, by quadrature."""
    x = np.linspace(*ends, points)
    spread = (sigma(x) if callable(sigma) else sigma) ** 2 / 2
    energy = -integrate.cumulative_simpson(drift(x) / spread + 0 * x, x=x, initial=0)
    density = np.exp(energy.min() - energy) / spread
    return float(integrate.simpson(fn(x) * density, x=x) / integrate.simpson(density, x=x))


def planar_passage_time(
    potential: Callable[[Any, Any], Any],
    kT: float,
    x0: tuple[float, float],
    corners: tuple[tuple[float, float], tuple[float, float]],
    cells: int = 100,
) -> float:
    """To the right side of a box, down the gradient with noise √(2 kT). x0 must lie on a node.

    The rates are those of Scharfetter and Gummel (1969), "Large-signal analysis of a silicon Read
    diode oscillator", which keep the barriers' heights at any spacing.
    """

    def solve(cells: int) -> float:
        axes = [np.linspace(low, high, cells + 1) for low, high in zip(*corners, strict=True)]
        energy = potential(*np.meshgrid(*axes, indexing="ij")).ravel() / kT
        nodes = np.arange(energy.size).reshape(cells + 1, -1)
        moves = sparse.csr_array((energy.size, energy.size))
        for axis, lines in zip(axes, (nodes, nodes.T), strict=True):
            pairs = np.stack([lines[:-1].ravel(), lines[1:].ravel()])
            here, there = pairs.ravel(), pairs[::-1].ravel()
            rates = kT / (axis[1] - axis[0]) ** 2 / special.exprel(energy[there] - energy[here])
            moves += sparse.csr_array((rates, (here, there)), shape=moves.shape)
        inside = nodes[-1, 0]
        leaving = sparse.csc_array(sparse.diags_array(moves.sum(axis=1)) - moves)
        times = spsolve(leaving[:inside, :inside], np.ones(inside))
        start = tuple(abs(axis - at).argmin() for axis, at in zip(axes, x0, strict=True))
        return times[nodes[start]]

    return _extrapolated(solve, cells)


def kramers_gap(friction: float, kT: float, places: int = 120, speeds: int = 80) -> float:
    """The slowest rate of relaxation of a unit mass in x⁴/4 − x²/2, by Hermite's functions.

    Risken (1989), "The Fokker-Planck Equation", chapter 10.
    """

    def lowering(size: int) -> Any:
        return sparse.diags_array(np.sqrt(np.arange(1, size)), offsets=1, format="csr")

    # The basis reaches to ±2, and has three spare functions so that the cube is exact.
    a, b, width = lowering(places + 3), lowering(speeds), places**-0.5
    x, slope = width * (a + a.T), (a - a.T) / (2 * width)
    flow = kT**0.5 * (slope + (x @ x @ x - x) / (2 * kT))[:places, :places]
    streaming = sparse.kron(flow, b.T)
    operator = streaming - streaming.T + friction * sparse.kron(sparse.eye_array(places), b.T @ b)
    start = np.ones(places * speeds)
    rates = eigs(sparse.csc_array(operator), 2, sigma=-1e-4, v0=start, return_eigenvectors=False)
    return float(rates.real.max())


def _bistable(x: Any) -> Any:
    return x - x**3


def _scalar(drift: Curve, sigma: float, **more: Any) -> SDE:
    return SDE(lambda t, x, args: drift(x), sigma, **more)


def _under(level: float) -> Callable[..., Any]:
    return lambda t, x, args: level - x


def ou_touch(deviations: float) -> LongRun:
    level = deviations * 0.5**0.5
    truth = partial(touch_probability, np.negative, 1.0, 0.0, 5.0, (-level, level))
    return _rare(_under(level), _scalar(jnp.negative, 1.0), 0.0, truth, t1=5.0)


def well_touch() -> LongRun:
    truth = partial(touch_probability, _bistable, 0.2, -1.0, 10.0, (-1.8, 1.0), cells=1400)
    return _rare(_under(1.0), _scalar(_bistable, 0.2), -1.0, truth, t1=10.0)


def steep_drift(x: Any) -> Any:
    return -32 * x * (x**2 - 1)


def well_mean() -> LongRun:
    truth = partial(stationary_mean, np.square, steep_drift, 2**0.5, (-2.5, 2.5))
    return _mean(lambda x, args: x**2, _scalar(steep_drift, 2**0.5), 1.0, truth, tol=1e-4)


def well_escape(barrier: float) -> LongRun:
    """The barrier is in units of kT, which is σ²/2."""
    sigma = (2 * barrier) ** -0.5
    truth = partial(mean_passage_time, _bistable, sigma, -1.0, (-2.2, 1.0))
    return _escape(_under(1.0), _scalar(_bistable, sigma), -1.0, truth)


def ruin() -> LongRun:
    """An insurer's capital, with exponential claims. The truth is found for its loss."""
    claims = Jump(1.0, lambda t, x, size, args: -size, lambda key, a: jax.random.exponential(key))
    sde = SDE(lambda t, x, args: 1.5 + 0 * x, 0.5, jumps=[claims])
    loss = lambda x: -1.5, 0.5, 0.0, 10.0, (-15.0, 25.0)
    truth = partial(touch_probability, *loss, jump=(1.0, lambda z: np.exp(-z)), cells=400)
    return _rare(lambda t, x, args: x, sde, 25.0, truth, t1=10.0)


def overflow() -> LongRun:
    """A queue in heavy traffic, from empty until its buffer is full."""
    sde = _scalar(lambda x: 0 * x - 1, 1.0, walls=[Reflect(lambda t, x, args: x)])
    return _escape(_under(7.0), sde, 0.0, lambda: float(np.expm1(14) - 14) / 2)


def volatility() -> LongRun:
    """The mean root of a CIR variance that often touches 0. Its law is a gamma."""
    sde = SDE(lambda t, v, args: 2 * (0.04 - v), lambda t, v, args: 0.5 * jnp.sqrt(v), lower=0)
    shape, scale = 2 * 2 * 0.04 / 0.5**2, 0.5**2 / (2 * 2)
    truth = float(scale**0.5 * special.poch(shape, 0.5))
    return _mean(lambda v, args: jnp.sqrt(v), sde, 0.04, lambda: truth, rtol=5e-3)


def faint_slow_mode() -> LongRun:
    """A slow driver adds ten tolerances, long after the fast part seems to have settled."""
    rate, variance = 1e-3, 0.02
    noise = np.sqrt([2, 2 * rate * variance])
    sde = SDE(lambda t, x, args: jnp.stack([x[1] - x[0], -rate * x[1]]), noise)
    truth = 1 + variance / (1 + rate)
    return _mean(lambda x, args: x[0] ** 2, sde, np.zeros(2), lambda: truth, tol=2e-3)


def hidden_well() -> LongRun:
    """The start is in a well that holds 2% of the mass, behind a barrier of 8 kT."""

    def drift(x: Any) -> Any:
        return _bistable(x) + 0.05

    truth = partial(stationary_mean, lambda x: x, drift, 0.05**0.5, (-2.2, 2.2))
    return _mean(lambda x, args: x, _scalar(drift, 0.05**0.5), -1.0, truth, tol=0.02)


def cantilever() -> LongRun:
    """The mean square deflection of a stiffening beam at 300 K, in metres and seconds."""
    mass, stiffness, friction, kT, reach = 1e-12, 0.1, 3e4, 4.14e-21, 3e-10

    def force(x: Any) -> Any:
        return -stiffness * x * (1 + (x / reach) ** 2)

    sde = SDE(
        lambda t, x, args: jnp.stack([x[1], force(x[0]) / mass - friction * x[1]]),
        np.array([0, (2 * friction * kT / mass) ** 0.5]),
    )
    # Gibbs's law for the position depends on neither the mass nor the friction.
    truth = partial(stationary_mean, np.square, force, (2 * kT) ** 0.5, (-5 * reach, 5 * reach))
    return _mean(lambda x, args: x[0] ** 2, sde, np.zeros(2), truth, rtol=5e-3)


def misleading_score() -> LongRun:
    """The score points to the upper edge of a band, and three exits in four are by the lower."""
    low, high = -3.75, 3.9
    truth = partial(touch_probability, np.negative, 1.0, 0.0, 5.0, (low, high), either_end=True)

    def distance(t: Any, x: Any, args: Any) -> Any:
        return jnp.minimum(x - low, high - x)

    sde = _scalar(jnp.negative, 1.0)
    return _rare(distance, sde, 0.0, truth, t1=5.0, score=lambda t, x, args: x)


def heavy_jumps() -> LongRun:
    """Most touches come by one Pareto jump from the bulk, which no climb foretells."""
    rate, scale, index = 0.1, 0.05, 2.5

    def size(key: jax.Array, args: Any) -> jax.Array:
        return scale * jnp.expm1(jax.random.exponential(key) / index)

    def excess(z: Any) -> Any:
        return scale / (index - 1) * (1 + z / scale) ** (1 - index)

    sde = _scalar(jnp.negative, 1.0, jumps=[Jump(rate, lambda t, x, mark, args: mark, size)])
    model = np.negative, 1.0, 0.0, 5.0, (-4.0, 4.0)
    truth = partial(touch_probability, *model, jump=(rate, excess), cells=400)
    return _rare(_under(4.0), sde, 0.0, truth, t1=5.0)


def polymer() -> LongRun:
    """The free end of a tethered Rouse chain of 30 beads is far out at the last time."""
    beads, t1, level = 30, 20.0, 10.0

    def drift(t: Any, x: Any, args: Any) -> Any:
        return jnp.diff(jnp.diff(x, prepend=0.0), append=0.0)

    def truth() -> float:
        bonds = np.eye(beads) - np.eye(beads, k=-1)
        rates, modes = np.linalg.eigh(bonds.T @ bonds)
        variance = modes[-1] ** 2 @ (-np.expm1(-2 * rates * t1) / (2 * rates))
        return float(stats.norm.sf(level / variance**0.5))

    start = np.zeros(beads)
    return _rare(lambda t, x, a: level - x[-1], SDE(drift, 1.0), start, truth, t1=t1, at_end=True)


def ring(x: Any, y: Any) -> Any:
    return 3 * (x**2 + y**2 - 1) ** 2 + y**2 * (1 - x * y)


def two_routes() -> LongRun:
    """Each way round a ring carries half of the flux, but one climbs early and the other late."""
    kT = 0.08
    sde = SDE(lambda t, x, args: -jax.grad(lambda x: ring(*x))(x), (2 * kT) ** 0.5)
    truth = partial(planar_passage_time, ring, kT, (-1.0, 0.0), ((-1.6, -1.5), (0.9, 1.5)))
    return _escape(lambda t, x, args: 0.9 - x[0], sde, np.array([-1.0, 0.0]), truth)


def underdamped() -> LongRun:
    """Over 12 kT. The distance takes no account of the speed, and no noise reaches it.

    A swing through the far well loses 26 kT, so under one arrival in a thousand swings back, and
    the mean time is twice the time of relaxation.
    """
    friction, kT = 0.4, 0.25 / 12
    sde = SDE(
        lambda t, x, args: jnp.stack([x[1], _bistable(x[0]) - friction * x[1]]),
        np.array([0, (2 * friction * kT) ** 0.5]),
    )
    start = np.array([-1.0, 0.0])
    return _escape(lambda t, x, a: 1 - x[0], sde, start, lambda: 2 / kramers_gap(friction, kT))


def extinction() -> LongRun:
    """An endemic infection among 100 people dies out. Only jumps move the count."""
    people, start = 100, 44

    def infections(t: Any, n: Any, args: Any) -> Any:
        return 1.8 * n * (people - n) / people

    def truth() -> float:
        # The mean time from n to n − 1 follows from that from n + 1 to n.
        descents = np.zeros(people + 2)
        for n in range(people, 0, -1):
            descents[n] = (1 + infections(0.0, n, None) * descents[n + 1]) / n
        return float(descents[: start + 1].sum())

    jumps = [
        Jump(infections, lambda t, n, mark, args: 1.0),
        Jump(lambda t, n, args: n, lambda t, n, mark, args: -1.0),
    ]
    sde = _scalar(jnp.zeros_like, 0.0, jumps=jumps)
    return _escape(lambda t, n, args: n - 0.5, sde, float(start), truth)


def intermediate() -> LongRun:
    """Over 25 kT, past a narrow trap of 5 kT that is nine times as stiff as the first well."""

    def drift(xp: Any, x: Any) -> Any:
        z = (x + 0.35) / 0.08
        return 100 * _bistable(x) - 12 / 0.08 * z * xp.exp(-(z**2) / 2)

    truth = partial(mean_passage_time, partial(drift, np), 2**0.5, -1.0, (-2.0, 1.0))
    return _escape(_under(1.0), _scalar(partial(drift, jnp), 2**0.5), -1.0, truth)


ORDINARY = {
    **{f"ou_{deviations}": ou_touch(deviations) for deviations in (4, 6, 8)},
    "well_touch": well_touch(),
    "well_mean": well_mean(),
    **{f"escape_{barrier}": well_escape(barrier) for barrier in (8, 20)},
    "ruin": ruin(),
    "overflow": overflow(),
    "volatility": volatility(),
}
HARD = {
    "faint_slow_mode": faint_slow_mode(),
    "hidden_well": hidden_well(),
    "cantilever": cantilever(),
    "misleading_score": misleading_score(),
    "heavy_jumps": heavy_jumps(),
    "polymer": polymer(),
    "two_routes": two_routes(),
    "underdamped": underdamped(),
    "extinction": extinction(),
    "intermediate": intermediate(),
}
"""Each is built to draw a confident wrong answer from a simple method."""
