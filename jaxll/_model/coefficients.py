"""A model's functions, bound to their parameters, on flat vectors, with their derivatives."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._compiler.analysis.dependence import acts_separately, polynomial_degree, uses_argument
from jaxll._compiler.analysis.pending import has_pending
from jaxll._compiler.analysis.roots import has_roots, with_safe_roots
from jaxll._compiler.analysis.smoothness import Roughness, roughness
from jaxll._compiler.cache.calls import call_traced
from jaxll._linalg.basics import Columns, Matrix, Scalar, Vector, identity_like
from jaxll._model.bounds import bounds_for
from jaxll._model.impulses import Kicks, between_impulses
from jaxll._model.layout import Layout, as_columns
from jaxll._model.sde import SDE
from jaxll._model.walls import Walls

_COMPARISONS = Roughness.SURFACE | Roughness.HIDDEN | Roughness.PIECES


def half_second_derivative(
    fn: Callable[[Vector], Vector], x: Vector, left: Columns, right: Columns
) -> Vector:
    """½ Σⱼ fn″[leftⱼ, rightⱼ], by nested `jvp`: no Hessian tensor is formed."""

    def second_derivative(u: Vector, v: Vector) -> Vector:
        return jax.jvp(lambda y: jax.jvp(fn, (y,), (u,))[1], (x,), (v,))[1]

    return 0.5 * jax.vmap(second_derivative, in_axes=1)(left, right).sum(axis=0)


class Frozen(NamedTuple):
    scale: Vector | Columns
    forcing: Vector | None


class Coefficients:
    """Itô's f(t, x) for x of length `d`, G(t, x) with `m` columns, and the jumps and walls."""

    def __init__(self, sde: SDE, example_state: PyTree, args: PyTree) -> None:
        self.sde, self.args, self._example = sde, args, example_state
        self._compensating_marks: dict[int, PyTree] = {}
        self._spread: Matrix | None = None
        self._frozen: Frozen | None = None
        self._step: tuple[Scalar, Scalar] | None = None
        self.layout = Layout(example_state)
        self.d, self.dtype = self.layout.size, self.layout.dtype
        self._time = jax.ShapeDtypeStruct((), self.dtype)
        self._vector = jax.ShapeDtypeStruct((self.d,), self.dtype)
        self.bounds = bounds_for(example_state, sde.lower, sde.upper)
        self._is_guarded = False
        shape = jax.eval_shape(self.scale, self._time, self._vector)
        self.m: int = shape.shape[-1]
        self.has_diagonal_noise = shape.ndim == 1
        self.diffusion_moves = callable(sde.diffusion) and uses_argument(
            self.scale, self._time, self._vector
        )
        self.noise_uses_state = uses_argument(self._scale_in_x, self._vector, self._time)
        self.has_additive_noise = self.bounds is None and not self.noise_uses_state
        """Whether G is free of the state, and no bound limits its effect."""
        self.has_separable_noise = self.has_diagonal_noise and (
            self.d == 1
            or not self.noise_uses_state
            or acts_separately(self._scale_in_x, self._vector, self._time)
        )
        """Whether G is diagonal, and each entry surely needs only its own component."""
        drift = self.as_written._written_drift
        traced = jax.make_jaxpr(drift)(self._time, self._vector)
        self.kicks = Kicks(drift, traced) if has_pending(traced) else None
        """How impulses act, if the drift reads any."""
        self.degree = polynomial_degree(lambda x, t: self._in_full(t, x), self._vector, self._time)
        self._is_guarded = not self.has_additive_noise and self.has_roots
        if sde.stratonovich and self.noise_roughness & _COMPARISONS:
            raise ValueError(
                "`diffusion` compares or rounds the state, and at a step in it Stratonovich's "
                "equation has a drift that no derivative shows. Write a kink with `jnp.maximum` "
                "or `abs`, smooth a step with `jnp.tanh`, or give the equation in Itô's form."
            )

    @cached_property
    def noise_roughness(self) -> Roughness:
        """How rough G may be as a function of the state."""
        if not self.noise_uses_state:
            return Roughness.SMOOTH
        jaxpr = jax.make_jaxpr(self._scale_in_x)(self._vector, self._time).jaxpr
        return roughness(jaxpr, [True, False])

    def _scale_in_x(self, x: Vector, t: Scalar) -> Vector | Columns:
        return self.as_written.scale(t, x)

    @property
    def as_written(self) -> Self:
        """A copy without the guards for bounds, which hide the form of the user's functions."""
        return self._but(bounds=None, _is_guarded=False)

    def _but(self, **fields: Any) -> Self:
        """Copy with these fields changed, keeping what is cached about the model's form."""
        system = copy.copy(self)
        vars(system).update(fields)
        return system

    def _both(self, t: Scalar, x: Vector) -> tuple[Vector, Vector | Columns]:
        return self._in_full(t, x), self._scale_in_x(x, t)

    @cached_property
    def has_roots(self) -> bool:
        return has_roots(jax.make_jaxpr(self._both)(self._time, self._vector).jaxpr)

    @property
    def sampled_sources(self) -> list[int]:
        """The jumps whose compensation each step estimates from marks of its own."""
        jumps = enumerate(self.sde.jumps)
        return [i for i, jump in jumps if jump.compensated and jump.mark is not None]

    def inside(self, x: Vector) -> Vector:
        """x, or else the nearest state within the bounds."""
        return x if self.bounds is None else self.bounds.nearest(x)

    def users_time(self, t: Scalar) -> Scalar:
        """Nudge t into the step, in case a closed-over `Input` switches at one of its ends."""
        stops = self.sde.stops
        return t if stops is None or self._step is None else stops.within_piece(t, self._step)

    def _called(
        self, name: str, fn: Callable[..., PyTree], t: Scalar, x: Vector, *rest: Any
    ) -> Any:
        """The user's `fn(t, x, *rest, args)`."""

        def call(t: Scalar, x: Vector) -> PyTree:
            return call_traced(name, fn, t, self.layout.unflatten(x), *rest, self.args)

        return (with_safe_roots(call) if self._is_guarded else call)(
            self.users_time(t), self.inside(x)
        )

    def drift(self, t: Scalar, x: Vector) -> Vector:
        f = self._pointwise_drift(t, x)
        if self._frozen is not None and self._frozen.forcing is not None:
            f += self._frozen.forcing
        if self._spread is None:
            return f
        return f + self.curvature(t, x, identity_like(self._spread), self._spread)

    def _written_drift(self, t: Scalar, x: Vector) -> Vector:
        return self.layout.flatten("drift", self._called("drift", self.sde.drift, t, x))

    def _pointwise_drift(self, t: Scalar, x: Vector) -> Vector:
        f = (between_impulses(self._written_drift) if self.kicks else self._written_drift)(t, x)
        if self.sde.stratonovich and self.noise_uses_state:
            f += self._stratonovich_drift(t, x)
        for i, jump in enumerate(self.sde.jumps):
            if jump.compensated and jump.mark is None:
                f -= self.rate(i, t, x) * self.effect(i, t, x, None)
            elif i in self._compensating_marks:
                effects = jax.vmap(partial(self.effect, i, t, x))(self._compensating_marks[i])
                f -= self.rate(i, t, x) * effects.mean(axis=0)
        return f

    def _stratonovich_drift(self, t: Scalar, x: Vector) -> Vector:
        """The Stratonovich correction. On a bound it is the limit from inside.

        That is 0 if it shrinks on the way there. A trace of it would let paths leave the bound.
        """
        if self.bounds is None:
            return self._noise_along_itself(t, x)
        scale = lax.stop_gradient(self.bounds.room(self.layout.flatten("x0", self._example)))
        points = jnp.stack([self.bounds.just_inside(x, multiple, scale) for multiple in (1, 16)])
        near, farther = jax.vmap(partial(self._noise_along_itself, t))(points)
        return jnp.where(abs(near) < 0.9 * abs(farther), 0, near)

    def _noise_along_itself(self, t: Scalar, x: Vector) -> Vector:
        """½ Σⱼ (∂gⱼ/∂x) gⱼ."""
        scale, product = jax.linearize(partial(self._own_scale, t), x)
        if self.has_separable_noise:
            return product(scale) / 2
        slopes = jax.vmap(lambda g: as_columns(product(g)), 1, 2)(as_columns(scale))
        return jnp.where(np.eye(slopes.shape[1], dtype=bool)[None], slopes, 0).sum(axis=(1, 2)) / 2

    def _in_full(self, t: Scalar, x: Vector, key: Array | None = None) -> Vector:
        """The drift less one sample of each jump's compensation, for finding its form."""
        system = self.as_written
        f = system.drift(t, x)
        for i in self.sampled_sources:
            mark = self.mark(i, jax.random.key(0) if key is None else key)
            f -= system.rate(i, t, x) * system.effect(i, t, x, mark)
        return f

    def scale(self, t: Scalar, x: Vector) -> Vector | Columns:
        """G, or only its diagonal where the noise is diagonal."""
        return self._own_scale(t, x) if self._frozen is None else self._frozen.scale

    def _own_scale(self, t: Scalar, x: Vector) -> Vector | Columns:
        diffusion = self.sde.diffusion
        if self.sde.diffusion_takes_state:
            diffusion = self._called("diffusion", diffusion, t, x)
        elif callable(diffusion):
            diffusion = call_traced("diffusion", diffusion, self.users_time(t), self.args)
        return self.layout.flatten_scale("diffusion", diffusion)

    def diffusion(self, t: Scalar, x: Vector) -> Columns:
        return as_columns(self.scale(t, x))

    def rate(self, source: int, t: Scalar, x: Vector | None = None) -> Scalar:
        """The rate of this jump. Give x if the rate depends on the state."""
        jump = self.sde.jumps[source]
        if x is not None and jump.rate_takes_state:
            rate = self._called("rate", jump.rate, t, x)
        elif callable(rate := jump.rate):
            rate = call_traced("rate", rate, self.users_time(t), self.args)
        rate = jnp.asarray(rate)
        if rate.shape:
            raise ValueError(
                f"`rate` gave shape {rate.shape}, and must give one number. "
                "Use a Jump for each source."
            )
        return rate.astype(self.dtype)

    def rates(self, t: Scalar, x: Vector | None = None) -> Array:
        return jnp.stack([self.rate(i, t, x) for i in range(len(self.sde.jumps))])

    def mark(self, source: int, key: Array) -> PyTree:
        mark = self.sde.jumps[source].mark
        return None if mark is None else call_traced("mark", mark, key, self.args)

    def effect(self, source: int, t: Scalar, x: Vector, mark: PyTree) -> Vector:
        effect = self.sde.jumps[source].effect
        return self.layout.flatten("effect", self._called("effect", effect, t, x, mark))

    @property
    def walls(self) -> Walls:
        return Walls(self.sde.walls, self._called, self.layout)

    def scale_slope(self, t: Scalar, x: Vector) -> Vector | Columns | None:
        """∂G/∂t in the form of `scale`, or None where G does not vary in time."""
        if not self.diffusion_moves:
            return None
        return jax.jvp(lambda s: self.scale(s, x), (t,), (jnp.ones_like(t),))[1]

    def diffusion_slope(self, t: Scalar, x: Vector) -> Columns | None:
        return jax.tree.map(as_columns, self.scale_slope(t, x))

    def jacobian(self, t: Scalar, x: Vector) -> Matrix:
        return jax.jacfwd(partial(self.drift, t))(x)

    def time_derivative(self, t: Scalar, x: Vector) -> Vector:
        return jax.jvp(lambda s: self.drift(s, x), (t,), (jnp.ones_like(t),))[1]

    def curvature(self, t: Scalar, x: Vector, left: Columns, right: Columns) -> Vector:
        """½ Σⱼ f_xx[leftⱼ, rightⱼ]."""
        return half_second_derivative(partial(self._pointwise_drift, t), x, left, right)

    def forcing_slope(self, t: Scalar, x: Vector, order: int) -> Vector:
        """b₁ = f_t, and b₂ = f_t + ½ Σⱼ gⱼᵀ f_xx gⱼ."""
        slope = self.time_derivative(t, x)
        if order == 1:
            return slope
        G = self.diffusion(t, x)
        return slope + self.curvature(t, x, G, G)
