"""The mixed solve beside its peers, on one core; then how it scales in 3D.

Times run from constructing the problem to its solution, on a new mesh, with forms and kernels
compiled. Memory and large problems are measured in fresh processes. With the argument `bricks`,
only the table of quadrilaterals and hexahedra is made.
"""

import resource
import sys
import time
import warnings

from mpi4py import MPI

import ufl
from dolfinx import fem

import rtrecover
from cases import exact, media

from . import peers
from .timing import answer_probe, best_times, grid, header, in_process, peak_growth, row

WORLD = MPI.COMM_WORLD
PEERS = "Mesh", "Cells", "k", "rtrecover, s", "Saddle point", "NGSolve, Cholesky", "NGSolve, BDDC"


def source(msh):
    x = ufl.SpatialCoordinate(msh)
    return ufl.sin(5 * x[0]) * x[1]


def ours(msh, degree, **options):
    problem = rtrecover.MixedProblem(msh, degree, source(msh), **options)
    problem.solve()
    return problem


def plain(msh, degree):
    return peers.plain_mixed(msh, degree, source(msh))


def iterations(problem):
    return problem._solved().solver.iterations


def against_peers(kind, n, dim, degree, repeats):
    import ngsolve as ng

    # DOLFINx keeps a mesh's facets, so each run gets its own. NGSolve makes them with the mesh.
    meshes = [grid(kind, n, dim) for _ in range(2 * repeats)]
    copy, load = peers.ngsolve_mesh(grid(kind, n, dim)), ng.sin(5 * ng.x) * ng.y
    cells = exact.cell_count(meshes[0])
    for warm_up in (ours, plain):
        warm_up(grid(kind, 3, dim), degree)
    tasks = {
        "ours": lambda: ours(meshes.pop(), degree),
        "plain": lambda: plain(meshes.pop(), degree),
        "Cholesky": lambda: peers.ngsolve_hybrid(copy, degree, load),
        "BDDC": lambda: peers.ngsolve_hybrid(copy, degree, load, bddc=True),
    }
    own, *others = best_times(tasks, repeats).values()
    row(
        f"{dim}D {kind}",
        f"{cells:,}",
        degree,
        f"{own:.2f}",
        *(f"{t:.2f} ({t / own:.1f}×)" for t in others),
    )


def time_steps(degree):
    """The first step of implicit Euler and a further one; then the same for a changing formula."""
    ratios = []
    for formula in (False, True):
        best = [float("inf")] * 2
        for n in (4, 224, 224, 224):
            msh = grid("structured", n)
            old = fem.Function(fem.functionspace(msh, ("DG", degree - 1)))
            factor = fem.Constant(msh, 1.0)
            times = [time.perf_counter()]
            data = factor * source(msh) if formula else 100 * old + factor
            problem = rtrecover.MixedProblem(msh, degree, data, reaction=100)
            for factor.value in (1, 2):
                old.x.array[:] = problem.solve()[1].x.array
                times.append(time.perf_counter())
            if n > 4:
                best = [min(best[i], times[i + 1] - times[i]) for i in range(2)]
        ratios.append(f"{best[0]:.2f}, {best[1]:.3f} ({best[0] / best[1]:.1f}×)")
    row(
        degree,
        *ratios,
        *(in_process(__spec__.name, "memory", degree, plainly) for plainly in (0, 1)),
    )


def probe_memory(degree, plainly):
    solve = plain if plainly else ours
    solve(grid("structured", 4), degree)
    msh = grid("structured", 224)
    return f"{peak_growth(lambda: solve(msh, degree)) / 1e6:.0f}"


def probe_large(n, degree, bound):
    """Cells, seconds to solve and to recover, µs a cell, iterations, and GB on all ranks."""
    warm = ours(grid("structured", 4, 3), degree, solver="iterative")
    warm.recover(), bound and warm.error_bound()
    msh, times = grid("structured", n, 3), [time.perf_counter()]
    problem = ours(msh, degree)
    times.append(time.perf_counter())
    count, _ = iterations(problem), problem.recover()
    times.append(time.perf_counter())
    memory = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    cells, (solve, recover) = exact.cell_count(msh), (times[1] - times[0], times[2] - times[1])
    figures = f"{cells:,} | {solve:.1f} | {recover:.1f} | {1e6 * (solve + recover) / cells:.1f}"
    extra = "–"
    if bound:
        found = problem.error_bound()
        extra = (
            f"{time.perf_counter() - times[2]:.0f} s, total / lower {found.total / found.lower:.2f}"
        )
    return f"{figures} | {count} | {memory:.1f} | {extra}"


def probe_iterations(n, degree):
    return iterations(ours(grid("structured", n, 3), degree))


def rough():
    header("Medium", "Cells", "Iterations, k = 1", "k = 2")
    fields = {f"SPE10, layer {layer}": media.spe10(layer) for layer in (1, 36, 85)}
    fields["log-normal, contrast 1e7"] = media.log_normal((32, 32, 32), 1e7)
    for name, blocks in fields.items():
        if blocks is not None:
            reservoir, counts = media.reservoir(blocks), []
            for degree in (1, 2):
                problem = media.driven(*reservoir, degree, solver="iterative")
                problem.solve()
                counts.append(iterations(problem))
            row(name, f"{exact.cell_count(reservoir[0]):,}", *counts)


def peers_table():
    header(*PEERS)
    for degree in (1, 2, 3):
        against_peers("structured", 224, 2, degree, 3)
    against_peers("structured", 24, 3, 1, 2)
    against_peers("structured", 14, 3, 2, 2)


def bricks_table():
    header(*PEERS)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The hexahedra are twisted")
        for dim, n, degree in ((2, 316, 1), (2, 224, 2), (3, 32, 1), (3, 16, 2)):
            for kind in ("bricks", "perturbed bricks"):
                against_peers(kind, n, dim, degree, 2)


def steps_table():
    header("k", "First and further step, s", "With a formula", "Peak MB", "Saddle point, MB")
    for degree in (1, 2, 3):
        time_steps(degree)


def large_table():
    header(
        "k", "Ranks", "Cells", "Solve, s", "Recover, s", "µs a cell", "Iterations", "GB", "Bound"
    )
    for degree, n, ranks, bound in (
        (1, 32, 1, 0),
        (1, 70, 1, 1),
        (1, 70, 2, 0),
        (2, 16, 1, 0),
        (2, 35, 1, 0),
    ):
        row(degree, ranks, in_process(__spec__.name, "large", n, degree, bound, ranks=ranks))


def ranks_table():
    header("k", *(f"Iterations on {ranks}" for ranks in (1, 2, 4, 8)))
    for degree, n in ((1, 32), (2, 16)):
        row(
            degree,
            *(in_process(__spec__.name, "iterations", n, degree, ranks=r) for r in (1, 2, 4, 8)),
        )


if __name__ == "__main__":
    if len(sys.argv) == 1:
        for table in (peers_table, bricks_table, steps_table, large_table, ranks_table, rough):
            table()
    elif sys.argv[1] == "bricks":
        bricks_table()
    else:
        answer_probe(globals())
