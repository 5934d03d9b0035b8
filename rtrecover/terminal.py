"""One line on the terminal that says what a long computation is busy with.

PETSc keeps Python's lock while it works, so no thread could draw the line. It is drawn whenever
the work reports something, and erased when the work ends.
"""

import functools
import logging
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import TextIO

_DELAY = 2.0  # The line appears after so many seconds, so that short calls print nothing.
_REFRESH = 0.1  # Seconds between two notes that are shown. Nobody could read more of them.
_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun")  # The last two are Open MPI's.
# What a stream raises if it is broken, closed, or a stand-in that lacks a method.
_UNUSABLE = (OSError, ValueError, AttributeError)


@dataclass
class _Activity:
    """A block of work under way, with the arguments of `activity` and its latest `note`."""

    name: str
    since: float
    is_long: bool
    note: str = ""


class _Line:
    """The activities under way, the outermost first, and what is on the terminal for them."""

    def __init__(self) -> None:
        self.activities: list[_Activity] = []
        self._width = 0
        self._drawn = -_REFRESH

    def draw(self, at_once: bool) -> None:
        """Show the activities, if they have taken long or are known to."""
        now = monotonic()
        if not self.activities:
            return self.erase()
        seconds = now - self.activities[0].since
        is_due = seconds >= _DELAY or any(each.is_long for each in self.activities)
        if (is_due or self._width) and (at_once or now - self._drawn >= _REFRESH) and _is_wanted():
            self._drawn = now
            shown = dict.fromkeys(each.name + each.note for each in self.activities)
            text = f"rtrecover, {seconds:.0f} s: {' > '.join(shown)}"
            # A line that wrapped could not be overwritten.
            room = shutil.get_terminal_size().columns - 1
            head = room // 2
            self._write(text if len(text) <= room else f"{text[:head]}...{text[head + 3 - room :]}")
        return None

    def erase(self) -> None:
        """Leave the terminal as it was."""
        if self._width:
            self._write("")

    def _write(self, text: str) -> None:
        """Replace the line's text. The cursor goes back, so that other output overwrites it."""
        _write(sys.stderr, text.ljust(self._width) + "\r")
        self._width = len(text)


_line = _Line()
erase = _line.erase


@contextmanager
def activity(name: str, *, since: float | None = None, is_long: bool = False) -> Iterator[None]:
    """A block of work to be shown. Each rank may enter its own.

    Args:
        name: What the work is.
        since: When it began, by `time.monotonic`, if that was before this block.
        is_long: Whether to show it at once, since it may take long and report nothing meanwhile.
    """
    _line.activities.append(_Activity(name, monotonic() if since is None else since, is_long))
    try:
        _line.draw(at_once=is_long or len(_line.activities) == 1)
        yield
    finally:
        _line.activities.pop()
        _line.draw(at_once=is_long)


def note(text: str) -> None:
    """Say how far the innermost activity has come."""
    with suppress(IndexError):
        _line.activities[-1].note = f", {text}"
    _line.draw(at_once=False)


def log(logger: logging.Logger, level: int, message: str) -> None:
    """Log a message, after erasing the line: the log may go to the same terminal."""
    if logger.isEnabledFor(level):
        with other_output():
            logger.log(level, message)


@contextmanager
def other_output() -> Iterator[None]:
    """A block that may write to standard error, as a warning or a log does.

    The line is erased first. If the stream is closed, the text is lost, and the work goes on.
    """
    erase()
    try:
        yield
    except ValueError:
        if not getattr(sys.stderr, "closed", False):
            raise


def tell(*lines: str) -> None:
    """Write lines to standard error, after all that the program has printed so far."""
    erase()
    _write(sys.stdout, "")
    _write(sys.stderr, "".join(f"{line}\n" for line in lines))


def _write(stream: TextIO | None, text: str) -> None:
    """Write to a stream and flush it. One that is closed or missing must not end a rank's work."""
    if stream is not None:
        with suppress(*_UNUSABLE):
            stream.write(text)
            stream.flush()


def _is_wanted() -> bool:
    """Whether to draw the line: on rank 0, if ``RTRECOVER_PROGRESS`` says so or on a terminal."""
    mpi = sys.modules.get("mpi4py.MPI")  # The kernels work without it.
    if sys.stderr is None or (mpi and mpi.COMM_WORLD.rank):
        return False
    if setting := os.environ.get("RTRECOVER_PROGRESS"):
        return setting.lower() not in ("0", "off", "no", "false")
    with suppress(*_UNUSABLE):
        return sys.stderr.isatty() or (sys.stderr is sys.__stderr__ and _launcher_has_terminal())
    return False


@functools.cache
def _launcher_has_terminal() -> bool:
    """Whether this rank's standard error is a pipe that mpiexec copies to a terminal.

    Only Linux tells, through ``/proc``. Elsewhere the answer is no.
    """
    with suppress(OSError):
        process = Path("/proc/self")
        ours = os.readlink("/proc/self/fd/2")
        for _ in range(2):  # MPICH has a proxy between mpiexec and the rank.
            parent = (process / "stat").read_text().rpartition(")")[2].split()[1]
            process = Path("/proc", parent)
            if (process / "comm").read_text().startswith(_LAUNCHERS):
                target = os.readlink(process / "fd" / "2")
                return ours.startswith("pipe:") and target.startswith(("/dev/pts/", "/dev/tty"))
    return False
