"""Check at import that a supported DOLFINx is there: pip cannot be told to require it."""

import re

SUPPORTED = "0.11"
_CURE = (
    "On Linux x86-64 with Python 3.12 or newer, install rtrecover with its `wheels` extra in a "
    'new virtual environment: pip install ".[wheels]" in a clone. Elsewhere, use conda '
    f"(conda install -c conda-forge fenics-dolfinx={SUPPORTED}) or Docker; see docs/install.md."
)

try:
    from mpi4py import MPI  # noqa: F401  (the wheels need MPI to be loaded before DOLFINx)

    import dolfinx
except ImportError as error:
    raise ImportError(
        f"rtrecover needs DOLFINx {SUPPORTED}, which cannot be imported ({error}). {_CURE}"
    ) from error

if not dolfinx.__version__.startswith(f"{SUPPORTED}."):
    raise ImportError(f"rtrecover needs DOLFINx {SUPPORTED}, not {dolfinx.__version__}. {_CURE}")


def release(version: str) -> tuple[int, ...]:
    """The leading numbers of a version: (0, 11, 0) for "0.11.0.post0"."""
    return tuple(map(int, re.findall(r"\d+", re.split(r"[^\d.]", version)[0])))
