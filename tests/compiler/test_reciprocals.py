import jax
import numpy as np
import pytest

from jaxll._compiler.cpu.reciprocals import reciprocal_p, reciprocal_root_p

reciprocal, reciprocal_root = reciprocal_p.bind, reciprocal_root_p.bind


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_they_are_right_to_rounding_at_every_magnitude(dtype):
    info = np.finfo(dtype)
    x = np.geomspace(info.tiny, info.max / 32, 100_000).astype(dtype)
    np.testing.assert_allclose(jax.jit(reciprocal)(-x), -1 / x, rtol=2 * info.eps)
    np.testing.assert_allclose(jax.jit(reciprocal_root)(x), x**-0.5, rtol=2 * info.eps)


def test_nothing_out_of_range_looks_like_a_number():
    assert not np.isfinite(jax.jit(reciprocal)(np.array([0, np.nan]))).any()
    assert not np.isfinite(jax.jit(reciprocal_root)(np.array([0, -1, np.nan, np.inf]))).any()


def test_second_derivatives():
    assert jax.hessian(reciprocal)(np.float64(2)) == pytest.approx(0.25)
    assert jax.hessian(reciprocal_root)(np.float64(4)) == pytest.approx(0.75 / 32)
