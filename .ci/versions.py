"""Run the portable tests on the lower bounds, and on the newest JAX for a newer Python."""

import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

TOOLS = ["pandas", "pytest", "pytest-xdist"]
_VERSION = "import sys; print(sys.version_info.minor if sys.version_info.major == 3 else 0)"


def requirements() -> list[str]:
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    return [*project["dependencies"], *extras["plot"], *extras["progress"]]


def newer_python() -> str | None:
    named = (shutil.which(f"python3.{minor}") for minor in range(sys.version_info.minor + 1, 20))
    minors = {}
    for python in filter(None, [*named, *Path.home().glob(".pyenv/versions/3.*/bin/python")]):
        answer = subprocess.run([python, "-c", _VERSION], capture_output=True, text=True)
        if answer.returncode == 0 and int(answer.stdout) > sys.version_info.minor:
            minors[str(python)] = int(answer.stdout)
    return max(minors, key=minors.__getitem__, default=None)


def test_in(folder: Path, python: str, packages: list[str]) -> None:
    inside = str(folder / "bin" / "python")
    for command in (
        [python, "-m", "venv", str(folder)],
        [inside, "-m", "pip", "install", "--quiet", "--upgrade", *packages, *TOOLS],
        [
            inside,
            "-c",
            "import sys, jax; print('Python', sys.version.split()[0], 'JAX', jax.__version__)",
        ],
        [inside, "-m", "pytest", "-q", "-n", "2", "-m", "portable", *portable_files()],
    ):
        subprocess.run(command, check=True)


def portable_files() -> list[str]:
    """The others import packages that these environments lack."""
    files = sorted(Path("tests").rglob("test_*.py"))
    return [str(path) for path in files if "mark.portable" in path.read_text()]


def main(home: Path) -> None:
    test_in(home / "oldest", sys.executable, [each.replace(">=", "==") for each in requirements()])
    if (python := newer_python()) is None:
        print("The newest JAX was NOT checked, since this machine has no newer Python.")
    else:
        test_in(home / "newest", python, requirements())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
