"""Run benchmarks, each in a process of its own.

python benchmarks                        all of them
python benchmarks targets --only steps   one, with its options
python benchmarks --list                 what there is
"""

import ast
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

SCRIPTS = {path.stem: path for path in sorted(Path(__file__).parent.glob("[a-z]*.py"))}
# One needs JAX's CUDA plugin, which `make gpu-check` installs apart, and the other a GPU.
APART = {"gpu_program", "on_a_gpu"}
# These measure errors or memory and no speed, so two can share the machine. The longest is first.
UNTIMED = ("coverage", "false_alarms", "choice", "convergence", "many_models", "hard_cases")


def passes(name: str, options: list[str], shares: bool = False) -> bool:
    """A script that shares the machine prints when it ends, so that tables are not mixed."""
    heading, started = f"\n# {name}\n", time.perf_counter()
    print("" if shares else heading, end="", flush=True)
    command = [sys.executable, SCRIPTS[name], *options]
    run = subprocess.run(command, stdout=subprocess.PIPE if shares else None, text=True)
    minutes = (time.perf_counter() - started) / 60
    print(f"{heading + run.stdout if shares else ''}It took {minutes:.1f} minutes.", flush=True)
    return run.returncode == 0


def run_all() -> dict[str, bool]:
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(partial(passes, options=[], shares=True), UNTIMED)
        passed = dict(zip(UNTIMED, found, strict=True))
    return passed | {name: passes(name, []) for name in SCRIPTS if name not in {*UNTIMED, *APART}}


def main(arguments: list[str]) -> int:
    if arguments and arguments[0] not in SCRIPTS:
        print(__doc__)
        for name, path in SCRIPTS.items():
            summary = ast.get_docstring(ast.parse(path.read_text())) or ""
            print(f"{name:<22}{summary.splitlines()[0]}")
        return arguments[0] not in ("--list", "--help", "-h")
    passed = {arguments[0]: passes(arguments[0], arguments[1:])} if arguments else run_all()
    failed = [name for name in passed if not passed[name]]
    if failed:
        print(f"\nFailed: {', '.join(failed)}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
