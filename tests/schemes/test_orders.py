"""Weak orders and stability: the convergence benchmark, at its two finest steps."""

import numpy as np
import pytest
from cases import orders, weak_error

from jaxll import problems

pytestmark = pytest.mark.usefixtures("quick_compile")

# Jumps cost the most to measure, and one scheme of each order shows that they cost no order.
STUDIES = [
    study
    for study in orders.studies()
    if study.group != "sine-jump" or study.label in ("Euler", "LL(2)", "MomentLL")
]


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES, ids=lambda study: f"{study.group}: {study.label}")
def test_the_measured_order_is_the_proved_one(study):
    assert weak_error.order(study.errors(points=2)[1]) == pytest.approx(study.proved, abs=0.15)


@pytest.mark.parametrize("label", ["LL(1)", "LL(2)", "LL(2), Pade(1,1)", "MomentLL"])
def test_order_on_the_double_well(label):
    (scheme, proved), problem = orders.SCHEMES[label], problems.double_well()
    errors = weak_error.errors(
        lambda n: weak_error.backward_expectation(scheme, problem, n), [64, 128], problem.truth
    )
    assert weak_error.order(errors) == pytest.approx(proved, abs=0.15)


@pytest.mark.parametrize("label", ["LL(2)", "LL(2), Pade(1,1)", "ShojiOzaki(2)"])
def test_large_steps_are_stable_and_keep_the_stationary_variance(label):
    for z in orders.LARGE_STEPS:
        growth, variance = orders.large_steps(orders.SCHEMES[label][0], z)
        assert growth < 1 and variance == pytest.approx(1, rel=1e-9)


def test_euler_is_neither():
    euler = orders.SCHEMES["Euler"][0]
    assert orders.large_steps(euler, -1 + 0j) == (0, 2)
    assert orders.large_steps(euler, -10 + 0j) == (9, np.inf)
