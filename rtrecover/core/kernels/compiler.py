"""How the kernels are compiled, and where they are cached."""

import contextlib
import fcntl
import hashlib
import logging
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import llvmlite.binding
import numba
from numba.core import event
from numba.extending import overload

logger = logging.getLogger(__name__)

# Kernels do not allocate: without reference counts, taking a row of an array costs nothing.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def _cache_folder() -> str:
    """A folder for this source and this CPU, outside the installation.

    Numba notices changes to a kernel's own file only, not to the routines that it calls.
    """
    config = numba.config
    digest = hashlib.sha256(f"{config.CPU_NAME or llvmlite.binding.get_host_cpu_name()}".encode())
    here = Path(__file__).parent
    for source in [*sorted(here.glob("*.py")), here.parent / "scheme.py"]:
        digest.update(source.read_bytes())
    root = config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(root, "rtrecover", digest.hexdigest()[:16])


_CACHE_FOLDER = _cache_folder()


class _Announcement(event.Listener):
    """Explains the wait, the first time that a process finds a kernel missing from the cache."""

    made = False

    def on_start(self, started: event.Event) -> None:
        if not self.made and f"{started.data['dispatcher'].__module__}".startswith(__package__):
            self.made = True
            logger.warning(
                "rtrecover is compiling its kernels for this CPU, which takes about 15 seconds. "
                "Later runs load them from %s.",
                _CACHE_FOLDER,
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcement())


def _save_in_turn(save: Callable, folder: str, *kernel: object) -> None:
    """Numba writes files atomically, but two ranks could give one name to different kernels."""
    with contextlib.suppress(OSError), open(os.path.join(folder, "lock"), "w") as lock:
        with contextlib.suppress(OSError):  # some cluster file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        save(*kernel)


def kernel(function: Callable) -> Callable:
    """Compile a function that Python calls, and keep it on disk if any folder is writable."""
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE_FOLDER
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    cache = dispatcher._cache
    cache.save_overload = partial(_save_in_turn, cache.save_overload, cache.cache_path)
    return dispatcher


def known(size: int | tuple) -> int:
    """The value of a `Size`: for a tuple, a constant that lets loops be unrolled."""
    return len(size) if isinstance(size, tuple) else size


@overload(known, strict=False, jit_options={"forceinline": True})
def _known(size: numba.types.Type) -> Callable:
    return (
        (lambda size: len(size)) if isinstance(size, numba.types.BaseTuple) else lambda size: size
    )


def routine(function: Callable) -> Callable:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable) -> Callable:
    """Compile a few lines that belong inside their caller's loop."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
