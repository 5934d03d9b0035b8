"""The kernels' cache: filled by several processes at once, not writable, or out of date."""

import os
import shutil
import subprocess
import sys
import types
from pathlib import Path

import pytest

from rtrecover import terminal
from rtrecover.fit.kernels.blending import add_contributions
from rtrecover.jit import compiler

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
out = np.zeros((1, 1, 1))
add_contributions(np.ones((1, 1, 1, 8)), np.zeros((1, 1, 8), np.int32), out)
print(out.item())
"""


def start(script=SCRIPT, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = {"PACKAGE": str(PACKAGE)} | environment
    return subprocess.Popen([sys.executable, "-c", script], env=os.environ | environment, **pipes)


def test_processes_fill_the_cache_together_and_a_later_one_compiles_nothing(tmp_path):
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


def test_kernels_run_where_no_folder_is_writable():
    read_only = (
        "from numba.core.caching import _CacheLocator\n"
        "def refuse(self): raise PermissionError\n"
        "_CacheLocator.ensure_cache_path = refuse\n"
    )
    assert float(start(read_only + SCRIPT).communicate()[0]) == 8


@pytest.mark.parametrize("fallback", ["ours", "Numba's"])
def test_a_changed_routine_is_noticed_where_the_cache_is_not_writable(fallback, tmp_path):
    for folder in ("jit", "fit"):
        shutil.copytree(PACKAGE / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__py*"))
    shutil.copy(PACKAGE / "terminal.py", tmp_path)
    (tmp_path / "file").touch()
    settings = {"PACKAGE": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "file")}
    script = SCRIPT
    if fallback == "Numba's":
        script = (
            "from numba.core import caching\n"
            "[ours] = [c for c in caching.CacheImpl._locator_classes if 'Provided' in c.__name__]\n"
            "ours.from_function = lambda *_: None\n"
        ) + SCRIPT
    assert float(start(script, **settings).communicate()[0]) == 8
    lanes = tmp_path / "jit" / "lanes.py"
    lanes.write_text(lanes.read_text().replace("LANES = 8", "LANES = 2 + 2"))
    assert float(start(script, **settings).communicate()[0]) == 4


def test_a_system_without_fcntl(tmp_path):
    script = "import numba, sys; sys.modules['fcntl'] = None" + SCRIPT
    assert float(start(script, NUMBA_CACHE_DIR=str(tmp_path)).communicate()[0]) == 8
    assert list(tmp_path.rglob("*.nbc"))


def test_numba_without_its_compiler_is_explained():
    assert "NUMBA_DISABLE_JIT is set" in start(NUMBA_DISABLE_JIT="1").communicate()[1]


def test_kernels_compiled_for_debugging_are_kept_apart(tmp_path):
    for switches in ({"NUMBA_OPT": "0"}, {"NUMBA_BOUNDSCHECK": "1", "NUMBA_DEBUGINFO": "1"}):
        printed, logged = start(NUMBA_CACHE_DIR=str(tmp_path), **switches).communicate()
        assert float(printed) == 8
        assert "is compiling" in logged
