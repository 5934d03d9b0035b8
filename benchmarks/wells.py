"""Wells on coarse grids: the widths of the heads in their bores, and what many of them cost."""

import time
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import rtrecover
from cases import aquifers

from .timing import grid, header, row

WORLD = MPI.COMM_WORLD
# A series gives these heads for the well in the square of `in_the_plane`.
_AT_THE_POINT = 0.10475109
_IN_THE_BORE = 1.5126106


def timed(task):
    """What a task returns, and its CPU seconds."""
    start = time.process_time()
    return task(), time.process_time() - start


def against(enclosure, exact):
    """An enclosure's half width and its error, in relative terms."""
    half = (enclosure.upper - enclosure.lower) / 2
    error = "" if exact is None else f"{abs(enclosure.value / exact - 1):.0e}"
    return f"{half / abs(enclosure.value):.1e}", error


def in_the_plane():
    header("20 × 20 cells", "k", "At a point: half width", "Error", "In the bore", "Error")
    for kind in (mesh.CellType.triangle, mesh.CellType.quadrilateral):
        msh = mesh.create_rectangle(WORLD, np.array([[0, 0], [2000, 2000]]), [20, 20], kind)
        for degree in (1, 2):
            problem = rtrecover.MixedProblem(msh, degree, wells=[((812, 1031), 1, 0.1)])
            point = against(problem.enclose(point=(1270, 660)), _AT_THE_POINT)
            row(f"{kind.name}s", degree, *point, *against(problem.enclose(well=0), _IN_THE_BORE))


def head_in_bore(problem):
    return problem.enclose(well=0)


def screens():
    header("Screen", "Cells", "Half width", "Error", "Adapted: cells", "Half width", "Error", "s")
    for name, case, is_adapted in [
        ("Through 4 layers of 250 m bricks, k = 1", aquifers.layered(degree=1), False),
        ("The same, k = 2", aquifers.layered(), False),
        ("On the edge of graded bricks, k = 1", aquifers.graded(), False),
        ("Partial, k = 2", aquifers.partial(), False),
        ("Slanted, under a tensor, k = 2", aquifers.slanted(), False),
        ("Slanted through 2 layers, k = 2", aquifers.slanted_through_layers(), True),
    ]:
        first, seconds = timed(lambda case=case: case.problem(case.mesh).enclose(well=0))
        later = ["", "", ""]
        if is_adapted:
            steps = rtrecover.adapt(case.problem, case.mesh, goal=head_in_bore, rtol=0.01)
            (*_, last), seconds = timed(lambda steps=steps: list(steps))
            later = [f"{last.num_cells:,}", *against(last.estimate, case.head)]
        count = case.mesh.topology.index_map(3).size_global
        row(name, f"{count:,}", *against(first, case.head), *later, f"{seconds:.1f}")


def stages(msh, degree, count):
    """The CPU seconds of the constructor, a solve, an enclosure, and one for a new rate."""
    rate = fem.Constant(msh, default_scalar_type(1))
    places = np.random.default_rng(0).uniform(0.05, 0.95, (count, 2))
    wells = [(place, rate, 1e-5) for place in places]
    x = ufl.SpatialCoordinate(msh)[0]  # For a weight like the source, the dual would cost nothing.
    problem, made = timed(lambda: rtrecover.MixedProblem(msh, degree, source=rate, wells=wells))
    seconds = [made, timed(problem.solve)[1], timed(lambda: problem.enclose(weight=x))[1]]
    rate.value = 2
    problem.solve()
    return [*seconds, timed(lambda: problem.enclose(weight=x))[1]]


def many_wells():
    header("k", "A solve, s", "1,000 wells add, in solves: constructor", "Enclosure", "New rate")
    msh = grid("structured", 70)
    for degree in (1, 2):
        runs = [[stages(msh, degree, count) for count in (0, 1000)] for _ in range(2)]
        without, with_wells = np.min(runs, axis=0)
        solve = without[0] + without[1]
        added = (with_wells - without)[[0, 2, 3]] / solve
        row(degree, f"{solve:.3f}", *(f"{each:.1f}" for each in added))


def balls():
    header("A ball under a full tensor, in six tetrahedra", "Bound, s")
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    K = axes * [1.0, 3.0, 10.0] @ axes.T
    msh = mesh.create_unit_cube(WORLD, 1, 1, 1)
    for name, centre in [("Inside", (0.3, 0.5, 0.5)), ("On the boundary", (0, 0.5, 0.37))]:

        def seconds(centre=centre):
            problem = rtrecover.MixedProblem(msh, 2, 1, K, reaction=1, wells=[(centre, 1, 1e-3)])
            problem.solve()
            return timed(problem.error_bound)[1]

        row(name, f"{min(seconds(), seconds()):.2f}")


def twisted_cells():
    header("A slanted screen in 64 hexahedra", "Radius", "Constructor and solve, s")
    warnings.filterwarnings("ignore", "The hexahedra are twisted")
    ends = (0.2, 0.3, 0.85), (0.7, 0.62, 0.2)
    for kind in ("bricks", "perturbed bricks"):
        msh = grid(kind, 4, 3)
        for radius in (0.01, 0.1):

            def solve(msh=msh, radius=radius):
                return rtrecover.MixedProblem(msh, 2, wells=[(ends, 1, radius)]).solve()

            row(kind, radius, f"{min(timed(solve)[1] for _ in range(3)):.2f}")


if __name__ == "__main__":
    in_the_plane()
    screens()
    many_wells()
    balls()
    twisted_cells()
