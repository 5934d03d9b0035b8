"""Enclosures on true shapes, from coarse straight meshes of gmsh; and the choice of the degree."""

import sys
import time
import warnings

from mpi4py import MPI

from cases import shapes
from rtrecover.bridge.shapes import deviation_of

comm = MPI.COMM_WORLD

# The builder, gmsh's cell size, k, the relative half width to reach, and the most cells for it.
RUNS = {
    "pipe": (shapes.pipe, 0.04, 3, 1e-8, 3_000),
    "cable": (shapes.cable, 0.25, 3, 1e-8, 3_000),
    "Perrins": (shapes.perrins, 0.25, 3, 1e-8, 3_000),
    "shell": (shapes.shell, 0.4, 2, 1e-4, 20_000),
}
OTHER_DEGREES = {"cable": (4,)}


def say(line):
    if comm.rank == 0:
        print(line, flush=True)


def run(name, degree=None):
    """Adapt a problem to its tolerance, and print its row. Each step must hold the exact value."""
    build, size, k, rtol, max_cells = RUNS[name]
    began = time.process_time()
    case = build(size=size, degree=degree)
    cells = []
    for step in case.adapt(k, rtol, max_cells):
        found = step.estimate
        assert found.lower <= case.exact <= found.upper, (name, step.index, found, case.exact)
        cells.append(step.num_cells)
    strain = comm.allreduce(deviation_of(step.mesh).strain.max(initial=0), op=MPI.MAX)
    width = (found.upper - found.lower) / (2 * case.exact)
    say(
        f"| {name} | {k} | {degree or 'default'} | {cells[0]:,} → {cells[-1]:,} | {len(cells)} "
        f"| {step.stop} | {width:.1e} | {abs(found.value / case.exact - 1):.1e} | {strain:.0e} "
        f"| {time.process_time() - began:.1f} |"
    )


def main(names):
    # The shell's first mesh is too coarse for a finite enclosure, which refinement cures.
    warnings.filterwarnings("ignore", "The enclosure is infinite: the mesh is too far")
    say("| Problem | k | Degree | Cells | Steps | Stop | Half width | Error | Strain | CPU, s |")
    say(10 * "| --- " + "|")
    for name in names:
        for degree in (None, *OTHER_DEGREES.get(name, ())):
            run(name, degree)


if __name__ == "__main__":
    main(sys.argv[1:] or RUNS)
