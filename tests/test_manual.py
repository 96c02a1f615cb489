"""The manual's examples print what it shows, by a comparison that is able to fail."""

import jax
import pytest

from tests.manual import EXAMPLE, PAGES, differences, printed_by

SHOWN = """\
0.21281 ± 0.00093  (95%, bias included; 16 steps of Heun, 32,768 paths)
3.13e-06 ± 2.1e-07
1258756 ± 118369
0.00002 ± 0.00075  (100,000 paths)
Maximum likelihood on 499 values: converged, 19 steps
parameter     estimate       stderr         2.5%        97.5%
kappa          1.00302        0.145     0.755907      1.33093
d/dx0        -0.134725        0.001    -0.136685    -0.132765
(1000, 500) 3.1 0.0012
[ 0.8  -0.2  1.  -0.90000004
 -1.1       ]
"""


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_print_what_the_manual_shows(page):
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        namespace = {}
        for code, shown in EXAMPLE.findall(page.read_text()):
            printed = printed_by(code, namespace)
            assert not differences(printed, shown, code), f"{code}\nprinted\n{printed}"


def _changed(old, new):
    assert SHOWN.count(old) == 1
    return SHOWN.replace(old, new)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(("0.00093", wrong) for wrong in ("0", "0.00000", "0.00279", "0.0014", "nan", "inf")),
        *(("0.21281", wrong) for wrong in ("-0.21281", "0.21381", "nan")),
        ("3.13e-06", "3.13e-05"),
        ("2.1e-07", "6.3e-07"),
        ("1258756", "2517512"),
        ("0.00002", "0.00077"),
        ("0.145", "0.29"),
        (" 0.001 ", " 0 "),
        ("-0.134725", "0.134725"),
        ("1.33093", "1.5"),
        ("0.0012", "0.0024"),
        ("Heun", "Euler"),
        ("converged", "not converged"),
        ("1258756 ± 118369\n", ""),
        ("499", "500"),
        ("100,000", "200,000"),
        ("(1000, 500)", "(1000, 499)"),
        ("16 steps", "256 steps"),
        ("32,768", "1,024"),
    ],
)
def test_a_wrong_output_is_rejected(old, new):
    assert differences(_changed(old, new), SHOWN)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.21281", "0.21282"),
        ("0.00093", "0.00094"),
        (" 0.001 ", " 0.0011 "),
        ("3.1 ", "3.2 "),
        ("0.00002", "-0.00003"),
        ("1258756", "1259000"),
        ("19 steps", "21 steps"),
        ("[ 0.8  -0.2  1.  -0.90000004\n -1.1       ]", "[0.8 -0.2 0.9 -0.8 -1.1]"),
    ],
)
def test_what_another_cpu_may_print_is_accepted(old, new):
    assert not differences(_changed(old, new), SHOWN)


@pytest.mark.parametrize(
    ("result", "paths", "code", "is_accepted"),
    [
        ("3.27e-06 ± 3.0e-07", "16,384", "jaxll.estimate(", False),
        ("3.27e-06 ± 3.0e-07", "8,192", "jaxll.estimate(", True),
        ("3.27e-06 ± 3.0e-07", "16,384", "jaxll.rare_event(", True),
        ("6.26e-06 ± 2.1e-07", "8,192", "jaxll.rare_event(", False),
        ("3.13e-06 ± 6.3e-07", "8,192", "jaxll.rare_event(", False),
        ("3.13e-06 ± 0", "8,192", "jaxll.rare_event(", False),
    ],
)
def test_another_sample_is_allowed_only_after_resampling_or_another_choice(
    result, paths, code, is_accepted
):
    line = "{}  (95%, bias included; 512 steps of Heun, {} paths)".format
    wrong = differences(line(result, paths), line("3.13e-06 ± 2.1e-07", "16,384"), code)
    assert bool(wrong) != is_accepted
