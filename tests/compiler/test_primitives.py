"""Each primitive under each transformation, against the same function in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from jax.experimental import checkify
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxll._compiler.cpu.reciprocals import reciprocal_p, reciprocal_root_p
from jaxll._compiler.cpu.scalar_call import scalar_call
from jaxll._compiler.cpu.together import together
from jaxll._compiler.gpu.kernel import in_one_kernel
from jaxll._compiler.loop import repeat
from jaxll._compiler.surroundings import entry_point

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.portable]

X, XS = np.array([0.5, 2.0]), np.array([[0.5, 2.0], [1.5, 0.7], [3.0, 1.0]])
SPEC = PartitionSpec("x")


def both(x):
    return jnp.sin(x) * x[0], x**2


def shared(own, common):
    """The second result is the same for every member of a `vmap` over the first argument."""
    return [jnp.maximum(own, 1) / common, jnp.exp(common)]


PRIMITIVES = {
    "repeat": (
        lambda x: repeat(lambda k, y: jnp.sin(y * x), 2 + (x[0] > 1), jnp.ones(2), (2,)),
        lambda x: jnp.where(
            x[0] > 1, jnp.sin(jnp.sin(jnp.sin(x) * x) * x), jnp.sin(jnp.sin(x) * x)
        ),
    ),
    "together": (lambda x: jnp.multiply(*together(both(x))), lambda x: jnp.multiply(*both(x))),
    "kernel": (
        lambda x: jnp.multiply(*in_one_kernel(both, 2)(x)),
        lambda x: jnp.multiply(*both(x)),
    ),
    "scalar call": (
        lambda x: jax.vmap(lambda y: jnp.multiply(*scalar_call(lambda: shared(y, x[0]))))(x),
        lambda x: jnp.multiply(*shared(x, x[0])),
    ),
    "reciprocal": (lambda x: reciprocal_p.bind(jnp.asarray(x)), lambda x: 1 / x),
    "reciprocal_root": (lambda x: reciprocal_root_p.bind(jnp.asarray(x)), lambda x: x**-0.5),
}


def mesh(kind):
    return jax.make_mesh((3,), ("x",), (kind,))


def in_shard_map(fn):
    """As entry points meet it. This is also where `retype` is used."""
    mapped = jax.vmap(entry_point(fn))
    return jax.shard_map(mapped, mesh=mesh(AxisType.Auto), in_specs=SPEC, out_specs=SPEC)


def on_explicit_axes(fn):
    xs = jax.device_put(XS, NamedSharding(mesh(AxisType.Explicit), SPEC))
    return jax.jit(jax.vmap(entry_point(fn)))(xs)


def without_jit(fn):
    with jax.disable_jit():
        return fn(X)


def for_cuda(fn):
    return export.export(jax.jit(jax.jacrev(fn)), platforms=["cuda"])(X).out_avals[0].shape


TRANSFORMATIONS = {
    "eager": without_jit,
    "jit": lambda fn: jax.jit(fn)(X),
    "vmap": lambda fn: jax.jit(jax.vmap(fn, 1))(XS.T),
    "forward": lambda fn: jax.jit(jax.jacfwd(fn))(X),
    "reverse": lambda fn: jax.jit(jax.jacrev(fn))(X),
    "hessian": lambda fn: jax.jit(jax.hessian(fn))(X),
    "reverse twice": lambda fn: jax.jit(jax.jacrev(jax.jacrev(fn)))(X),
    "checkpoint": lambda fn: jax.jit(jax.jacrev(jax.checkpoint(fn)))(X),
    "checkify": lambda fn: jax.jit(checkify.checkify(fn, checkify.float_checks))(X)[1],
    "shard_map": lambda fn: jax.jit(jax.grad(lambda xs: in_shard_map(fn)(xs).sum()))(XS),
    "explicit axes": on_explicit_axes,
    "export": for_cuda,
}


@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
@pytest.mark.parametrize("primitive", PRIMITIVES)
def test_it_is_as_in_plain_jax(primitive, transformation):
    ours, plain = map(TRANSFORMATIONS[transformation], PRIMITIVES[primitive])
    np.testing.assert_allclose(ours, plain, rtol=1e-12, atol=1e-14)
