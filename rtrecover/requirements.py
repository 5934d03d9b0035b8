"""Check at import what pip cannot: DOLFINx, and packages that came with it or after rtrecover."""

import importlib
import os
import re
import warnings

OLDEST_DOLFINX = "0.9"
NEWEST_DOLFINX = "0.11"
OLDEST = {"mpi4py": "3.1", "numpy": "1.26", "scipy": "1.11", "numba": "0.59"}
NEWEST_NUMBA = "0.68"
_NEEDS_DOLFINX = f"rtrecover needs DOLFINx {OLDEST_DOLFINX} to {NEWEST_DOLFINX}"
_CURE = (
    "On Linux x86-64 with Python 3.12 or newer, install rtrecover with its `wheels` extra in a "
    'new virtual environment: pip install ".[wheels]" in a clone. Elsewhere, use conda '
    f"(conda install -c conda-forge fenics-dolfinx={NEWEST_DOLFINX}) or Docker; see "
    "docs/install.md."
)


def release(version: str) -> tuple[int, ...]:
    """The leading numbers of a version: (0, 11, 0) for "0.11.0.post0"."""
    return tuple(map(int, re.findall(r"\d+", re.split(r"[^\d.]", version)[0])))


def _check_dolfinx() -> None:
    """Raise an ImportError that names the cure, if DOLFINx is missing or too old."""
    try:
        importlib.import_module("mpi4py.MPI")  # The wheels need MPI to be loaded before DOLFINx.
        dolfinx = importlib.import_module("dolfinx")
    except ImportError as error:
        raise ImportError(
            f"{_NEEDS_DOLFINX}, which cannot be imported ({error}). {_CURE}"
        ) from error
    if release(dolfinx.__version__) < release(OLDEST_DOLFINX):
        raise ImportError(f"{_NEEDS_DOLFINX}, not {dolfinx.__version__}. {_CURE}")


def _warn_if_untried(name: str, oldest: str, newest: str) -> None:
    """Warn on rank 0 if a package is of a later series than the newest that has been tried."""
    from mpi4py import MPI

    version = importlib.import_module(name.lower()).__version__
    if release(version)[:2] > release(newest) and MPI.COMM_WORLD.rank == 0:
        warnings.warn(
            f"rtrecover knows {name} {oldest} to {newest}, and has not been tried with {version}. "
            f"If a call fails, upgrade rtrecover or use {name} {newest}.",
            RuntimeWarning,
            skip_file_prefixes=(os.path.dirname(__file__) + os.sep,),
        )


def _check_package(name: str, oldest: str) -> None:
    """Raise an ImportError that names the cure, if a package is missing or too old."""
    needs = f"rtrecover needs {name} {oldest} or newer"
    cure = f'pip install "{name}>={oldest}"'
    try:
        version = importlib.import_module(name).__version__
    except ImportError as error:
        raise ImportError(f"{needs}, which cannot be imported ({error}). Try {cure}.") from error
    if release(version) < release(oldest):
        raise ImportError(f"{needs}, not {version}. Upgrade it: {cure}.")


_check_dolfinx()
for _name, _oldest in OLDEST.items():
    _check_package(_name, _oldest)
_warn_if_untried("DOLFINx", OLDEST_DOLFINX, NEWEST_DOLFINX)
_warn_if_untried("Numba", OLDEST["numba"], NEWEST_NUMBA)
