"""A scheme's own expectations, from `scheme.moments` and with no sampling error."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import interpolate

import jaxll
from jaxll.problems import Problem

Rule = tuple[np.ndarray, np.ndarray]

GAUSSIAN = np.polynomial.hermite_e.hermegauss(16)
TWO_POINT = (np.array([-1.0, 1.0]), np.ones(2))
THREE_POINT = (np.sqrt(3) * np.array([-1.0, 0.0, 1.0]), np.array([1.0, 4.0, 1.0]))

_REACH = 6.0
GRID = np.linspace(-_REACH, _REACH, 241)


def _spline(values: np.ndarray) -> interpolate.BSpline:
    return interpolate.make_interp_spline(GRID, values, k=7)


@eqx.filter_jit
def _moments(scheme: Any, sde: jaxll.SDE, t: Any, xs: Any, h: Any, args: Any) -> Any:
    return jax.vmap(lambda x: scheme.moments(sde, t, x, h, args))(xs)


def _one_step(scheme: Any, sde: jaxll.SDE, t: float, h: float, rule: Rule) -> Callable[..., Any]:
    """The map from functions on the grid, as columns, to their expectations one step later."""
    mean, variance = map(np.asarray, _moments(scheme, sde, np.array(t), GRID, np.array(h), None))
    return _averaging(mean + np.sqrt(variance) * rule[0][:, None], rule[1])


def _averaging(ends: Any, weights: np.ndarray) -> Callable[..., Any]:
    inside = np.clip(ends, -_REACH, _REACH)
    return lambda values: np.tensordot(weights / weights.sum(), _spline(values)(inside), 1)


def backward_by_ends(problem: Problem, ends: Any, weights: np.ndarray, steps: int) -> float:
    """For any autonomous scheme, given where each node of a rule takes each point of the grid."""
    values, step = np.asarray(problem.fn(GRID, None)), _averaging(np.asarray(ends), weights)
    for _ in range(steps):
        values = step(values)
    return float(_spline(values)(problem.x0))


def backward_expectation(scheme: Any, problem: Problem, steps: int, rule: Rule = GAUSSIAN) -> float:
    """In one dimension, push the test function backwards by quadrature."""
    values, h = np.asarray(problem.fn(jnp.asarray(GRID), None)), problem.t1 / steps
    for k in reversed(range(steps)):
        values = _one_step(scheme, problem.sde, k * h, h, rule)(values)
    return float(_spline(values)(problem.x0))


def backward_expectation_with_jumps(scheme: Any, problem: Problem, steps: int) -> float:
    """The same on the jump-adapted grid, for an autonomous model with one unmarked source.

    With time s left in a grid step, a path takes one step of length s if it does not jump.
    If it first jumps after time r, it takes one of length r and starts again with s − r left.
    That integral equation is solved by collocation in s.
    """
    (jump,) = problem.sde.jumps
    smooth, h = jaxll.SDE(problem.sde.drift, problem.sde.diffusion), problem.t1 / steps
    landing = GRID + np.asarray(jump.effect(0.0, GRID, None, None))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    fractions, weights = np.append((nodes + 1) / 2, 1), weights / 2
    identity, lagrange = (
        np.eye(len(GRID)),
        interpolate.BarycentricInterpolator(fractions, np.eye(5)),
    )
    after_jump = _spline(identity)(landing)

    def without_jump(length: float) -> np.ndarray:
        move = _one_step(scheme, smooth, 0.0, length, GAUSSIAN)(identity)
        return np.exp(-jump.rate * length) * move

    def first_jump(left: float) -> np.ndarray:
        terms = [
            np.kron(
                lagrange(left * (1 - part)), weight * without_jump(h * left * part) @ after_jump
            )
            for part, weight in zip(fractions, weights, strict=False)
        ]
        return jump.rate * h * left * np.sum(terms, axis=0)

    kernel = np.vstack([first_jump(left) for left in fractions])
    quiet = np.vstack([without_jump(h * left) for left in fractions])
    grid_step = np.linalg.solve(np.eye(len(kernel)) - kernel, quiet)[-len(GRID) :]
    values = np.linalg.matrix_power(grid_step, steps) @ np.asarray(problem.fn(GRID, None))
    return float(_spline(values)(problem.x0))


def propagated_moments(scheme: Any, sde: jaxll.SDE, args: Any, x0: Any, steps: int) -> np.ndarray:
    """On a linear equation, the mean beside the covariance at time 1, by sigma points."""
    mean, covariance = np.asarray(x0), np.zeros((len(x0), len(x0)))
    for k in range(steps):
        variances, axes = np.linalg.eigh(covariance)
        spokes = (axes * np.sqrt(len(mean) * abs(variances))).T
        starts, t, h = mean + np.vstack([spokes, -spokes]), np.array(k / steps), np.array(1 / steps)
        ends, added = map(np.asarray, _moments(scheme, sde, t, starts, h, args))
        mean, covariance = ends.mean(axis=0), np.cov(ends.T, bias=True) + added.mean(axis=0)
    return np.column_stack([mean, covariance])


def errors(value_at: Callable[[int], Any], steps: list[int], truth: Any = None) -> np.ndarray:
    """The error at each count of steps. With no truth, the change when that count doubles."""
    if truth is not None:
        return np.array([np.linalg.norm(value_at(n) - truth) for n in steps])
    values = {n: value_at(n) for n in {*steps, *(2 * n for n in steps)}}
    return np.array([np.linalg.norm(values[n] - values[2 * n]) for n in steps])


def order(errors_when_doubling: np.ndarray) -> float:
    return float(np.log2(errors_when_doubling[-2] / errors_when_doubling[-1]))
