"""What the fitting calls do to keep dose records from being misread."""

import jax
import numpy as np
import pytest

import jaxll
from tests.data.test_dose_records import EXPECTED, OBSERVATION, SDE, TEXT, K, predictions, read

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.filterwarnings("error")]


def test_the_order_of_rows_survives_float32():
    records = read(TEXT)
    with jax.enable_x64(False):
        found = jax.jit(lambda k: predictions(records, k))(K)
        np.testing.assert_allclose(found, EXPECTED, rtol=2e-5)
        with pytest.raises(ValueError, match="loses that order"):
            jax.jit(lambda ts: predictions({**records, "ts": ts}))(records["ts"])
    with pytest.raises(ValueError, match="loses that order"):
        predictions({**records, "ts": records["ts"].astype(np.float32)})


@pytest.mark.slow
def test_doses_that_the_model_ignores_are_reported():
    records = read("ID,TIME,DV,AMT,CMT 1,0,.,5,1 1,0,.,5,2 1,1,2,.,2")
    with pytest.warns(RuntimeWarning, match="doses in 'dose2' that the drift never reads"):
        jaxll.log_likelihood(SDE, **records, args={"k": K}, observation=OBSERVATION)
