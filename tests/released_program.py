"""A program written against the first release. It must run unchanged on every later one."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxll

key, sine = jax.random.key(0), jaxll.problems.get("sine")
run = {"t1": 1.0, "steps": 16, "paths": 1e4, "key": key}

answer = jaxll.estimate(sine.fn, sine.sde, sine.x0, t1=1.0, tol=5e-3, key=key, max_seconds=None)
assert answer.converged and abs(answer.value - sine.truth) < 5e-3 and answer.work > answer.paths

one_solve = jaxll.LL(order=2, exponential=jaxll.Pade(1, 1, squarings=0))
settings = {"scheme": one_solve, "noise": jaxll.Antithetic(jaxll.ThreePoint()), "chunk": 512}
first, second = (
    jaxll.expectation(sine.fn, sine.sde, 0.5, **{**run, "key": each}, **settings)
    for each in jax.random.split(key)
)
low, high = first.merge(second).interval(0.999)
assert low < sine.truth < high and first.failed == 0

jumpy = jaxll.SDE(
    drift=lambda t, x, args: {"x": -args["rate"] * x["x"]},
    diffusion=lambda t, args: 0.5,
    jumps=jaxll.Jump(1.0, lambda t, x, mark, args: {"x": mark}, lambda key, args: jnp.ones(())),
)
area = jaxll.Integral(lambda t, x, args: x["x"], average=True)
paths = jaxll.simulate(jumpy, {"x": 1.0}, args={"rate": 1}, save_at=[0.5, 1], track=area, **run)
assert paths.ok.all() and paths.tracked.shape == (10_000, 2)
assert abs(paths.xs["x"].mean() - 1) < 0.04

ou = jaxll.SDE(lambda t, x, args: -args["rate"] * x, lambda t, args: args["sigma"])
truth = {"rate": 1.0, "sigma": 0.5}
slope = jax.grad(lambda x0: jaxll.expectation(lambda x, args: x, ou, x0, args=truth, **run).value)(
    1.0
)
mean, variance = jaxll.MomentLL().moments(ou, 0.0, 1.0, 1.0, truth)
assert np.allclose([slope, mean, variance], [1 / np.e, 1 / np.e, (1 - np.e**-2) / 8], rtol=1e-4)
assert np.allclose(jaxll.expm(np.eye(2)), np.e * np.eye(2), rtol=1e-5)

ts = np.arange(300) / 2
ys = jaxll.simulate(ou, 0.0, ts=ts, paths=1, key=key, args=truth).xs[0]
start, bounds = {"rate": 0.5, "sigma": 1.0}, {"sigma": (0, None)}
fit = jaxll.fit(ou, ts, ys, args=start, bounds=bounds, substeps=1, optimizer=optax.adam(0.05))
assert fit.converged and abs(fit.args["rate"] - 1) < 4 * fit.stderr["rate"]
assert np.isclose(jaxll.log_likelihood(ou, ts, ys, args=fit.args), fit.log_likelihood, atol=0.01)

seen = jaxll.Observation(lambda t, x, args: x, lambda t, args: 0.1, (0.0, 1.0))
states = jaxll.filter_states(ou, ts, ys, args=truth, observation=seen, forecast_at=[200.0])
assert states.smoothed.std.max() < 0.1 and states.residuals.shape == (300,)
assert np.isclose(states.forecast.state.std[0], 0.125**0.5, rtol=1e-3)
