"""The package uses only what Numba's manual describes, so that a new Numba cannot break it."""

import ast
from pathlib import Path

import pytest

from rtrecover.jit import entry

pytestmark = pytest.mark.serial

PACKAGE = Path(__file__).parents[2] / "rtrecover"

DOCUMENTED = {
    # The reference manual
    *("numba", "numba.__version__", "numba.njit", "numba.typeof", "numba.types", "numba.intp"),
    *(f"numba.config.{name}" for name in ("BOUNDSCHECK", "CACHE_DIR", "DISABLE_JIT")),
    *("numba.config", "numba.config.CPU_NAME", "numba.config.CPU_FEATURES"),
    # "Extending Numba", and its example of an interval type
    *(f"numba.extending.{name}" for name in ("intrinsic", "overload", "register_jitable")),
    *(f"numba.extending.{name}" for name in ("type_callable", "lower_builtin", "models")),
    *(f"numba.extending.{name}" for name in ("register_model", "make_attribute_wrapper")),
    "numba.core.cgutils.create_struct_proxy",
    # "Event API"
    "numba.core.event",
    # Members of the objects that Numba hands out
    *("context.get_value_type", "dispatcher.__module__", "dispatcher.__name__"),
}
OPTIONS = {"cache", "error_model", "forceinline", "inline", "nogil", "strict"}


def numbas_names(source):
    """What a source takes from Numba, from its contexts, and from its dispatchers."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Attribute):
            names.add(ast.unparse(node))
    owners = ("numba", "context", "dispatcher")
    return {name for name in names if name.split(".")[0] in owners}


def undocumented(source):
    names = numbas_names(source) if "numba" in source else set()
    return {name for name in names - DOCUMENTED if not name.startswith("numba.types.")}


def test_the_source_names_nothing_that_numba_leaves_undocumented():
    found = {path: undocumented(path.read_text()) for path in PACKAGE.rglob("*.py")}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "line",
    [
        "from numba.core.untyped_passes import IRProcessing",
        "from numba.core import ir",
        "import numba.core.caching",
        "numba.core.compiler.Compiler",
        "dispatcher._cache.disable()",
        "context.call_conv",
    ],
)
def test_an_internal_would_be_noticed(line):
    assert undocumented(f"import numba\n{line}")


def test_only_documented_options_are_passed():
    passed = set(entry._OPTIONS)
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            is_call = isinstance(node, ast.Call)
            if is_call and ast.unparse(node.func) in ("numba.njit", "register_jitable", "overload"):
                for keyword in node.keywords:
                    if keyword.arg == "jit_options":
                        passed |= {key.value for key in keyword.value.keys}
                    elif keyword.arg:
                        passed.add(keyword.arg)
    assert passed == OPTIONS
