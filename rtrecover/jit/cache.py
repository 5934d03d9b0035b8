"""Keep compiled kernels on disk, and never load one that is damaged or made from other source.

Each kernel has a folder for each signature, named after all that its code depends on. Processes
that write to one folder therefore write the same kernel, and need no lock. Numba would load a
damaged file, and raise or crash. So each file gets a *seal*, an empty file named after its
checksum, and a file without a seal is deleted before Numba can see it.
"""

import contextlib
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

import llvmlite.binding
import numba

# These settings change a kernel's code, but Numba's own cache would not tell the results apart.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")
_NUMBAS_FILES = "*.nb[ic]"  # the index, and the code


def _checksum(*parts: bytes) -> str:
    """Sixteen hexadecimal digits: too many to agree by chance, and few enough for a path."""
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


@cache
def _fingerprint(folder: Path) -> str:
    """A checksum of the source in a folder, the CPU, Numba's settings, and the versions."""
    cpu = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    features = numba.config.CPU_FEATURES
    if features is None:
        with contextlib.suppress(RuntimeError):  # LLVM cannot list them on every system.
            features = llvmlite.binding.get_host_cpu_features().flatten()
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    platform = f"{cpu} {features} {settings} {numba.__version__} {sys.version_info[:2]}"
    # The fit's kernels share the types of their tables with Python, in a file beside their folder.
    sources = [*sorted(folder.glob("*.py")), *folder.parent.glob("scheme.py")]
    return _checksum(platform.encode(), *(source.read_bytes() for source in sources))


def _writable_folder() -> Path | None:
    """The folder of all kernels: outside the installation if possible, and None if nowhere."""
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    outside = Path(os.path.expanduser(root), "rtrecover")
    name = _fingerprint(Path(__file__).parent)
    for parent in (outside, Path(__file__).with_name("__pycache__")):
        with contextlib.suppress(OSError):
            folder = (parent / name).absolute()
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


FOLDER = _writable_folder()


def unique_name(function: Callable, signature: str) -> str:
    """A name for a kernel's code, which changes with anything that the code depends on.

    Numba notices changes to a kernel's own file only, not to the routines that it calls. Those lie
    in the kernel's folder, in a ``scheme.py`` beside that, or in this folder.
    """
    source = Path(function.__code__.co_filename)
    parts = (_fingerprint(source.parent), _fingerprint(Path(__file__).parent), source.name)
    return f"{function.__name__}_{_checksum(f'{parts} {signature}'.encode())}"


def cached(function: Callable, name: str, options: dict) -> Callable:
    """Numba's dispatcher for a function, which loads and saves it in the folder of this name.

    Call `seal` once the dispatcher has compiled.

    Raises:
        OSError: If there is no such folder, or a damaged file in it cannot be deleted.
    """
    if FOLDER is None:
        raise OSError("No folder for compiled kernels is writable.")
    folder = FOLDER / name
    folder.mkdir(parents=True, exist_ok=True)
    # Numba would pass over a folder that it cannot write to, for one that has no seals.
    tempfile.TemporaryFile(dir=folder).close()
    for path in folder.rglob(_NUMBAS_FILES):
        if not _is_sealed(path):
            path.unlink(missing_ok=True)
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError as error:  # This is how Numba says that it found no folder.
        raise OSError(error) from error
    finally:
        numba.config.CACHE_DIR = users_folder


def seal(name: str) -> None:
    """Mark the files in the folder of this name as whole, so that later runs load them."""
    for path in (FOLDER / name).rglob(_NUMBAS_FILES) if FOLDER else ():
        with contextlib.suppress(OSError):  # Without its seal, the kernel is only compiled again.
            _seal_of(path).touch()


def _seal_of(path: Path) -> Path:
    return path.with_name(f"{_checksum(path.suffix.encode(), path.read_bytes())}.seal")


def _is_sealed(path: Path) -> bool:
    try:
        return _seal_of(path).exists()
    except OSError:
        return False
