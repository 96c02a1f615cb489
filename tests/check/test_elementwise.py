"""Every function of the table, in the tuned and the plain program, against NumPy and SciPy."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxll
from jaxll._check import report
from jaxll._check.comparisons import FULL_CHUNK, difference, of_functions
from jaxll._compiler.cache import guards, programs
from jaxll._compiler.cache.calls import call
from jaxll._compiler.cpu.batch_last import batch_last
from jaxll._compiler.cpu.together import together
from jaxll._compiler.cpu.unroll import acts_on_entries, unrolled
from jaxll._compiler.interpreter import equations_in
from tests.check.elementwise import TABLE

pytestmark = [pytest.mark.filterwarnings("ignore:.*far too long"), pytest.mark.full_compile]
precisions = pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])

# A call of the C library keeps a whole loop from being vectorised, so these also run alone.
ALONE = ["arctan", "arctan2(x,c)", "sin", "tanh", "exp", "log", "erf", "sqrt"]
# These iterate until they converge, which some never do on NaN or a huge number.
ITERATIVE = re.compile(r"(gammaincc?|betainc|zeta|exp[1in]|hyp1f1|polygamma|sici)\b")
NAMES = [name for name in TABLE if not ITERATIVE.match(name)]
# No loop around one that iterates is vectorised, so for those a small chunk shows as much.
GROUPS = [
    names[i : i + 12]
    for names in (NAMES, [name for name in TABLE if name not in NAMES])
    for i in range(0, len(names), 12)
]


@pytest.mark.slow
@pytest.mark.usefixtures("unexamined")
@precisions
@pytest.mark.parametrize("names", [*GROUPS, *([each] for each in ALONE)], ids=" ".join)
@pytest.mark.exhaustive_for("polygamma-float32")
def test_in_a_full_chunk(names, x64):
    paths = 528 if ITERATIVE.match(names[0]) else FULL_CHUNK // 2
    with jax.enable_x64(x64):
        assert of_functions([TABLE[name] for name in names], paths) <= 1


@pytest.mark.slow
@pytest.mark.exhaustive_for("Effort.LESS-float32", "Effort.LESS-float64")
@precisions
@pytest.mark.parametrize("effort", [programs.Effort.LESS, programs.Effort.LEAST], ids=str)
def test_under_each_compiler_option_in_use(effort, x64):
    names = NAMES

    def values(fns, xs):
        def step(_, shift):
            return None, [call(fn, x + shift) for fn, x in zip(fns, xs, strict=True)]

        return jax.lax.scan(step, None, jnp.array([0.0, 2.0**-6]))[1]

    with jax.enable_x64(x64):
        fractions = np.random.default_rng(0).uniform(0, 0.9, 4128)
        entries, dtype = [TABLE[name] for name in names], jnp.result_type(float)
        xs = [(each.low + (each.high - each.low) * fractions).astype(dtype) for each in entries]
        found = programs.Program(values, effort)([each.function for each in entries], xs)
        for name, each, x, ours in zip(names, entries, xs, found, strict=True):
            assert difference(ours, each.twin(np.stack([x, x + 2.0**-6]).astype(float))) <= 1, name


@pytest.mark.portable
def test_the_functions_and_their_derivatives_are_known_to_act_on_entries():
    """One operation that is not makes a whole step many times as slow."""
    others = re.compile(r".*(gamma|beta|poch|factorial|interp|ldexp|ndtri|spence|fresnel)")

    def slope(fn):
        return lambda x: jax.jvp(fn, (x,), (x,))

    unknown = {
        equation.primitive.name
        for name in NAMES
        if not others.match(name)
        for equation in equations_in(jax.make_jaxpr(slope(slope(TABLE[name].function)))(0.5).jaxpr)
        if not acts_on_entries(equation)
    }
    assert unknown <= {"broadcast_in_dim", "copy", "custom_jvp_call", "jit"}


@pytest.mark.portable
def test_the_arctangent_is_right_even_with_wide_vectors(monkeypatch):
    """Without its guard, jaxlib 0.10.2 fails this."""
    monkeypatch.setattr(programs, "_entries", [])
    monkeypatch.setattr(programs, "_options", lambda _: {"xla_cpu_prefer_vector_width": 512})
    assert of_functions([TABLE["arctan"]], paths=4128) <= 1


@pytest.mark.slow
def test_the_check_fails_with_wide_vectors_and_no_guards(monkeypatch, capsys):
    monkeypatch.setattr(programs, "_entries", [])
    monkeypatch.setattr(programs, "_options", lambda _: {"xla_cpu_prefer_vector_width": 512})
    monkeypatch.setattr(guards, "RULES", {})
    sde = jaxll.SDE(lambda t, x, args: -2 * jnp.arctan(2 * x), 1.2)
    run = {"t1": 1.0, "steps": 32, "paths": 4096, "key": jax.random.key(0), "scheme": jaxll.Heun()}
    if abs(jaxll.expectation(lambda x, args: x**2, sde, 1.0, **run).value - 0.318) < 0.05:
        pytest.skip("This jaxlib and processor do not have the fault")
    first = next(report._comparisons([]))
    monkeypatch.setattr(report, "_comparisons", lambda devices: [first])
    assert not report.check() and "DIFFERS" in capsys.readouterr().out


@pytest.mark.portable
def test_the_sum_of_a_product_and_its_gradient_in_a_full_chunk():
    """Without its guard, jaxlib 0.10.2 is wrong from row 16,384."""
    rng = np.random.default_rng(0)
    M, xs = rng.normal(size=(3, 3)), rng.normal(size=(FULL_CHUNK, 3))
    fn = partial(call, lambda x, M: ((M @ x) ** 2).sum())
    values = jax.jit(jax.vmap(fn, (0, None)))(xs, M)
    slopes = jax.jit(jax.vmap(lambda x, M: jax.grad(fn)(x, M).sum(), (0, None)))(xs, M)
    np.testing.assert_allclose(values, ((xs @ M.T) ** 2).sum(axis=1))
    np.testing.assert_allclose(slopes, (2 * xs @ M.T @ M).sum(axis=1), atol=1e-12)


SUMS = {
    "rows": lambda x, M: ((M * x).sum(1) ** 2).sum(),
    "then a function": lambda x, M: jnp.exp((M * x).sum(1)),
    "replicator": lambda x, M: x * (M[0] * x).sum(),
    "then a wide array": lambda x, M: (M * x).sum(1)[:, None] * jnp.tile(M, (1, 8)),
    "in reverse only": lambda x, M: M[0] * (x @ x),
}


@pytest.mark.portable
@pytest.mark.parametrize("name", SUMS)
def test_a_product_that_is_written_as_a_sum(name):
    """Without its guard, jaxlib 0.10.2 is wrong once what follows the sum passes 128 KiB."""
    rng = np.random.default_rng(0)
    M, xs = rng.uniform(0.5, 1, (3, 3)).astype("f4"), rng.normal(size=(FULL_CHUNK, 3)).astype("f4")

    def value(fn, x, M):
        return fn(x, M)

    def slope(fn, x, M):
        y, back = jax.vjp(lambda x: fn(x, M), x)
        return back(x if y.shape == x.shape else y)[0]

    for of in (value, slope):
        with jax.numpy_rank_promotion("allow"):
            ours = jax.jit(jax.vmap(partial(of, partial(call, SUMS[name])), (0, None)))(xs, M)
            singly = jax.lax.map(partial(of, SUMS[name], M=jnp.asarray(M)), xs)
        np.testing.assert_allclose(ours, singly, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*twice as many")
@pytest.mark.parametrize("chunk", [None, 32784])
@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["outermost", "under jit"])
def test_the_mean_of_such_a_sum(transform, chunk):
    M = np.random.default_rng(0).normal(size=(5, 5)).astype("f4")
    sde, x0 = jaxll.SDE(lambda t, x, args: -x, 1.0), np.ones(5, "f4")
    run = {"t1": 1.0, "steps": 2, "paths": 32784, "scheme": jaxll.Heun(), "chunk": chunk}

    def fn(x, args):
        squares = (M * x[None]).sum(1) ** 2
        return squares.sum(), x * (M[0] * x).sum()

    key = jax.random.key(0)
    found = transform(lambda key: jaxll.expectation(fn, sde, x0, key=key, **run).value)(key)
    ends = np.asarray(jaxll.simulate(sde, x0, key=key, **run).xs[:, -1], float)
    assert found[0] == pytest.approx(((ends @ M.T) ** 2).sum(1).mean(), rel=2e-6)
    np.testing.assert_allclose(found[1], ends.T @ (ends @ M[0]) / len(ends), atol=2e-6)


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.usefixtures("quick_compile")
def test_no_rewrite_changes_what_becomes_of_nan_infinity_zeros_or_huge_numbers(x64):
    names = NAMES

    def everything(x):
        return [TABLE[name].function(x) for name in names]

    with jax.enable_x64(x64), jax.numpy_rank_promotion("allow"):
        huge = jnp.finfo(jnp.result_type(float)).max
        sizes = jnp.array([0.0, 1e-30, 1.0, 100.0, 1e30, huge, np.inf])
        xs, fn = jnp.concatenate([sizes, -sizes, jnp.array([np.nan])]), partial(call, everything)
        expected = jax.jit(everything)(xs)
        tuned = jax.jit(lambda xs: (together(jax.vmap(unrolled(fn))(xs)), batch_last(fn)(xs)))
        for results in tuned(xs):
            for name, ours, theirs in zip(names, results, expected, strict=True):
                # A huge angle is known only to its own rounding, and so is its sine.
                is_known = ~(
                    np.isfinite(xs) & (abs(xs) > 100) & (name in ("sin", "cos", "fresnel"))
                )
                assert difference(ours[is_known], theirs[is_known]) <= 1, name
                is_zero = is_known & (theirs == 0)
                assert (np.signbit(ours) == np.signbit(theirs))[is_zero].all(), name
