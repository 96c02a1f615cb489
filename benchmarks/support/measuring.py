"""Time and memory, and how they are reported."""

import argparse
import json
import resource
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    run: float
    compile: float

    def over(self, other: "Timing") -> tuple[float, float]:
        """The ratio of the times with compilation apart, and with it."""
        return self.run / other.run, sum(self) / sum(other)


def measure(fn: Callable[[], Any], repeats: int = 5) -> Timing:
    """The best of `repeats` calls, and what the first call took beyond that."""
    seconds = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        jax.block_until_ready(fn())
        seconds.append(time.perf_counter() - started)
    best = min(seconds[1:])
    return Timing(best, max(seconds[0] - best, 0.0))


def peak_mebibytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


def describe_machine() -> str:
    device = jax.devices()[0]
    return f"{jax.device_count()} × {device.device_kind} ({device.platform}), jax {version('jax')}"


def parser(description: str | None, has_table: bool = True) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    if has_table:
        made.add_argument("--json", help="write the table to this file")
        made.add_argument("--plot", help="write a picture to this file")
    return made


class Table:
    """Prints each row as it comes. `columns` maps a heading to its width."""

    def __init__(self, columns: dict[str, int]) -> None:
        self._columns, self.rows = columns, []
        print(describe_machine())
        self._print(list(columns))

    def _print(self, cells: list[Any]) -> None:
        texts = [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells]
        print("".join(map(str.ljust, texts, self._columns.values())).rstrip(), flush=True)

    def add(self, *cells: Any) -> None:
        plain = [cell.item() if hasattr(cell, "item") else cell for cell in cells]
        self.rows.append(dict(zip(self._columns, plain, strict=True)))
        self._print(plain)

    def save(self, options: argparse.Namespace, x: str, y: str, line: str, panel: str = "") -> None:
        """Write what was asked for. The picture has a line and a panel for each value of those."""
        if options.json:
            Path(options.json).write_text(
                json.dumps({"machine": describe_machine(), "rows": self.rows}, indent=1)
            )
        if not options.plot:
            return
        import matplotlib.pyplot as plt

        panels: Any = defaultdict(lambda: defaultdict(list))
        for row in self.rows:
            panels[row.get(panel, "")][row[line]].append((row[x], row[y]))
        figure, axes = plt.subplots(
            1, len(panels), figsize=(5 * len(panels), 4.5), squeeze=False, layout="constrained"
        )
        for ax, (title, lines) in zip(axes[0], panels.items(), strict=True):
            for label, points in lines.items():
                ax.semilogy(*zip(*points, strict=True), "o-", label=label)
            if isinstance(self.rows[0][x], str):
                ax.tick_params(axis="x", labelrotation=90, labelsize=7)
            else:
                ax.set_xscale("log")
                ax.tick_params(axis="x", which="minor", labelbottom=False)
            ax.set(title=title, xlabel=x, ylabel=y)
            ax.legend(fontsize=7)
        figure.savefig(options.plot, dpi=100)
