import jax
import numpy as np
import pytest

import jaxll
from jaxll import problems

SINE = problems.sine()
RUN = {"t1": 1.0, "steps": 8, "key": jax.random.key(0), "scheme": jaxll.Heun()}


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("chunk", [None, 600])
def test_paths_that_pad_a_chunk_are_not_counted(chunk):
    unpadded = jaxll.simulate(SINE.sde, SINE.x0, paths=1001, chunk=143, **RUN).xs
    padded = jaxll.simulate(SINE.sde, SINE.x0, paths=1001, chunk=chunk, **RUN).xs
    np.testing.assert_allclose(padded, unpadded, atol=1e-12)

    ends = np.asarray(unpadded[:, -1])
    mean = jaxll.expectation(lambda x, args: x, SINE.sde, SINE.x0, paths=1001, chunk=chunk, **RUN)
    expected = [ends.mean(), ends.std(ddof=1) / 1001**0.5]
    np.testing.assert_allclose([mean.value, mean.stderr], expected, rtol=1e-10)
