"""Fluxes to time, the stopwatch, and tables."""

import ctypes
import os
import re
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from cases import grids


def grid(kind, n, dim=2, comm=MPI.COMM_WORLD):
    """2 n² triangles or about 6 n³ tetrahedra, "structured" or "unstructured".

    Or n^dim "bricks", which are "perturbed bricks" if their vertices are moved by 0.2 h.
    """
    if kind.endswith("bricks"):
        return grids.distribute(*grids.bricks(n, dim=dim, shift=0.2 * (kind != "bricks")), comm)
    if kind == "unstructured":
        return grids.distribute(*grids.perturbed(n, dim=dim), comm)
    return (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(comm, *dim * [n])


def smooth_flux(msh, degree):
    """A flux in a new Raviart–Thomas space."""
    flux = fem.Function(fem.functionspace(msh, ("RT", degree)))
    dim, count = msh.geometry.dim, len(flux.function_space.dofmap.list)
    for cells in np.array_split(np.arange(count, dtype=np.int32), 1 + count // 20_000):
        flux.interpolate(lambda x: np.sin(5 * x[:dim] + 3 * x[1]), cells)
    flux.x.scatter_forward()
    return flux


def best_times(tasks, repeats=5, comm=MPI.COMM_WORLD):
    """Each task's least time in seconds. They take turns, so that noise hits all alike."""
    best = dict.fromkeys(tasks, np.inf)
    for _ in range(repeats):
        for name, task in tasks.items():
            comm.barrier()
            start = time.perf_counter()
            task()
            best[name] = min(best[name], comm.allreduce(time.perf_counter() - start, MPI.MAX))
    return best


def peak_growth(task):
    """By how many bytes a task raises the peak resident memory."""

    def status(key):
        return 1024 * int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    ctypes.CDLL(None).malloc_trim(0)  # or freed memory would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    task()
    return status("VmHWM") - before


def in_process(module, probe, *arguments, ranks=1, **environment):
    """What a benchmark prints when it is run afresh with the name of a probe."""
    command = [
        "mpiexec",
        "-n",
        str(ranks),
        sys.executable,
        "-m",
        module,
        probe,
        *map(str, arguments),
    ]
    return subprocess.check_output(command, env=os.environ | environment, text=True).strip()


def answer_probe(names):
    """Run the function `probe_NAME` that the command line names, and print its result."""
    figure = names[f"probe_{sys.argv[1]}"](*map(int, sys.argv[2:]))
    if MPI.COMM_WORLD.rank == 0:
        print(figure)


def row(*cells):
    """Print a row of a Markdown table, on rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*names):
    """Start a Markdown table."""
    if MPI.COMM_WORLD.rank == 0:
        print()
    row(*names)
    row(*["---"] * len(names))
