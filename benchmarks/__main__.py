"""Run benchmarks, each in a process of its own.

python benchmarks                        all of them
python benchmarks targets --only steps   one, with its options
python benchmarks --list                 what there is
"""

import ast
import subprocess
import sys
from pathlib import Path

SCRIPTS = {path.stem: path for path in sorted(Path(__file__).parent.glob("[a-z]*.py"))}
# It needs JAX's CUDA plugin, which `make gpu-check` installs apart.
APART = {"gpu_program"}


def main(arguments: list[str]) -> int:
    if arguments and arguments[0] not in SCRIPTS:
        print(__doc__)
        for name, path in SCRIPTS.items():
            summary = ast.get_docstring(ast.parse(path.read_text())) or ""
            print(f"{name:<22}{summary.splitlines()[0]}")
        return arguments[0] not in ("--list", "--help", "-h")
    failed = []
    for name in arguments[:1] or [name for name in SCRIPTS if name not in APART]:
        print(f"\n# {name}", flush=True)
        if subprocess.run([sys.executable, SCRIPTS[name], *arguments[1:]]).returncode:
            failed.append(name)
    if failed:
        print(f"\nFailed: {', '.join(failed)}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
