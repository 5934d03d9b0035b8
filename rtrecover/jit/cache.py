"""Keep compiled kernels on disk, and never load one that was made from other source."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import llvmlite.binding
import numba

# These change a kernel's code, but Numba's own cache would not tell the results apart.
_SWITCHES = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")


@cache
def _fingerprint(folder: Path) -> str:
    """Names the source in a folder, this CPU and these switches.

    Numba notices changes to a kernel's own file only, not to the routines that it calls. Those lie
    in the kernel's folder, or in this one.
    """
    config = numba.config
    cpu = config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    digest = hashlib.sha256(f"{cpu}{[getattr(config, name, 0) for name in _SWITCHES]}".encode())
    for source in [*sorted(folder.glob("*.py")), *folder.parent.glob("scheme.py")]:
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _writable_folder() -> str | None:
    """A folder for this fingerprint: outside the installation if possible."""
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    outside = os.path.join(os.path.expanduser(root), "rtrecover")
    name = _fingerprint(Path(__file__).parent)
    for parent in (outside, Path(__file__).with_name("__pycache__")):
        with contextlib.suppress(OSError):
            folder = os.path.abspath(os.path.join(parent, name))
            os.makedirs(folder, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


FOLDER = _writable_folder()


def keep_on_disk(dispatcher: Any) -> None:
    """Cache a kernel in `FOLDER`, or else nowhere."""
    if FOLDER is None:
        return
    name = _fingerprint(Path(dispatcher.py_func.__code__.co_filename).parent)
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, os.path.join(FOLDER, name)
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        return
    finally:
        numba.config.CACHE_DIR = users_folder
    kept = dispatcher._cache
    if Path(kept.cache_path).is_relative_to(FOLDER):
        kept.save_overload = partial(_save_in_turn, kept.save_overload, kept.cache_path)
    else:
        kept.disable()  # Numba fell back on a folder that all versions of the source share


def _save_in_turn(save: Callable, folder: str, *kernel: object) -> None:
    """Numba writes files atomically, but two ranks could give one name to different kernels."""
    with contextlib.suppress(OSError), open(os.path.join(folder, "lock"), "w") as lock:
        with contextlib.suppress(OSError, ImportError):  # some cluster file systems have no locks
            _hold(lock)
        save(*kernel)


def _hold(lock: IO) -> None:
    """Lock a file until it is closed."""
    try:
        import fcntl
    except ImportError:
        import msvcrt

        msvcrt.locking(lock.fileno(), msvcrt.LK_LOCK, 1)  # type: ignore[attr-defined]
    else:
        fcntl.flock(lock, fcntl.LOCK_EX)
