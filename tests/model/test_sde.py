import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxll import LL, SDE, Euler, simulate

pytestmark = pytest.mark.usefixtures("quick_compile")


def decay(t, x, args):
    return jax.tree.map(jnp.negative, x)


G = np.arange(6.0).reshape(2, 3)
FIELD = np.arange(12.0).reshape(2, 3, 2)
FORMS = {
    "scalar state": (0, 2, 4.0),
    "scalar state, two columns": (0.0, [3.0, 4.0], 25.0),
    "scalar G": ([0, 0], 2.0, 4 * np.eye(2)),
    "diagonal G": (np.zeros(2), [2.0, 3.0], np.diag([4.0, 9.0])),
    "matrix G": (np.zeros(2), G, G @ G.T),
    "function G": (np.zeros(2), lambda t, args: t * G, 4 * G @ G.T),
    "matrix state, diagonal G": (0 * G, G, np.diag(G.ravel() ** 2).reshape(2, 3, 2, 3)),
    "matrix state, columns": (0 * G, FIELD, np.tensordot(FIELD, FIELD, (2, 2))),
    "dictionary": ({"a": 0.0, "b": [0.0, 0.0]}, {"a": 1.0, "b": 2.0}, np.diag([1.0, 4.0, 4.0])),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_of_the_diffusion(name):
    x, diffusion, expected = FORMS[name]
    _, covariance = Euler().moments(SDE(decay, diffusion), 2.0, x, 1.0)
    np.testing.assert_allclose(covariance, expected, strict=True)


def test_an_integer_in_args_may_be_a_number_an_index_or_a_size():
    def mean(drift, args):
        return Euler().moments(SDE(drift, 0.0), 0.0, np.array([1.0, 2.0]), 1.0, args)[0]

    np.testing.assert_allclose(mean(lambda t, x, n: x * n**-1, 2), [1.5, 3])
    np.testing.assert_allclose(mean(lambda t, x, n: x * x[n], 1), [3, 6])
    np.testing.assert_allclose(mean(lambda t, x, n: jnp.ones(n), 2), [2, 3])


def run(drift=decay, diffusion=1.0, x0=np.ones(2), **changes):
    settings = {"t1": 1.0, "steps": 2, "paths": 2, "key": jax.random.key(0), **changes}
    return simulate(SDE(drift, diffusion), x0, **settings)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ({"diffusion": lambda x: x}, r"diffusion\(t, args\) or diffusion\(t, x, args\)"),
        ({"diffusion": np.ones((3, 2))}, "transposed"),
        ({"diffusion": np.ones(3)}, r"shape \(3,\), but the state has shape \(2,\)"),
        ({"diffusion": None}, "Use 0.0"),
        ({"drift": lambda t, x: x}, r"drift\(t, x, args\)"),
        ({"drift": lambda t, x, args: x.sum()}, "nothing is broadcast"),
        ({"drift": lambda t, x, args: np.sin(x)}, "jax.numpy"),
        ({"drift": lambda t, x, args: x * math.sin(t)}, "math"),
        ({"drift": lambda t, x, args: x if x[0] > 0 else -x}, "jnp.where"),
        ({"drift": lambda t, x, args: 1j * x}, "complex"),
        ({"x0": 1j}, "complex"),
        ({"x0": [1.0, np.nan]}, "`x0` must be finite"),
        ({"args": SimpleNamespace(a=1.0)}, "SimpleNamespace"),
        ({"t1": -1.0}, "before `t0`"),
        ({"t1": np.inf}, "`t1` must be finite"),
        ({"steps": 0}, "`steps`"),
        ({"steps": 2.5}, "`steps`"),
        ({"steps": None}, "`steps`"),
        ({"paths": -1}, "`paths`"),
        ({"key": 0}, r"jax.random.key\(seed\)"),
        ({"save_at": [0.5, 1.5]}, r"save_at\[1\]` = 1.5 is outside"),
        ({"save_at": [0.5, 0.2]}, "Sort"),
        ({"ts": [0.0, 1.0]}, "replaces"),
        ({"scheme": LL}, r"Call it: LL\("),
        ({"chunk": 0}, "`chunk`"),
        ({"devices": 99}, "`devices` = 99"),
        ({"devices": "gpu"}, "`devices` must be"),
        ({"track": abs}, "`track`"),
        ({"noise": "gaussian"}, "`noise`"),
    ],
)
def test_a_slip_is_named(slip, message):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        run(**slip)
    assert caught.type in (TypeError, ValueError)
