"""The architecture is as docs/contributing.md describes it."""

import ast
from pathlib import Path

import pytest

import gds_array as gds

PACKAGE = Path(gds.__file__).parent
LAYERS = ["_typing", "_tuning", "_backends", "_arguments", "_core", "_kernels", "_dispatch", "_api"]
LIBRARIES = {"numpy", "torch", "jax", "cupy", "dask", "numba", "pandas"}


def imports(layer):
    """Every dotted name that a layer imports, as a list of its parts."""
    files = [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert files
    for node in (node for file in files for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                yield f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    used = {parts[1] for parts in imports(layer) if parts[0] == "gds_array"}
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_the_mathematics_names_no_library_and_runs_nothing():
    used = list(imports("_core"))
    assert not LIBRARIES & {parts[0] for parts in used}
    assert {parts[2] for parts in used if parts[:2] == ["gds_array", "_backends"]} == {"operations"}
