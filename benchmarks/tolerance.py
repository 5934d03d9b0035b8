"""The time to a guaranteed tolerance, against a hand-written script; sweeps; and a large 3D run.

Each side runs at each degree that is near its best, and its best time counts.
"""

import functools
import resource
import sys
import time
from unittest import mock

from mpi4py import MPI

from dolfinx import default_scalar_type, fem

from cases import conductors, shapes
from rtrecover.variational import solving

from .timing import answer_probe, best_times, header, in_process, row

CABLE_SIZE = 0.25
# The builder, the degrees to try, and the repeats.
PARTS = {
    "Square, 1e-8": (lambda: conductors.corner(2, 1e-8), (3, 4, 5), 5),
    "ISO 10211 case 2, 1e-5 W/m": (lambda: conductors.roof(1e-5), (3, 4, 5), 3),
    "Eccentric cable, 1e-7": (lambda: conductors.cable(1e-7, CABLE_SIZE), (3, 4, 5), 3),
    "Cube, 1e-4": (lambda: conductors.corner(3, 1e-4), (2, 3), 2),
    "ISO 10211 case 3, 0.1 %": (lambda: conductors.balcony(0.046), (2, 3), 1),
}


def by_adapt(part, degree):
    *_, last = part.adapt(degree)
    assert last.stop == "tolerance"
    return last.estimate


def by_solve_at(part, degree):
    """`rtrecover.solve`, as if it knew the degree from the start."""
    with (
        mock.patch.object(solving, "first_degree", return_value=degree),
        mock.patch.object(solving, "raised_degree", return_value=degree),
    ):
        return part.solve()


def by_peer(part, degree, is_cable, check):
    from . import hypercircle

    if is_cable:
        msh = hypercircle.cable(CABLE_SIZE, shapes.INNER, shapes.OUTER)
    else:
        msh = hypercircle.tagged_copy(part.mesh, part.cell_tags, part.facet_tags)
    value, _, _ = hypercircle.enclose(msh, part, degree, is_cable)
    assert abs(value - check.value) <= 2 * part.half_width, "The two sides disagree."


def compare():
    header("Problem", "`adapt`", "k", "`solve`", "At its best k", "NGSolve", "k", "Speed-up")
    for name, (build, degrees, repeats) in PARTS.items():
        part = build()
        check = part.solve()  # This compiles, too.
        peer = functools.partial(by_peer, is_cable="cable" in name, check=check)
        sides = {"adapt": by_adapt, "fixed": by_solve_at, "peer": peer}
        tasks = {
            (side, k): functools.partial(run, part, k)
            for side, run in sides.items()
            for k in degrees
        }
        times = best_times(tasks | {"solve": part.solve}, repeats)
        (ours, k), (fixed, _), (theirs, their_k) = (
            min((times[side, k], k) for k in degrees) for side in sides
        )
        seconds = [f"{each:.2g}" for each in (ours, times["solve"], fixed, theirs)]
        row(name, seconds[0], k, *seconds[1:], their_k, f"{theirs / ours:.2g}")


def sweep():
    header("k", "Solve, ms", "With an enclosure, ms", "Ratio")
    part = conductors.corner(2, 0.0, n=8)
    conductivity = fem.Constant(part.mesh, default_scalar_type(10))
    part = part._replace(diffusion={1: conductivity, 2: 1.0})
    for degree in (1, 2, 3):
        tags = {"cell_tags": part.cell_tags, "facet_tags": part.facet_tags}
        problem = part.problem(part.mesh, degree, **tags)

        def solve(problem=problem):
            conductivity.value += 0.1
            problem.solve()

        def enclose(problem=problem):
            solve(problem)
            problem.enclose(inflow=part.tag)

        alone, both = best_times({"solve": solve, "enclose": enclose}, 30).values()
        row(degree, f"{1e3 * alone:.1f}", f"{1e3 * both:.1f}", f"{both / alone:.1f}")


def probe_large(max_cells):
    """The cube at k = 1, adapted until the next mesh would have too many cells."""
    part = conductors.corner(3, 0.0)
    began = time.perf_counter()
    for step in part.adapt(1, fraction=0.8, max_cells=max_cells):
        index, cells, found = step.index, step.num_cells, step.estimate.half_width
        del step
    peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    seconds = time.perf_counter() - began
    return f"{index + 1} | {cells:,} | {found:.1e} | {seconds:.0f} | {peak:.1f}"


def large():
    header("Ranks", "Steps", "Cells", "Half width", "Seconds", "GB")
    for ranks in (1, 2):
        row(ranks, in_process(__spec__.name, "large", 2_000_000, ranks=ranks))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        answer_probe(globals())
    else:
        compare()
        sweep()
        large()
