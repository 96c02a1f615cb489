"""Results that an earlier release pickled."""

import pickle
from pathlib import Path

import jax
import pytest
from settings import runner

from jaxll import problems


def test_results_of_format_1_open_print_and_merge():
    stored = pickle.loads((Path(__file__).parent / "data" / "results_format_1.pickle").read_bytes())
    assert list(map(str, stored.values())) == [
        "Paths(3 paths, 0 failed, at 5 times from 0 to 1; xs: f32[3,5])",
        "-0.202 ± 0.022  (1,000 paths)",
        "-0.2130 ± 0.0021  (95%, bias included; 16 steps, 8,192 paths)",
    ]
    assert all(result.scheme is None for result in stored.values())
    assert jax.jit(lambda paths: paths)(stored["paths"]).xs.shape == (3, 5)

    old, new = stored["expectation"], runner(problems.sine(), 32, 3000)()
    merged = pickle.loads(pickle.dumps(old.merge(new)))
    assert (
        merged.value == pytest.approx(float(old.value + 3 * new.value) / 4) and merged.paths == 4000
    )
