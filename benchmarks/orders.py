"""Orders of convergence on irregular meshes, on tetrahedra, on curved cells and on bricks.

Arguments choose among `irregular`, `tetrahedra`, `curved` and `bricks`.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

from cases import exact, generated, grids, pictures

from .timing import header, row

NAMES = ["raw", "bank-li", "enriched", "enriched, 2 corrections", "conservative", "scalar"]


def errors(msh, degree, solution, variable):
    problem, p, u = exact.manufacture(msh, degree, solution, variable)
    fluxes = [
        problem.solve()[0],
        problem.recover(method="bank-li"),
        problem.recover(),
        problem.recover(2),
        problem.recover_conservative(),
    ]
    differences = [*(p - flux for flux in fluxes), u - problem.recover_scalar()]
    return [exact.norm(difference, 2 * degree + 4) for difference in differences]


def study(name, meshes, degree, solution=exact.paper, variable=False):
    """Print the orders between successive meshes; return the errors by name."""
    cells, dim = [exact.cell_count(msh) for msh in meshes], meshes[0].topology.dim
    table = np.array([errors(msh, degree, solution, variable) for msh in meshes])
    orders = -dim * np.diff(np.log(table), axis=0) / np.diff(np.log(cells))[:, None]
    columns = [", ".join(f"{order:.2f}" for order in column) for column in orders.T]
    row(
        name,
        "variable" if variable else "Poisson",
        degree,
        *columns,
        *(f"{error / table[-1, 0]:.4f}" for error in table[-1, 3:5]),
    )
    return cells, dict(zip(NAMES, table.T, strict=True))


def start_table():
    header(
        "Meshes",
        "Equation",
        "k",
        "Raw",
        "`bank-li`",
        "`enriched`",
        "Corrected",
        "Conservative",
        "Scalar",
        "Corrected / raw",
        "Conservative / raw",
    )


def irregular():
    families = {
        "perturbed": [grids.distribute(*grids.perturbed(n)) for n in (48, 96, 192)],
        "bisected": [grids.distribute(*grids.bisected(level)) for level in (3, 4, 5)],
        "gmsh": [generated.unit_box(size, algorithm=5) for size in (0.024, 0.012, 0.006)],
    }
    start_table()
    figure, axes = pictures.panels(3, width=3.8)
    for name, meshes in families.items():
        for variable in (False, True):
            for degree, panel in zip((1, 2, 3), axes, strict=True):
                cells, curves = study(name, meshes, degree, variable=variable)
                if name == "bisected" and variable:
                    del curves["scalar"]
                    pictures.draw_curves(
                        panel, cells, curves, f"L² error under bisection, k = {degree}"
                    )
    pictures.save(figure, "irregular.png")


def tetrahedra():
    start_table()
    for degree, sizes in {1: (12, 24), 2: (8, 16), 3: (6, 11)}.items():
        study(
            "cubes",
            [mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n) for n in sizes],
            degree,
            exact.wave,
        )
        study("gmsh", [generated.unit_box(1 / n, dim=3) for n in sizes], degree, exact.wave)


def curved():
    def solution(x):
        return exact.front((x + ufl.as_vector([1, 1])) / 2)

    start_table()
    for shape in (1, 2, 3):
        discs = [generated.unit_ball(size, order=shape) for size in (0.08, 0.02)]
        for degree in (1, 2, 3):
            study(f"disc of order {shape}", discs, degree, solution)


def bricks():
    start_table()
    for name, shift in (("squares", 0.0), ("perturbed quadrilaterals", 0.2)):
        meshes = [grids.distribute(*grids.bricks(n, shift=shift)) for n in (24, 48, 96)]
        for degree in (1, 2, 3):
            study(name, meshes, degree)
    for degree, sizes in {1: (12, 24), 2: (6, 12)}.items():
        meshes = [grids.distribute(*grids.bricks(n, dim=3)) for n in sizes]
        study("hexahedra", meshes, degree, exact.wave)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (irregular, tetrahedra, curved, bricks)}
    for name in sys.argv[1:] or parts:
        parts[name]()
