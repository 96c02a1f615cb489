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
ROW = re.compile(rf"\s({NUMBER}) +({NUMBER}) +({NUMBER}) +({NUMBER})$")
# What a call counts for itself. Only a call with a tolerance chooses its paths.
CHOSEN = re.compile(r" (steps|substeps|nodes|effective)\b")

# Another CPU rounds float32 differently, and a few paths then take other turns. So a number may
# move by one in its last digit, and by these shares.
OF_A_VALUE, OF_A_VALUE_WITH_AN_ERROR, OF_ITS_ERROR, OF_AN_ERROR = 0.01, 0.001, 0.25, 0.15
# A choice that was close then goes the other way, which doubles the steps or the paths.
FACTOR_OF_A_CHOSEN_COUNT = 2


class Token(NamedTuple):
    """A word or a number. Its `kind` is word, value, error, count, or chosen count."""

    text: str
    kind: str
    error: float | None = None


def differences(printed, shown):
    """How an example's output departs from the manual's, beyond what another CPU explains."""
    found, expected = _tokens(printed), _tokens(shown)
    if len(found) != len(expected):
        return [f"{len(found)} words and numbers in place of {len(expected)}"]
    pairs = zip(found, expected, strict=True)
    return [f"{new.text} in place of {old.text}" for new, old in pairs if not _agree(new, old)]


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


def _agree(new, old):
    if "word" in (new.kind, old.kind):
        return new.text == old.text
    found, expected = _number(new.text), _number(old.text)
    if new.kind == old.kind == "count":
        return found == expected
    if old.kind == "chosen count":
        return max(found, expected) <= FACTOR_OF_A_CHOSEN_COUNT * min(found, expected)
    if old.kind == "error":
        # An error has two digits or more, so this share covers its last.
        return abs(found - expected) <= OF_AN_ERROR * expected
    if old.error is None:
        allowed = OF_A_VALUE * abs(expected)
    else:
        allowed = max(OF_A_VALUE_WITH_AN_ERROR * abs(expected), OF_ITS_ERROR * old.error)
    # Trailing zeros may have been dropped, so the longer of the two shows the last digit.
    allowed += min(_last_digit(new.text), _last_digit(old.text))
    return abs(found - expected) <= allowed or math.isclose(abs(found - expected), allowed)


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
