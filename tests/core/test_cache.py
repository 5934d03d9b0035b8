"""The kernels' cache: filled by several processes at once, or not writable at all."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.serial

SCRIPT = """
import numpy as np
from rtrecover.core.kernels.blend import add_terms
out = np.zeros((1, 1, 1))
add_terms(np.ones((1, 1, 1, 8)), np.zeros((1, 1, 8), np.int32), out)
print(out.item())
"""


def start(script=SCRIPT, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", script], env=os.environ | environment, **pipes)


def test_processes_fill_the_cache_together_and_a_later_one_compiles_nothing(tmp_path):
    first = [start(NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(3)]
    printed, logged = zip(*(process.communicate() for process in first), strict=True)
    assert list(map(float, printed)) == [8, 8, 8]
    assert "is compiling its kernels" in "".join(logged)
    printed, logged = start(NUMBA_CACHE_DIR=str(tmp_path)).communicate()
    assert float(printed) == 8
    assert "compiling" not in logged


def test_kernels_run_where_no_folder_is_writable():
    read_only = (
        "from numba.core.caching import _CacheLocator\n"
        "def refuse(self): raise PermissionError\n"
        "_CacheLocator.ensure_cache_path = refuse\n"
    )
    assert float(start(read_only + SCRIPT).communicate()[0]) == 8
