"""How the recovery scales with ranks, threads and cells, and what it costs to start and to store.

Each figure is measured in a fresh process: this script, called with the name of a probe.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

from .timing import best_times, grid, header, row, smooth_flux

WORLD = MPI.COMM_WORLD


def probe_time(n, degree):
    """Microseconds per triangle."""
    import rtrecover

    flux = smooth_flux(grid("structured", n), degree)
    return (
        1e6
        * best_times({"": lambda: rtrecover.recover(flux)}, 4 if n > 1000 else 12)[""]
        / (2 * n * n)
    )


def probe_memory(n, degree, prepared):
    """The growth of the peak resident memory, in kB per triangle."""
    import ctypes

    import rtrecover

    def run(flux):
        return rtrecover.Recovery(flux.function_space) if prepared else rtrecover.recover(flux)

    def status(key):
        return 1.024 * int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    run(smooth_flux(grid("structured", 8), degree))
    flux = smooth_flux(grid("structured", n), degree)
    ctypes.CDLL(None).malloc_trim(0)  # or freed memory would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    run(flux)
    return (status("VmHWM") - before) / (2 * n * n)


def probe_start(dim, degree):
    """Seconds for the import and the first call."""
    flux = smooth_flux(grid("structured", 4, dim), degree)
    start = time.perf_counter()
    import rtrecover

    rtrecover.recover(flux)
    return time.perf_counter() - start


def measure(probe, *arguments, ranks=1, **environment):
    command = [
        "mpiexec",
        "-n",
        str(ranks),
        sys.executable,
        "-m",
        __spec__.name,
        probe,
        *map(str, arguments),
    ]
    return float(subprocess.check_output(command, env=os.environ | environment).split()[-1])


def main():
    header(
        "k",
        "µs a cell",
        "2 ranks, speed-up",
        "2 threads, speed-up",
        "Time a cell at 3.2 million",
        "Peak kB a cell",
        "`Recovery`, kB a cell",
    )
    for degree in (1, 2, 3):
        # Each takes its best of three turns, since the machine's speed drifts.
        ways = [(400, {}), (400, {"ranks": 2}), (400, {"OMP_NUM_THREADS": "2"}), (1265, {})]
        turns = [[measure("time", n, degree, **way) for n, way in ways] for _ in range(3)]
        one, ranks, threads, large = map(min, zip(*turns, strict=True))
        ratios = [f"{ratio:.2f}×" for ratio in (one / ranks, one / threads, large / one)]
        row(
            degree,
            f"{one:.2f}",
            *ratios,
            *(f"{measure('memory', 400, degree, kept):.2f}" for kept in (0, 1)),
        )

    header("Cells", "k", "First call ever, s", "Import and first call later, s")
    for dim, degree in ((2, 1), (2, 2), (3, 1)):
        with tempfile.TemporaryDirectory() as empty:
            times = [measure("start", dim, degree, NUMBA_CACHE_DIR=empty) for _ in range(2)]
        row("triangles" if dim == 2 else "tetrahedra", degree, *(f"{each:.1f}" for each in times))


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        figure = globals()[f"probe_{sys.argv[1]}"](*map(int, sys.argv[2:]))
        if WORLD.rank == 0:
            print(figure)
