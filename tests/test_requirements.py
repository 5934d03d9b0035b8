"""The import explains a missing or unsupported DOLFINx, and packages that are too old."""

import runpy
import subprocess
import sys
import tomllib
import warnings
from pathlib import Path

import pytest

from meshes import WORLD
from rtrecover import requirements

TOP = Path(__file__).parents[1]


def check():
    runpy.run_path(requirements.__file__)


def test_a_missing_dolfinx_is_named_with_the_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "dolfinx", None)
    with pytest.raises(ImportError, match=r"DOLFINx 0.9 to 0.11, which cannot be .*\[wheels\]"):
        check()


@pytest.mark.parametrize("version", ["0.5.2", "0.8.0"])
def test_an_old_dolfinx_is_refused_with_the_cure(version, monkeypatch):
    monkeypatch.setattr("dolfinx.__version__", version)
    with pytest.raises(ImportError, match=rf"not {version}.*\[wheels\]"):
        check()


@pytest.mark.parametrize(
    ("version", "is_new"),
    [("0.9.0", 0), ("0.10.0.post5", 0), ("0.11.1", 0), ("0.12.0.dev0", 1), ("1.0rc1", 1)],
)
def test_only_a_newer_dolfinx_warns_and_only_on_rank_0(version, is_new, monkeypatch):
    monkeypatch.setattr("dolfinx.__version__", version)
    with warnings.catch_warnings(record=True, action="always") as given:
        check()
    assert WORLD.allgather(len(given)) == [is_new] + [0] * (WORLD.size - 1)


@pytest.mark.parametrize(("version", "is_new"), [("0.59.0", 0), ("0.68.9", 0), ("0.69.0rc1", 1)])
def test_only_a_newer_numba_warns_and_only_on_rank_0(version, is_new, monkeypatch):
    monkeypatch.setattr("numba.__version__", version)
    with warnings.catch_warnings(record=True, action="always") as given:
        check()
    assert WORLD.allgather(len(given)) == [is_new] + [0] * (WORLD.size - 1)
    assert all(
        f"Numba 0.59 to 0.68, and has not been tried with {version}" in str(each.message)
        for each in given
    )


@pytest.mark.serial
def test_the_warning_points_at_the_import_which_goes_on():
    code = (
        "from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '0.12.0'\n"
        "import logging; logging.captureWarnings(False)  # as in a new FFCx\n"
        "import rtrecover; print(rtrecover.recover.__name__)"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=TOP, capture_output=True, text=True)
    assert run.stderr.count("<string>:3: RuntimeWarning: rtrecover knows DOLFINx") == 1
    assert run.stdout == "recover\n"


@pytest.mark.parametrize(
    ("name", "version"),
    [("numba", "0.58.1"), ("numpy", "1.9.3"), ("scipy", "1.10.1"), ("mpi4py", "3.0.3")],
)
def test_an_old_package_is_named(name, version, monkeypatch):
    monkeypatch.setattr(f"{name}.__version__", version)
    with pytest.raises(ImportError, match=rf'needs {name} .* not {version}.*install "{name}>='):
        check()


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.raises(ImportError, match=r"needs numba .* cannot be imported"):
        check()


def test_pip_is_asked_for_the_same_versions():
    asked = tomllib.loads((TOP / "pyproject.toml").read_text())["project"]["dependencies"]
    checked = {f"{name}>={oldest}" for name, oldest in requirements.OLDEST.items()}
    assert set(asked) == {each for each in checked if not each.startswith("mpi4py")}
