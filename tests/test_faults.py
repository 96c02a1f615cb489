import pytest

from jaxll import LL, Chebyshev, Krylov, MatrixFreeLL, SharedLL, ShojiOzaki
from jaxll._base.faults import EXPLANATIONS, Fault, explain

REMEDIES = ("Use LL()", "Raise `dim`", "leave out `degree`", "`linear` as a matrix")


def test_every_fault_is_explained_and_fits_an_int32():
    assert set(EXPLANATIONS) == set(Fault) and max(Fault) < 2**31


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        (ShojiOzaki(), REMEDIES[:1]),
        (LL(exponential=Krylov()), REMEDIES[1:2]),
        (MatrixFreeLL(), REMEDIES[1:2]),
        (MatrixFreeLL(exponential=Chebyshev()), REMEDIES[2:3]),
        (SharedLL(), REMEDIES[2:]),
    ],
)
def test_a_failed_exponential_gets_the_remedies_of_its_scheme(scheme, expected):
    text = explain(Fault.EXPONENTIAL, scheme=scheme)
    assert tuple(each for each in REMEDIES if each in text) == expected
