"""A loop that XLA compiles whole gives what the same loop gives without that."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxll._check.comparisons import difference
from jaxll._compiler.cache.guards import guarded
from jaxll._compiler.cpu.small_call import IS_TESTED_VERSION, as_small_call
from jaxll._linalg.expm import exponential
from jaxll._linalg.pade import Pade
from tests.check.elementwise import TABLE

pytestmark = [
    pytest.mark.full_compile,
    pytest.mark.portable,
    pytest.mark.skipif(not IS_TESTED_VERSION, reason="This jaxlib is offered no small call."),
]
RNG = np.random.default_rng(0)


def is_offered(fn, *args):
    return "small_call" in str(jax.make_jaxpr(fn)(*args))


def compiled_whole(fn, *args):
    """Its result, from a program that is seen to hold a small call of ours."""
    lowered = jax.jit(fn).lower(*args)
    assert "xla_cpu_small_call" in lowered.as_text()
    return lowered.compile()(*args)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
def test_every_function_that_is_offered_agrees_with_numpy(x64):
    def safely(function, x):
        return jaxpr_as_fun(guarded(jax.make_jaxpr(function)(x)))(x)[0]

    with jax.enable_x64(x64):
        functions = {name: partial(safely, each.function) for name, each in TABLE.items()}
        names = [name for name in TABLE if is_offered(as_small_call(functions[name]), np.ones(8))]
        assert len(names) > 90
        xs = np.stack([RNG.uniform(*TABLE[name][2:], (3, 8)) for name in names], axis=1)
        xs = xs.astype(jnp.result_type(float))
        each_row = partial(lax.map, lambda x: [functions[n](x[i]) for i, n in enumerate(names)])
        for i, found in enumerate(compiled_whole(as_small_call(each_row), xs)):
            assert difference(found, TABLE[names[i]].twin(xs[:, i].astype(float))) <= 1, names[i]


def run(wrap, A, rows):
    """With products, a loop of unknown length, a branch, an integer and an unused operand."""

    def step(x, row):
        x = exponential(A * row, Pade(1, 1)) @ lax.cond(row > 0, jnp.tanh, jnp.sin, x) + row
        return x, (x @ x, jnp.argmax(x))

    sizes, _ = wrap(lambda _, rows: lax.scan(step, A[0], rows)[1])(A + 1, rows)
    return sizes.mean()


def along(fn):
    return lambda A: jax.jvp(fn, (A,), (A**2,))[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transform", "d", "rows"),
    [
        (jax.value_and_grad, 10, 5),
        (jax.grad, 1, 2**18),
        (lambda fn: along(jax.grad(fn)), 2, 5),
        (lambda fn: lambda A: jax.vmap(along(fn))(jnp.stack([A, 2 * A])), 3, 5),
    ],
    ids=["large", "long", "second", "batch"],
)
def test_so_do_its_derivatives(transform, d, rows):
    A, rows = RNG.normal(size=(d, d)) / d, RNG.normal(size=rows)
    found = compiled_whole(transform(partial(run, as_small_call, rows=rows)), A)
    assert difference(found, jax.jit(transform(partial(run, lambda fn: fn, rows=rows)))(A)) < 1e-4


def test_the_longest_product_that_is_offered():
    def sizes(A, x):
        return lax.map(lambda scale: jnp.tanh(A @ (scale * x)).max() + (A * scale).sum(), x[:3])

    inputs = RNG.normal(size=(4, 512)) / 20, RNG.normal(size=512)
    assert difference(compiled_whole(as_small_call(sizes), *inputs), sizes(*inputs)) < 1e-6


def test_scatters_with_places_that_repeat_or_lie_outside():
    def scattered(x, rows):
        moved = x.at[rows].add(x[:4] ** 2).at[1:3, 0].set(x[0, :2]).at[rows[1:], 2].set(7.0)
        moved = jax.vmap(lambda row, i: row.at[i].add(1, mode="clip"))(moved[:4], rows)
        return (moved**2).sum() + (x[rows[:3]] ** 3).sum()

    inputs = RNG.normal(size=(5, 3)), np.array([4, 4, -3, 9])
    found = compiled_whole(jax.value_and_grad(as_small_call(scattered)), *inputs)
    assert difference(found, jax.jit(jax.value_and_grad(scattered))(*inputs)) < 1e-6


@pytest.mark.parametrize(
    "fn", [jnp.sort, jnp.linalg.inv, lambda x: x @ x, lambda x: x.at[0, x.argmax(0)].max(1)]
)
def test_what_needs_a_library_is_not_offered(fn):
    x = jnp.asarray(RNG.normal(size=(16, 16)))
    assert not is_offered(as_small_call(fn), x)
    np.testing.assert_allclose(jax.jit(as_small_call(fn))(x), fn(x), rtol=1e-12)


def test_nor_is_a_program_that_devices_share():
    sharding = NamedSharding(Mesh(jax.devices(), "rows"), PartitionSpec("rows"))
    total = as_small_call(lambda rows: lax.scan(lambda x, y: (x / 2 + y, None), 0.0, rows)[0])
    assert jax.jit(total)(jax.device_put(np.full(3, 4.0), sharding)) == 7
