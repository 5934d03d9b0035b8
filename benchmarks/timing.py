"""Fluxes to time, the stopwatch, and tables."""

import time

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from cases import grids


def grid(kind, n, dim=2, comm=MPI.COMM_WORLD):
    """2 n² triangles or about 6 n³ tetrahedra, "structured" or "unstructured"."""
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
