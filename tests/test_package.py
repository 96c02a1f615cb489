"""The reference, and the layering."""

import ast
import re

import jaxll
from tests.manual import ROOT

LAYERS = (
    *("_base", "_compiler", "_linalg", "_random", "_data", "_model", "_schemes", "_paths"),
    *("_execution", "_accuracy", "_montecarlo", "_passage", "_inference", "_check"),
)


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^::: jaxll\.(\w+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(jaxll.__all__)


def test_imports_point_one_way():
    for path in ROOT.glob("jaxll/_*/**/*.py"):
        own = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxll"):
                other = node.module.split(".")[1]
                assert LAYERS.index(other) <= LAYERS.index(own), f"{path} imports {node.module}"


def test_only_the_compiler_touches_the_internals_of_jax():
    internal = r"jax(\.| import .*)(extend|interpreters|custom_derivatives|core(?!\.Tracer))"
    for path in ROOT.glob("jaxll/**/*.py"):
        assert "_compiler" in path.parts or not re.search(internal, path.read_text()), path


def test_only_the_schemes_test_the_type_of_a_scheme():
    kinds = "Scheme|CorrectedScheme|Explicit|Euler|Heun|ShojiOzaki|\\w*LL"
    for path in ROOT.glob("jaxll/**/*.py"):
        found = re.search(rf"isinstance\([^()]*\b({kinds})\b", path.read_text())
        assert "_schemes" in path.parts or not found, path


def test_no_private_module_of_a_dependency_is_imported():
    for path in ROOT.glob("jaxll/**/*.py"):
        assert not re.search(r"\b(jax|equinox|eqx|optax)\.(_|internal)", path.read_text()), path
