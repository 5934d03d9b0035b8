"""Hold Ctrl-C back until the ranks can stop together, and end the job if they cannot.

Python raises ``KeyboardInterrupt`` at whichever line a rank has reached. Another rank may already
wait for it inside MPI, where Python sees no signal, and would wait for ever. So while ranks work
together, the signal is only noted. They raise it at the end of their next common block, where no
message is under way.
"""

import os
import signal
import threading

from .. import terminal

# Seconds for the ranks to meet in. Somebody who has pressed Ctrl-C hardly waits for longer.
GRACE = 5.0
_EXIT_STATUS = 128 + signal.SIGINT  # A shell reports this for a program that Ctrl-C has ended.


class _Interrupts:
    """The handler of SIGINT while ranks work together, and whether it has been called."""

    def __init__(self) -> None:
        self._depth = 0
        self._deadline: threading.Timer | None = None

    @property
    def is_pending(self) -> bool:
        """Whether this rank has been interrupted, and the others have not yet heard of it."""
        return self._deadline is not None

    def hold(self) -> None:
        """Only note Ctrl-C, until the matching `release`. A program's own handler is left alone."""
        if not self._depth:
            _replace_handler(signal.default_int_handler, self.note)
        self._depth += 1

    def release(self) -> None:
        """Undo one `hold`. After the last, raise an interrupt that has not been raised yet."""
        self._depth -= 1
        if not self._depth:
            _replace_handler(self.note, signal.default_int_handler)
            if self.is_pending:
                self.clear()
                raise KeyboardInterrupt

    def note(self, *_: object) -> None:
        """Remember an interrupt, and end the job unless `clear` follows within `GRACE` seconds."""
        if self._deadline is None:
            self._deadline = threading.Timer(GRACE, _end_job)
            self._deadline.daemon = True
            self._deadline.start()

    def clear(self) -> None:
        """Forget the interrupt, because it is being raised."""
        if self._deadline is not None:
            self._deadline.cancel()
            self._deadline = None


interrupts = _Interrupts()


def _replace_handler(old: object, new: "signal._HANDLER") -> None:
    """Replace the handler of SIGINT if it is the old one. Only the main thread may do so."""
    is_main = threading.current_thread() is threading.main_thread()
    if is_main and signal.getsignal(signal.SIGINT) == old:
        signal.signal(signal.SIGINT, new)


def _end_job() -> None:
    """Leave at once, upon which mpiexec ends the other ranks. This thread must not call MPI."""
    terminal.tell(f"Interrupted. The ranks did not stop within {GRACE:g} s, so the job ends.")
    os._exit(_EXIT_STATUS)
