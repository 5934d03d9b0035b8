"""The package's shape, as docs/architecture.md states it."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "rtrecover"
FILES = [path for path in PACKAGE.rglob("*.py") if path.name != "__init__.py"]


def imports_of(path):
    """The package's own files that a file imports, and the other packages."""
    own, outside = set(), set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            outside |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            outside.add(node.module.split(".")[0])
        elif isinstance(node, ast.ImportFrom):
            source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            names = [source / alias.name for alias in node.names] if source.is_dir() else [source]
            own |= {name.with_suffix(".py") for name in names}
    return own, outside


def layer_of(path):
    return path.relative_to(PACKAGE).parts[0]


def test_imports_run_down_the_manuals_table():
    manual = (ROOT / "docs" / "architecture.md").read_text()
    order = re.findall(r"^\| `(\w+(?:\.py)?)/?` \|", manual, re.MULTILINE)
    assert {layer_of(path) for path in FILES} == set(order)
    upwards = [
        (path, target)
        for path in FILES
        for target in imports_of(path)[0]
        if order.index(layer_of(target)) > order.index(layer_of(path))
    ]
    assert not upwards


def test_no_files_import_each_other():
    graph = {path: imports_of(path)[0] for path in FILES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(FILES)


@pytest.mark.parametrize(
    ("layers", "unknown"),
    [
        ({"jit", "algebra", "fit"}, {"basix", "dolfinx", "mpi4py", "petsc4py", "ufl"}),
        ({"reference"}, {"dolfinx", "mpi4py", "petsc4py", "ufl"}),
        ({"parallel"}, {"basix", "dolfinx", "ufl"}),
    ],
)
def test_the_lowest_layers_do_not_know_the_libraries_above_them(layers, unknown):
    used = set().union(*(imports_of(path)[1] for path in FILES if layer_of(path) in layers))
    assert "numpy" in used
    assert not used & unknown


def test_one_file_touches_the_private_parts_of_dolfinx():
    private = re.compile(r"_cpp_object|\bcpp\b|\bvars\((?!constants)|\._rtrecover|ufl_cargo")
    found = [path for path in FILES if private.search(path.read_text())]
    assert found == [PACKAGE / "bridge" / "versions.py"]


def test_kernels_import_only_what_names_their_cache():
    # Otherwise a change elsewhere would leave stale code on disk; see `jit.cache.unique_name`.
    kernels = [path for path in FILES if "@kernel(" in path.read_text()]
    folders = {path.parent for path in kernels}
    assert {folder.name for folder in folders} == {"kernels"}
    for path in (path for path in FILES if path.parent in folders):
        for target in imports_of(path)[0] - {path.parents[1] / "scheme.py"}:
            assert target.parent in (path.parent, PACKAGE / "jit"), (path, target)
