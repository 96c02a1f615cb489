"""Random scalar models with any mix of features, and the many ways to write each for jaxll."""

from itertools import combinations, product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxll

WALLS = ("open", "Reflect", "Absorb", "Reset")
FEATURES = {
    "written": ("plainly", "beside others", "as two copies", "with idle limits", "verbosely"),
    "track": ("nothing", "Integral", "Barrier", "Maximum"),
    "jumps": ("no jumps", "steady rate", "moving rate", "state rate"),
    "below": WALLS,
    "above": WALLS,
    "noise": ("even", "uneven", "Stratonovich"),
    "bounds": ("unbounded", "lower", "both"),
    "signal": ("no input", "step", "linear"),
    "scheme": ("Heun", "SharedLL", "MomentLL"),
    "marks": ("no marks", "marks", "compensated"),
    "dtype": ("float32", "float64"),
}


def is_possible(mix):
    """An absorbed copy would stop the other."""
    return not (mix.get("written") == "as two copies" and "Absorb" in mix.values())


def pairs_in(mix):
    """Marks meet nothing in a model that has no jumps."""
    present = [each for each in mix.items() if each[0] != "marks" or mix.get("jumps") != "no jumps"]
    return set(combinations(present, 2))


def all_pairs():
    named = ([(name, value) for value in values] for name, values in FEATURES.items())
    pairs = (pair for two in combinations(named, 2) for pair in product(*two))
    return {pair for pair in pairs if is_possible(dict(pair)) and pairs_in(dict(pair))}


def mixes_with_every_pair(seed):
    """Greedily, as in Cohen and others (1997), "The AETG system"."""
    rng, missing, mixes = np.random.RandomState(seed), all_pairs(), []

    def gain(mix):
        return len(pairs_in(mix) & missing) if is_possible(mix) else -1

    def climbed():
        mix = {name: str(rng.choice(values)) for name, values in FEATURES.items()}
        for name in 2 * rng.permutation(list(FEATURES)).tolist():
            mix = max(({**mix, name: value} for value in FEATURES[name]), key=gain)
        return mix

    while missing:
        mixes.append(max((climbed() for _ in range(8)), key=gain))
        missing -= pairs_in(mixes[-1])
    return mixes


class Wall(NamedTuple):
    kind: str
    place: float
    sign: int

    def distance(self, x):
        return self.sign * (x - self.place)


class Model:
    """In units of 1, over a span of 1. Its functions take NumPy or JAX's as `xp`."""

    restart, aim, times = 1.05, 1.9, np.array([0, 0.3, 0.55, 1])

    def __init__(self, mix, seed):
        rng, self.mix = np.random.RandomState(seed), mix
        self.pull, self.sigma, self.start, self.pace = rng.uniform(
            [1.0, 0.45, 0.85, 3], [1.5, 0.65, 1.1, 6]
        )
        self.values = rng.uniform(-0.4, 0.4, len(self.times))
        self.values = abs(self.values) if mix["signal"] == "impulse" else self.values
        self.range = {"unbounded": (-3, 6), "lower": (0, 12), "both": (0, 2)}[mix["bounds"]]
        walls = Wall(mix["below"], 0.6, 1), Wall(mix["above"], 1.6, -1)
        self.walls = [each for each in walls if each.kind != "open"]
        self.is_stratonovich = mix["noise"] == "Stratonovich"
        self.has_jumps = mix["jumps"] != "no jumps"
        self.is_compensated = mix["marks"] == "compensated"
        watches_resets = mix["track"] == "Barrier" and mix["above"] == "Reset"
        self.level = 1.6 if watches_resets else 1.35

    def _room(self, x):
        return {"unbounded": 1.0, "lower": x, "both": x * (2 - x)}[self.mix["bounds"]]

    def drift(self, xp, t, x):
        return self.pull * (1 - x) + 0.3 * xp.sin(3 * x)

    def signal(self, t):
        if self.mix["signal"] == "step":
            return self.values[np.searchsorted(self.times, t) - 1]
        return np.interp(t, self.times, self.values) * (self.mix["signal"] == "linear")

    def kicked(self, t, x):
        """Impulses draw x towards a level that is within any bounds, and beyond any wall."""
        amount = self.values[self.times == t].sum() if self.mix["signal"] == "impulse" else 0
        return self.aim + (x - self.aim) * np.exp(-amount)

    def noise(self, xp, x):
        shape = 1.0 if self.mix["noise"] == "even" else 1 + 0.3 * xp.sin(2 * x)
        room = self._room(x)
        return self.sigma * shape * (room if self.mix["bounds"] == "unbounded" else xp.sqrt(room))

    def rate(self, xp, t, x):
        if self.mix["jumps"] == "state rate":
            return self.pace * (1 + 0.6 * xp.cos(2 * x))
        return self.pace * (0.5 + t * t if self.mix["jumps"] == "moving rate" else 1.0)

    def effect(self, xp, x, mark):
        """For a mark that is uniform between 0 and 1."""
        return self._room(x) * (-0.2013 if self.mix["marks"] == "no marks" else 0.7 * mark - 0.3)


class Units(NamedTuple):
    state: float = 1.0
    time: float = 1.0
    distance: float = 1.0


def written(model, units):
    """The arguments of `expectation`. New units compile nothing.

    The state holds each copy of x, and "beside others" also a Brownian motion and a large constant.
    `fn` gives x, its square and the tracked value for each copy, and then that motion's square.
    """
    mix, way = model.mix, model.mix["written"]
    copies, extra = 1 + (way == "as two copies"), 2 * (way == "beside others")
    is_verbose, has_idle_limits = way == "verbosely", way == "with idle limits"

    def own(x, a):
        return x[:copies] / a["state"]

    def whole(values, a, others=(0.0, 0.0)):
        values = jnp.broadcast_to(values, (copies,))
        return a["state"] * jnp.append(values, np.array(others[:extra], values.dtype))

    def drift(t, x, a):
        signal = 0.0 if mix["signal"] == "no input" else a["signal"](t)
        signal *= (model.aim - own(x, a)) * a["time"] if mix["signal"] == "impulse" else 1
        return whole(model.drift(jnp, t / a["time"], own(x, a)) + signal, a) / a["time"]

    def noise(t, x, a):
        return whole(model.noise(jnp, own(x, a)), a, (1.0, 0.0)) / a["root of time"]

    def diffusion(t, x, a):
        return jnp.diag(noise(t, x, a) + 0 * x) if is_verbose else noise(t, x, a)

    def jump(i):
        def rate(t, x, a):
            return model.rate(jnp, t / a["time"], None if x is None else own(x, a)[i]) / a["time"]

        def effect(t, x, mark, a):
            return whole(model.effect(jnp, own(x, a)[i], mark) * (np.arange(copies) == i), a)

        takes_state = is_verbose or mix["jumps"] == "state rate"
        return jaxll.Jump(
            rate if takes_state else lambda t, a: rate(t, None, a),
            effect,
            None if mix["marks"] == "no marks" else lambda key, a: jax.random.uniform(key),
            model.is_compensated,
        )

    def distance_to(wall, i):
        def distance(t, x, a):
            value = wall.distance(own(x, a)[i]) * a["distance"]
            return jnp.stack([value, 3 * value]) if is_verbose else value

        return distance

    def acting(wall, i):
        def effect(t, x, a):
            return whole((model.restart - own(x, a)[i]) * (np.arange(copies) == i), a)

        return getattr(jaxll, wall.kind)(distance_to(wall, i), *[effect] * (wall.kind == "Reset"))

    def watching(i):
        if mix["track"] == "Integral":
            return jaxll.Integral(lambda t, x, a: jnp.cos(2 * own(x, a)[i]) / a["time"])
        if mix["track"] == "Barrier":
            return jaxll.Barrier(distance_to(Wall("", model.level, -1), i))
        return jaxll.Maximum(lambda t, x, a: own(x, a)[i] * a["distance"])

    def read(value, a):
        if mix["track"] == "Maximum":
            return value < model.level * a["distance"]
        return value.survival if mix["track"] == "Barrier" else value

    def fn(x, *rest):
        *tracked, a = rest
        values = [own(x, a), own(x, a) ** 2]
        values += [jnp.stack([read(each, a) for each in tracked[0]])] if tracked else []
        return jnp.stack(values, axis=1), (x[copies : copies + extra // 2] / a["state"]) ** 2

    walls = list(model.walls)
    lower = -np.inf if mix["bounds"] == "unbounded" else 0
    upper = 2 if mix["bounds"] == "both" else np.inf
    if has_idle_limits:
        lower, upper = max(lower, -1e4), min(upper, 1e4)
        walls += [Wall("Reflect", -50, 1), Wall("Absorb", 50, -1)]
        # No path can come near a wall that lies just behind one that reflects.
        walls += [
            Wall("Absorb", each.place - 0.01 * each.sign, each.sign)
            for each in model.walls
            if each.kind == "Reflect"
        ]
    dtype = np.dtype(mix["dtype"])
    sde = jaxll.SDE(
        drift,
        diffusion,
        [jump(i) for i in range(copies) if model.has_jumps],
        stratonovich=model.is_stratonovich,
        lower=units.state * np.array([lower] * copies + [-np.inf] * extra),
        upper=units.state * np.array([upper] * copies + [np.inf] * extra),
        walls=[acting(wall, i) for wall in walls for i in range(copies)],
    )
    args = {**units._asdict(), "root of time": units.time**0.5}
    args = {name: np.asarray(value, dtype) for name, value in args.items()}
    if mix["signal"] != "no input":
        args["signal"] = jaxll.Input(units.time * model.times, model.values, mix["signal"])
    return dict(
        fn=fn,
        sde=sde,
        x0=(units.state * np.array([model.start] * copies + [0, 1e6][:extra])).astype(dtype),
        t1=units.time,
        args=args,
        track=None if mix["track"] == "nothing" else [watching(i) for i in range(copies)],
        scheme=getattr(jaxll, mix["scheme"])(),
    )
