"""The kernels' cache: filled by many processes at once, damaged, not writable, or out of date."""

import os
import shutil
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from numba.core import event

from rtrecover import terminal
from rtrecover.fit.kernels.blending import add_contributions
from rtrecover.jit import cache, compiler
from rtrecover.jit.compiler import kernel

pytestmark = pytest.mark.serial

PACKAGE = Path(__file__).parents[2] / "rtrecover"

# The package's own __init__ would load DOLFINx, which takes longer than the test.
SCRIPT = """
import logging, os, sys, types
import numpy as np
sys.modules["rtrecover"] = types.ModuleType("rtrecover")
sys.modules["rtrecover"].__path__ = [os.environ["PACKAGE"]]
logging.basicConfig(format="%(levelname)s %(message)s")
logging.getLogger("rtrecover").setLevel(logging.DEBUG)
from rtrecover.fit.kernels.blending import add_contributions
from rtrecover.jit.lanes import LANES
out = np.zeros((1, 1, 1))
add_contributions(np.ones((1, 1, 1, LANES)), np.zeros((1, 1, LANES), np.int32), out)
print(out.item())
"""


def start(script=SCRIPT, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = {"PACKAGE": str(PACKAGE)} | environment
    return subprocess.Popen([sys.executable, "-c", script], env=os.environ | environment, **pipes)


@pytest.mark.parametrize("is_damaged", [False, True], ids=["empty", "truncated"])
@pytest.mark.slow
def test_processes_fill_the_cache_together_and_a_later_one_compiles_nothing(is_damaged, tmp_path):
    if is_damaged:
        start(NUMBA_CACHE_DIR=str(tmp_path)).communicate()
        for path in tmp_path.rglob("*.nb?"):
            os.truncate(path, 100)
    first = [start(NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(3)]
    printed, logged = zip(*(process.communicate() for process in first), strict=True)
    assert list(map(float, printed)) == [8, 8, 8]
    assert "is compiling the kernel add_contributions" in "".join(logged)
    printed, logged = start(NUMBA_CACHE_DIR=str(tmp_path)).communicate()
    assert float(printed) == 8
    assert "compiling" not in logged


@pytest.mark.parametrize("setting", ["1", ""], ids=["on a terminal", "in a pipe"])
def test_only_a_long_wait_is_shown(setting, monkeypatch, capsys):
    listener, now = compiler._WhileCompiling(), [0.0]
    monkeypatch.setenv("RTRECOVER_PROGRESS", setting)
    monkeypatch.setattr(compiler, "monotonic", lambda: now[0])
    monkeypatch.setattr(terminal, "monotonic", lambda: now[0])

    def compile_for(seconds, dispatcher=add_contributions):
        now[0] += 100  # the program's own work does not count
        listener.on_start(types.SimpleNamespace(data={"dispatcher": dispatcher}))
        now[0] += seconds
        listener.on_end(None)
        return capsys.readouterr().err

    assert not compile_for(60, dispatcher=start)  # not one of ours
    assert not compile_for(1.5)
    assert not compile_for(1.5)
    shown = compile_for(1.5)
    assert ("rtrecover, 3 s: compiling" in shown) if setting else not shown


def copy_of_package(folder):
    for name in ("jit", "fit"):
        shutil.copytree(PACKAGE / name, folder / name, ignore=shutil.ignore_patterns("__py*"))
    shutil.copy(PACKAGE / "terminal.py", folder)
    return str(folder)


@pytest.mark.slow
def test_kernels_run_where_no_folder_is_writable(tmp_path):
    package = copy_of_package(tmp_path)
    blocked = tmp_path / "jit" / "__pycache__"
    blocked.touch()
    printed, _ = start(PACKAGE=package, NUMBA_CACHE_DIR=str(blocked)).communicate()
    assert float(printed) == 8
    assert not list(tmp_path.rglob("*.nb?"))


@pytest.mark.slow
def test_kernels_run_on_a_full_disk(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"
    assert float(start(limit + SCRIPT, NUMBA_CACHE_DIR=str(tmp_path)).communicate()[0]) == 8
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.slow
def test_a_changed_routine_is_noticed_where_the_cache_is_not_writable(tmp_path):
    (tmp_path / "file").touch()
    settings = {"PACKAGE": copy_of_package(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "file")}
    assert float(start(**settings).communicate()[0]) == 8
    assert list(tmp_path.rglob("*.nbc"))
    lanes = tmp_path / "jit" / "lanes.py"
    lanes.write_text(lanes.read_text().replace("LANES = 8", "LANES = 2 + 2"))
    assert float(start(**settings).communicate()[0]) == 4


@kernel(x="n")
def total(x):
    result = 0.0
    for i in range(len(x)):
        result += x[i]
    return result


def is_compiled_anew():
    """Call a kernel as a new process would; return whether the cache failed to supply it."""
    fresh = kernel(x="n")(total.__wrapped__)
    with event.install_recorder("numba:compile") as recorder:
        assert fresh(np.arange(5.0)) == 10
    return bool(recorder.buffer)


def overwrite_middle(data):
    """Such a file can still be unpickled, and its machine code would be run."""
    return data[: len(data) // 3] + bytes(64) + data[len(data) // 3 + 64 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: data[: len(data) // 2], lambda data: b"", overwrite_middle, None],
    ids=["truncated", "emptied", "overwritten", "deleted"],
)
def test_a_damaged_file_is_replaced(suffix, damage, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "FOLDER", tmp_path)
    assert is_compiled_anew()
    [path] = tmp_path.rglob(f"*.{suffix}")
    if damage:
        path.write_bytes(damage(path.read_bytes()))
    else:
        path.unlink()
    assert is_compiled_anew()
    assert not is_compiled_anew()


def test_a_cache_that_is_deleted_during_a_run_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "FOLDER", tmp_path / "deleted")
    assert is_compiled_anew()
    assert not is_compiled_anew()


def test_numba_without_its_compiler_is_explained():
    assert "NUMBA_DISABLE_JIT is set" in start(NUMBA_DISABLE_JIT="1").communicate()[1]


@pytest.mark.slow
def test_kernels_compiled_for_debugging_are_kept_apart(tmp_path):
    for switches in ({"NUMBA_OPT": "0"}, {"NUMBA_BOUNDSCHECK": "1", "NUMBA_DEBUGINFO": "1"}):
        printed, logged = start(NUMBA_CACHE_DIR=str(tmp_path), **switches).communicate()
        assert float(printed) == 8
        assert "is compiling" in logged
