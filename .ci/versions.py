"""Run the portable tests on the lower bounds; and those and `make test` on the newest JAX."""

import shutil
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

TOOLS = ["mpmath", "pandas", "pytest", "pytest-xdist"]
_MINOR = "import sys; print(sys.version_info.minor if sys.version_info.major == 3 else 0)"
_VERSIONS = "import sys, jax; print('Python', sys.version.split()[0], 'JAX', jax.__version__)"


def run(*command: str | Path) -> None:
    subprocess.run(command, check=True)


def output_of(*command: str | Path) -> str:
    """Nothing, if it fails."""
    answer = subprocess.run(command, capture_output=True, text=True)
    return "" if answer.returncode else answer.stdout


def lower_bounds() -> list[str]:
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [*project["dependencies"], *extras["plot"], *extras["progress"]]
    return [each.replace(">=", "==") for each in wanted]


def pythons(home: Path) -> Iterator[str]:
    """The newest on this machine, and then conda-forge's."""
    named = (shutil.which(f"python3.{minor}") for minor in range(sys.version_info.minor, 20))
    found = [sys.executable, *named, *Path.home().glob(".pyenv/versions/3.*/bin/python")]
    yield max(map(str, filter(None, found)), key=lambda x: int(output_of(x, "-c", _MINOR) or 0))
    if shutil.which("micromamba"):
        run("micromamba", "create", "-qy", "-p", home.resolve(), "-c", "conda-forge", "python")
        yield str(home / "bin" / "python")


def newest_jax(python: str | Path, *options: str) -> str:
    listing = output_of(python, "-m", "pip", "index", "versions", *options, "jax")
    return listing.partition("(")[2].partition(")")[0]


def test_portable(python: Path, marks: str) -> None:
    # The other files import packages that the oldest environment lacks.
    files = [
        x for x in sorted(Path("tests").rglob("test_*.py")) if "mark.portable" in x.read_text()
    ]
    run(python, "-c", _VERSIONS)
    run(python, "-m", "pytest", "-q", "-n", "2", "-m", f"{marks} and not exhaustive", *files)


def test_oldest(folder: Path) -> None:
    inside = folder / "bin" / "python"
    run(sys.executable, "-m", "venv", folder)
    run(inside, "-m", "pip", "install", "--quiet", *lower_bounds(), *TOOLS)
    test_portable(inside, "portable")


def test_newest(folder: Path) -> None:
    inside = folder / "bin" / "python"
    if not (version := newest_jax(sys.executable, "--ignore-requires-python")):
        sys.exit("The newest JAX was not checked: pip could not list its versions.")
    candidates = pythons(folder.with_name("conda"))
    if not (python := next((each for each in candidates if newest_jax(each) == version), None)):
        sys.exit(
            f"JAX {version} was not checked: it needs a newer Python. Install one, or micromamba."
        )
    run("make", f"{folder}/.test", f"VENV={folder}", f"PYTHON={python}")
    run(inside, "-m", "pip", "install", "--quiet", f"jax=={version}")
    test_portable(inside, "portable and slow")
    run("make", "test", f"VENV={folder}", f"PYTHON={python}")


if __name__ == "__main__":
    test_oldest(Path(sys.argv[1]) / "oldest")
    test_newest(Path(sys.argv[1]) / "newest")
