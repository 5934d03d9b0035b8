"""All of SPE10 by the default route at k = 1, beside Poisson's equation on the same bricks.

It runs on the ranks that it is started on, and needs whole.npz in the folder $RTRECOVER_SPE10.
A solve's time runs from constructing the problem on a new mesh. Memory is the peak so far, summed
over the ranks, and includes the mesh.
"""

import argparse
import resource
import time

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from cases import media

from .timing import header, row

WORLD = MPI.COMM_WORLD


def timed(task):
    """What a task returns, and its seconds and the peak memory as two cells of a table."""
    WORLD.barrier()
    start = time.perf_counter()
    result = task()
    seconds = WORLD.allreduce(time.perf_counter() - start, op=MPI.MAX)
    memory = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    return result, f"{seconds:.1f}", f"{memory:.1f}"


def solve(name, kx, kz):
    """The solved problem, and its row."""
    reservoir = media.reservoir(kx, vertical=kz, cell_type=mesh.CellType.hexahedron)

    def task():
        problem = media.driven(*reservoir, 1)
        problem.solve()
        return problem

    problem, *cost = timed(task)
    solver = problem._solved().solver
    steps = f"{solver.iterations}, {solver.route.name}"
    return problem, (name, *cost, steps, f"Q = {problem.inflow(1):.2f}")


def measure(kx, kz, postprocess):
    """The table's rows, as they come."""
    problem, figures = solve("SPE10", kx, kz)
    yield figures
    if postprocess:
        _, *cost = timed(problem.recover_conservative)
        yield "Its conservative flux", *cost, "–", "–"
        bound, *cost = timed(problem.error_bound)
        least, most = problem.inflow(1) + np.square([bound.lower, bound.total])
        yield "Its bound", *cost, "–", f"{least:.0f} ≤ exact Q ≤ {most:.0f}"
    del problem
    yield solve("Poisson", np.ones_like(kx), None)[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--layers", type=int, default=85, help="take only the first so many")
    parser.add_argument("--postprocess", action="store_true", help="add the flux and the bound")
    given = parser.parse_args()
    if (model := media.spe10_model()) is None:
        row("SPE10 is skipped: $RTRECOVER_SPE10 names no folder with whole.npz")
    else:
        kx, kz = (each[..., : given.layers] for each in model)
        list(
            measure(kx[:24, :24, :20], kz[:24, :24, :20], given.postprocess)
        )  # compiles the kernels
        header(f"{kx.size:,} bricks, {WORLD.size} rank(s)", "s", "GB", "Iterations", "mD ft")
        for figures in measure(kx, kz, given.postprocess):
            row(*figures)
