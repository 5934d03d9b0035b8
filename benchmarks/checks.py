"""What the checks of the mesh, the data and the result add to a solve on 100,000 cells."""

import contextlib
import time
from unittest import mock

from rtrecover.cellwise import integration
from rtrecover.equation import equation, matrices
from rtrecover.solver import system

from .solver import ours
from .timing import grid, header, row

CHECKS = {
    "Mesh": [(equation, "check_geometry"), (system, "Floating")],
    "Data": [(matrices, "traits_of"), (integration, "_survey")],
    "True residual": [(system.System, "residual"), (system.System, "error")],
}


def timed(function, seconds, kind):
    def wrapper(*arguments):
        if function.__name__ == "_survey":
            _ = arguments[0].volume  # is cached, and the integral needs it anyway
        start = time.perf_counter()
        result = function(*arguments)
        is_load = function.__name__ == "residual" and arguments[-1] is None
        seconds[kind] += 0 if is_load else time.perf_counter() - start
        return result

    return wrapper


def shares(msh, degree):
    """Each kind's time, over that of the rest of the solve."""
    seconds = dict.fromkeys(CHECKS, 0.0)
    with contextlib.ExitStack() as patches:
        for kind, places in CHECKS.items():
            for owner, name in places:
                wrapper = timed(getattr(owner, name), seconds, kind)
                patches.enter_context(mock.patch.object(owner, name, wrapper))
        start = time.perf_counter()
        ours(msh, degree)
        rest = time.perf_counter() - start - sum(seconds.values())
    return [each / rest for each in seconds.values()]


if __name__ == "__main__":
    header("Dimension", "k", *CHECKS, "All")
    for dim, n, degree in ((2, 224, 1), (2, 224, 2), (2, 224, 3), (3, 26, 1)):
        ours(grid("structured", 3, dim), degree)
        runs = [shares(grid("structured", n, dim), degree) for _ in range(5)]
        median = sorted(runs, key=sum)[2]
        row(dim, degree, *(f"{share:.1%}" for share in [*median, sum(median)]))
