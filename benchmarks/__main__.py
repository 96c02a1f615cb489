"""Run benchmarks, each in a process of its own.

python benchmarks                        what docs/performance.md shows
python benchmarks --all                  every script in full, which takes hours
python benchmarks targets --only steps   one, with its options
python benchmarks --list                 what there is

`--data FOLDER` goes to those scripts that fit public data.
"""

import ast
import shlex
import subprocess
import sys
import time
from argparse import ArgumentParser
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

FOLDER = Path(__file__).parent
SCRIPTS = [path.stem for path in sorted(FOLDER.glob("[a-z]*.py"))]
TAKE_DATA = {"passage", "populations"}
# One needs JAX's CUDA plugin, which `make gpu-check` installs apart, and the other a GPU.
APART = {"gpu_program", "on_a_gpu"}
# These measure errors or memory and no speed, so two can share the machine. The longest is first.
UNTIMED = ("coverage", "false_alarms", "choice", "convergence", "many_models", "hard_cases")

# The runs behind docs/performance.md, with the headline figures first.
PAGE_TIMED = (
    "first_answer --only four_calls --cases 'double well' pendulum 'Lorenz 96'",
    "targets --only steps small_schemes to_tolerance fine_tolerance stiff_field"
    " --sizes 1 8 128 --drifts double-well network lorenz96",
    "stiff --only field-128 field-512 reactions --schemes default",
    "passage --only fits",
    "passage --only values",
    "passage --only nonlinear",
    "long_runs --only peers waits --names ou_8 escape_20",
    "general_noise --only heston",
    "with_walls",
    "populations --only theo_sd nlme warfarin 1000",
    "posterior",
    "first_fit --sizes 1 10",
    "likelihood --only well ring",
    "derivatives --only digital",
    "first_answer --only gradients steep_well --cases network 'network, Heun' 3e-4",
)
PAGE_UNTIMED = (
    "coverage --runs 1 --every 4",
    "long_runs --only coverage --keys 1 --max-seconds 30 --names misleading_score"
    " faint_slow_mode hidden_well heavy_jumps underdamped two_routes polymer intermediate",
    "fitting --only double_well",
    "scaling --only paths 'saved paths'",
    "false_alarms --only 'running maximum' 'running exit' wall sine",
    "derivatives --only coverage --cases probability call",
)


def passes(line: str, data: Path | None, shares: bool = False) -> bool:
    """A script that shares the machine prints when it ends, so that tables are not mixed."""
    name, *options = shlex.split(line)
    if data and name in TAKE_DATA:
        options += ["--data", str(data)]
    heading, started = f"\n# {line}\n", time.perf_counter()
    print("" if shares else heading, end="", flush=True)
    command = [sys.executable, FOLDER / f"{name}.py", *options]
    run = subprocess.run(command, stdout=subprocess.PIPE if shares else None, text=True)
    minutes = (time.perf_counter() - started) / 60
    ending = f"It {'failed after' if run.returncode else 'took'} {minutes:.1f} minutes.\n"
    print((heading + run.stdout if shares else "") + ending, end="", flush=True)
    return run.returncode == 0


def failures(timed: Sequence[str], untimed: Sequence[str], data: Path | None) -> list[str]:
    passed = [passes(line, data) for line in timed]
    with ThreadPoolExecutor(2) as pool:
        passed += pool.map(partial(passes, data=data, shares=True), untimed)
    return [line for line, ok in zip([*timed, *untimed], passed, strict=True) if not ok]


def main() -> int:
    own = ArgumentParser(add_help=False, allow_abbrev=False)
    own.add_argument("--data", type=Path)
    options, arguments = own.parse_known_args()
    if options.data and not options.data.is_dir():
        own.error(f"there is no folder {options.data}")
    if not arguments:
        plan = PAGE_TIMED, PAGE_UNTIMED
    elif arguments == ["--all"]:
        plan = [name for name in SCRIPTS if name not in {*UNTIMED, *APART}], UNTIMED
    elif arguments[0] in SCRIPTS:
        plan = [shlex.join(arguments)], []
    else:
        print(__doc__)
        for name in SCRIPTS:
            summary = ast.get_docstring(ast.parse((FOLDER / f"{name}.py").read_text())) or ""
            print(f"{name:<22}{summary.splitlines()[0]}")
        return arguments[0] not in ("--list", "--help", "-h")
    started = time.perf_counter()
    failed = failures(*plan, options.data)
    if sum(map(len, plan)) > 1:
        print(f"\nIn all, {(time.perf_counter() - started) / 60:.1f} minutes.")
    for line in failed:
        print(f"Failed: {line}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
