"""How the recovery scales with ranks, threads and cells, and what it costs to start and to store.

Each figure is measured in a fresh process: this script, called with the name of a probe.
"""

import os
import sys
import tempfile
import time
from functools import partial

from mpi4py import MPI

from .timing import (
    answer_probe,
    best_times,
    grid,
    header,
    in_process,
    peak_growth,
    row,
    smooth_flux,
)

WORLD = MPI.COMM_WORLD


def probe_ranks(n, degree):
    """The speed-up on two ranks, and the most that this machine allows: two separate halves."""
    import rtrecover

    def recover(n, comm):
        return partial(rtrecover.recover, smooth_flux(grid("structured", n, comm=comm), degree))

    def alone():
        if WORLD.rank == 0:
            whole()
        idle = WORLD.Ibarrier()
        while not idle.Test():
            time.sleep(1e-4)  # a spinning rank would slow the working one

    whole, half = recover(n, MPI.COMM_SELF), recover(round(n / 2**0.5), MPI.COMM_SELF)
    one, two, apart = best_times({1: alone, 2: recover(n, WORLD), 3: half}, 15).values()
    return f"{one / two:.2f}× ({one / apart:.2f}×)"


def probe_threads(n, degree):
    """The speed-up with two threads."""
    import rtrecover

    def run(threads):
        os.environ["OMP_NUM_THREADS"] = str(threads)
        rtrecover.recover(flux)

    flux = smooth_flux(grid("structured", n), degree)
    one, two = best_times({threads: partial(run, threads) for threads in (1, 2)}, 8).values()
    return f"{one / two:.2f}×"


def probe_size(n, degree):
    """The time per cell with ten times the cells, relative to that on the smaller mesh."""
    import rtrecover

    small, large = (smooth_flux(grid("structured", m), degree) for m in (n, round(n * 10**0.5)))
    tasks = {
        1: lambda: [rtrecover.recover(small) for _ in range(10)],
        2: lambda: rtrecover.recover(large),
    }
    ten_small, one_large = best_times(tasks, 3).values()
    return f"{one_large / ten_small:.2f}×"


def probe_memory(n, degree, prepared):
    """The growth of the peak resident memory, in kB per triangle."""
    import rtrecover

    def run(flux):
        return rtrecover.Recovery(flux.function_space) if prepared else rtrecover.recover(flux)

    run(smooth_flux(grid("structured", 8), degree))
    flux = smooth_flux(grid("structured", n), degree)
    return f"{peak_growth(lambda: run(flux)) / 1e3 / (2 * n * n):.2f}"


def probe_start(dim, degree):
    """Seconds for the import and the first call."""
    flux = smooth_flux(grid("structured", 4, dim), degree)
    start = time.perf_counter()
    import rtrecover

    rtrecover.recover(flux)
    return f"{time.perf_counter() - start:.1f}"


def measure(*arguments, **options):
    return in_process(__spec__.name, *arguments, **options)


def main():
    header(
        "k",
        "2 ranks (ceiling)",
        "2 threads",
        "Time a cell, 3.2 million",
        "Peak kB a cell",
        "`Recovery`, kB a cell",
    )
    for degree in (1, 2, 3):
        speed = [
            measure("ranks", 400, degree, ranks=2),
            measure("threads", 400, degree),
            measure("size", 400, degree),
        ]
        row(degree, *speed, *(measure("memory", 400, degree, prepared) for prepared in (0, 1)))

    header("Cells", "k", "First call ever, s", "Import and first call later, s")
    for dim, degree in ((2, 1), (2, 2), (3, 1)):
        with tempfile.TemporaryDirectory() as empty:
            times = [measure("start", dim, degree, NUMBA_CACHE_DIR=empty) for _ in range(2)]
        row("triangles" if dim == 2 else "tetrahedra", degree, *times)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        answer_probe(globals())
