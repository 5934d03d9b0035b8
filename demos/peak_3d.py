"""Adapt tetrahedra to a sharp peak. Run it on several ranks: mpiexec -n 3 python demos/peak_3d.py.

−Δu = f on the unit cube,    u = exp(−40 |x − (0.3, 0.4, 0.5)|²).
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import rtrecover
from cases import pictures
from cases.exact import norm


def exact_scalar(msh):
    offset = ufl.SpatialCoordinate(msh) - ufl.as_vector([0.3, 0.4, 0.5])
    return ufl.exp(-40 * ufl.dot(offset, offset))


def solve(msh):
    u = exact_scalar(msh)
    return rtrecover.MixedProblem(msh, 1, source=-ufl.div(ufl.grad(u)), dirichlet=u).solve()


def main(max_cells=80_000):
    comm, rows = MPI.COMM_WORLD, []
    for step in rtrecover.adapt(
        solve, mesh.create_unit_cube(comm, 6, 6, 6), fraction=0.5, max_cells=max_cells
    ):
        p = ufl.grad(exact_scalar(step.mesh))
        raw, recovered = (norm(p - each, 6) for each in (step.flux, step.estimate.recovered))
        rows.append((step.num_cells, raw, recovered, step.estimate.total))
        shares = comm.allgather(step.mesh.topology.index_map(3).size_local)
        pictures.say(
            f"{step.num_cells:6} cells {shares}: error {raw:.3e}, recovered {recovered:.3e}, "
            f"effectivity {step.estimate.total / raw:.3f}"
        )
    cells, *columns = np.transpose(rows)
    curves = dict(zip(["raw", "recovered", "estimate"], columns, strict=True))
    figure, axes = pictures.panels(1, width=5)
    pictures.draw_curves(axes, cells, curves, "L² error of the flux")
    pictures.save(figure, "peak_3d.png")
    pictures.write_for_paraview("peak_3d.bp", step.estimate.recovered)
    return curves


if __name__ == "__main__":
    main()
