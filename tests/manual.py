"""The manual's examples. Run this with some pages to write their real output into them."""

import contextlib
import io
import math
import re
import sys
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(
    r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE
)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text())
]
NUMBER = r"-?(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d*)?(?:e[-+]\d+)?"
TOKEN = re.compile(rf"({NUMBER})|\w+|\S")
# The value and the error, either side of ± or as the first two of a table's four columns.
BESIDE = re.compile(rf"({NUMBER}) ± ({NUMBER})")
ROW = re.compile(rf"^[^\W\d].*\s({NUMBER}) +({NUMBER}) +({NUMBER}) +({NUMBER})$")
# What a call counts for itself. Only a call with a tolerance chooses its paths.
CHOSEN = re.compile(r" (steps|substeps|nodes|effective)\b")
RESAMPLES = re.compile(r"rare_event\(|escape_time\(|particles=")


class Allowance(NamedTuple):
    """How far a number may move. A value may also move by one in its last digit."""

    share_of_a_bare_value: float
    share_of_a_value_with_an_error: float
    errors_of_a_value: float
    factor_of_an_error: float
    factor_of_a_chosen_count: float


# Another CPU rounds float32 differently, and a few paths then take other turns.
SAME_SAMPLE = Allowance(0.01, 0.001, 0.25, 1.15, 2)
# Resampling spreads one such turn to all the paths, and so does a close choice of their number.
ANOTHER_SAMPLE = Allowance(0.01, 0.001, 4, 2, 4)


class Token(NamedTuple):
    """A word or a number. Its `kind` is word, value, error, count, or chosen count."""

    text: str
    kind: str
    error: float | None = None


def differences(printed, shown, code=""):
    """How an example's output departs from the manual's, beyond what another CPU explains."""
    found, expected = _tokens(printed), _tokens(shown)
    if len(found) != len(expected):
        return [f"{len(found)} words and numbers in place of {len(expected)}"]
    pairs = list(zip(found, expected, strict=True))
    chose_otherwise = "bias included" in shown and any(
        old.kind == "chosen count" and new.text != old.text for new, old in pairs
    )
    allowance = ANOTHER_SAMPLE if chose_otherwise or RESAMPLES.search(code) else SAME_SAMPLE
    return [
        f"{new.text} in place of {old.text}"
        for new, old in pairs
        if not _agree(new, old, allowance)
    ]


def _tokens(output):
    # Spaces and line breaks do not count, since NumPy lays out an array by its digits.
    return [token for line in output.splitlines() for token in _tokens_of_line(line)]


def _tokens_of_line(line):
    known = {}
    for group in (*BESIDE.finditer(line), *ROW.finditer(line)):
        for column in range(1, group.lastindex + 1):
            kind = "error" if column == 2 else "value"
            known[group.start(column)] = Token(group[column], kind, _number(group[2]))
    for match in TOKEN.finditer(line):
        text, rest = match[0], line[match.end() :]
        if not match[1]:
            yield Token(text, "word")
        elif match.start() in known:
            yield known[match.start()]
        elif CHOSEN.match(rest) or (rest.startswith(" paths") and "bias included" in line):
            yield Token(text, "chosen count")
        elif re.search("[.e]", text) or rest.startswith("%"):
            yield Token(text, "value")
        else:
            yield Token(text, "count")


def _agree(new, old, allowance):
    if "word" in (new.kind, old.kind):
        return new.text == old.text
    found, expected = _number(new.text), _number(old.text)
    low, high = sorted((found, expected))
    if new.kind == old.kind == "count":
        return found == expected
    if old.kind == "chosen count":
        return high <= allowance.factor_of_a_chosen_count * low
    if old.kind == "error":
        # An error has two digits or more, so this factor covers its last.
        return high <= allowance.factor_of_an_error * low
    if old.error is None:
        allowed = allowance.share_of_a_bare_value * abs(expected)
    else:
        share = allowance.share_of_a_value_with_an_error * abs(expected)
        allowed = max(share, allowance.errors_of_a_value * old.error)
    # Trailing zeros may have been dropped, so the longer of the two shows the last digit.
    allowed += min(_last_digit(new.text), _last_digit(old.text))
    return high - low <= allowed or math.isclose(high - low, allowed)


def _number(text):
    return float(text.replace(",", ""))


def _last_digit(text):
    number = Decimal(text.replace(",", ""))
    if len(number.as_tuple().digits) > 7:
        # NumPy prints a float32 that was rounded to 0.9 as 0.90000004.
        number = Decimal(f"{float(number):.7g}")
    return 10.0 ** number.as_tuple().exponent


def printed_by(code, namespace):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, namespace)
    return output.getvalue()


def refresh(page):
    namespace = {}

    def with_output(example):
        printed = printed_by(example[1], namespace)
        return f"```python\n{example[1]}```\n" + (f"\n```text\n{printed}```\n" if printed else "")

    page.write_text(EXAMPLE.sub(with_output, page.read_text()))


if __name__ == "__main__":
    for each in map(Path, sys.argv[1:]) if sys.argv[1:] else PAGES:
        refresh(each)
