"""Enclosures: how fast adapting for a goal narrows them, and what they cost."""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import rtrecover
from cases.singular import L_SHAPE_MEAN, adapt_l_shape

from .timing import header, row


def half_width(enclosure):
    return (enclosure.upper - enclosure.lower) / 2


def l_shape():
    header("k", "Cells", "Half width", "Steered by the bound", "Error of `value`", "Raw error")
    for degree, tolerance in ((1, 1e-6), (2, 1e-8)):
        *_, last = adapt_l_shape(degree, tolerance=tolerance)
        steps = adapt_l_shape(degree, by_goal=False, max_steps=200)
        plain = next(step for step in steps if step.num_cells >= last.num_cells)
        widths = half_width(last.estimate), half_width(plain.solution.enclose(mean=1))
        errors = last.estimate.value - L_SHAPE_MEAN, raw_mean(last) - L_SHAPE_MEAN
        row(degree, f"{last.num_cells:,}", *(f"{abs(each):.1e}" for each in (*widths, *errors)))


def raw_mean(step):
    dx = ufl.Measure("dx", step.mesh, subdomain_data=step.cell_tags)
    integral = fem.assemble_scalar(fem.form(step.solution.solve()[1] * dx(1)))
    return 16 * step.mesh.comm.allreduce(integral)


def seconds(task):
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def costs(msh, degree, source):
    """The conservative flux and the bound together; a first enclosure; and a further one."""
    problem = rtrecover.MixedProblem(msh, degree, source=source, dirichlet=0.0)
    problem.solve()
    both = seconds(problem.recover_conservative) + seconds(problem.error_bound)
    return both, *(seconds(lambda w=w: problem.enclose(weight=w)) for w in (1.0, 2.0))


def cost():
    header("Cells", "k", "Source", "Flux and bound, s", "First enclosure", "A further one")
    world, hexahedron = MPI.COMM_WORLD, mesh.CellType.hexahedron
    for name, msh, degree in [
        ("100,352 triangles", mesh.create_unit_square(world, 224, 224), 1),
        ("25,088 triangles", mesh.create_unit_square(world, 112, 112), 2),
        ("24,576 tetrahedra", mesh.create_unit_cube(world, 16, 16, 16), 1),
        ("13,824 hexahedra", mesh.create_unit_cube(world, 24, 24, 24, hexahedron), 1),
    ]:
        x = ufl.SpatialCoordinate(msh)
        for kind, source in {"constant": 1.0, "formula": ufl.sin(5 * x[0]) * x[1]}.items():
            both, first, further = np.min([costs(msh, degree, source) for _ in range(2)], axis=0)
            row(
                name,
                degree,
                kind,
                *(f"{each:.2f}" for each in (both, first / both, further / both)),
            )


if __name__ == "__main__":
    l_shape()
    cost()
