"""Effective draws a second on a noisy predator and prey, against NumPyro on the latent path.

The peer has one step of Heun's method for each row, and samples either the states themselves or
the noise that drives them. Each entrant has four chains of 1,000 draws, and all the cores.

The count is that of the parameter with the fewest effective draws. NumPyro's are so low that they
move severalfold between keys.
"""

import subprocess
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from support.measuring import parser

import jaxll

TRUTH = {"birth": 0.55, "eaten": 0.028, "death": 0.8, "fed": 0.024, "sigma": 0.1, "error": 0.2}
FIRST, FIRST_SPREAD, GAP, CHAINS, DRAWS = np.log([33.0, 6.0]), 0.5, 0.25, 4, 1000
# Each prior is log-normal with a spread of 1, about this multiple of the truth.
OFFSET = 1.5


def drift(t: Any, x: Any, a: Any) -> Any:
    """Of the logarithms of the prey and the predators."""
    prey, predators = jnp.exp(x)
    return jnp.stack([a["birth"] - a["eaten"] * predators, a["fed"] * prey - a["death"]])


SDE = jaxll.SDE(drift, lambda t, a: a["sigma"])


def data(rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng, x, xs = np.random.default_rng(0), FIRST, []
    for _ in range(rows):
        xs.append(x)
        for h in [GAP / 200] * 200:
            rates = [TRUTH["birth"], -TRUTH["death"]] + np.exp(x[::-1]) * [
                -TRUTH["eaten"],
                TRUTH["fed"],
            ]
            x = x + h * rates + TRUTH["sigma"] * h**0.5 * rng.normal(size=2)
    return GAP * np.arange(rows), rng.normal(xs, TRUTH["error"])


def by_jaxll(ts: np.ndarray, ys: np.ndarray) -> Any:
    seen = jaxll.Observation(lambda t, x, a: x, lambda t, a: a["error"], (FIRST, FIRST_SPREAD**2))
    priors = {
        name: lambda v, centre=OFFSET * true: norm.logpdf(jnp.log(v / centre)) - jnp.log(v)
        for name, true in TRUTH.items()
    }
    settings = {"args": TRUTH, "bounds": dict.fromkeys(TRUTH, (0, None)), "observation": seen}
    settings |= {"priors": priors, "draws": DRAWS, "chains": CHAINS, "progress": False}
    return lambda key: jaxll.posterior(SDE, ts, ys, key=key, **settings).draws


def by_numpyro(ys: np.ndarray, is_centred: bool) -> Any:
    import numpyro
    from numpyro import distributions as laws
    from numpyro import infer

    def stepped(x: Any, a: Any) -> Any:
        slope = drift(0, x, a)
        return x + GAP * (slope + drift(0, x + GAP * slope, a)) / 2

    def model() -> None:
        a = {n: numpyro.sample(n, laws.LogNormal(np.log(OFFSET * v), 1)) for n, v in TRUTH.items()}
        first, scale = (
            numpyro.sample("first", laws.Normal(FIRST, FIRST_SPREAD)),
            a["sigma"] * GAP**0.5,
        )
        if is_centred:
            rest = numpyro.sample(
                "rest", laws.ImproperUniform(laws.constraints.real, (), ys[1:].shape)
            )
            means = jax.vmap(stepped, (0, None))(jnp.vstack([first, rest[:-1]]), a)
            numpyro.factor("path", laws.Normal(means, scale).log_prob(rest).sum())
        else:
            shocks = numpyro.sample("shocks", laws.Normal(np.zeros_like(ys[1:]), 1))
            rest = jax.lax.scan(lambda x, z: (stepped(x, a) + scale * z,) * 2, first, shocks)[1]
        numpyro.sample("ys", laws.Normal(jnp.vstack([first, rest]), a["error"]), obs=ys)

    # The chains start at the truth, on a path through the data.
    shocks = (ys[1:] - jax.vmap(stepped, (0, None))(ys[:-1], TRUTH)) / (TRUTH["sigma"] * GAP**0.5)
    start = infer.init_to_value(values={**TRUTH, "first": ys[0], "rest": ys[1:], "shocks": shocks})
    chains = infer.MCMC(
        infer.NUTS(model, init_strategy=start, dense_mass=[tuple(TRUTH)]),
        **{"num_warmup": 500, "num_samples": DRAWS, "num_chains": CHAINS, "progress_bar": False},
    )

    def run(key: Any) -> Any:
        chains.run(key)
        return chains.get_samples(group_by_chain=True)

    return run


def timed(entrant: str, rows: int) -> None:
    jax.config.update("jax_enable_x64", True)
    if entrant != "jaxll":
        jax.config.update("jax_num_cpu_devices", CHAINS)
    # This import starts JAX, which must know its devices by then.
    from blackjax.diagnostics import ess_bulk

    ts, ys = data(rows)
    run = by_jaxll(ts, ys) if entrant == "jaxll" else by_numpyro(ys, entrant == "states")
    for seed, call in enumerate(("first", "second")):
        started = time.perf_counter()
        draws = jax.device_get(run(jax.random.key(seed)))
        seconds = time.perf_counter() - started
        least = min(float(ess_bulk(draws[name])) for name in TRUTH)
        means = " ".join(f"{draws[name].mean():.3g}" for name in TRUTH)
        cells = f"{seconds:>8.1f}{least:>11.0f}{least / seconds:>10.1f}"
        print(f"{rows:>4}  {entrant:<8}{call:<7}{cells}  {means}", flush=True)


def main() -> None:
    arguments = parser(__doc__, has_table=False)
    arguments.add_argument("--only", choices=["jaxll", "states", "noise"])
    arguments.add_argument("--rows", type=int, default=100)
    options = arguments.parse_args()
    if options.only:
        return timed(options.only, options.rows)
    print("rows  entrant call    seconds  least ess  a second  means", flush=True)
    for entrant in ("jaxll", "states", "noise"):
        subprocess.run([sys.executable, __file__, *sys.argv[1:], "--only", entrant], check=True)


if __name__ == "__main__":
    main()
