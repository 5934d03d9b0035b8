"""The L² error of every way to get a continuous flux, relative to the raw flux's.

Each entry is the geometric mean over four solutions; `front` was never used for tuning.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import rtrecover
from cases import exact, generated, grids

from .peers import Projection, nodal_average
from .timing import header, row

SOLUTIONS = [exact.paper, exact.bump, exact.wave, exact.front]
SQUEEZE = 1000


def squeezed(msh):
    msh.geometry.x[:, 1] /= SQUEEZE
    return msh


def meshes():
    """Each mesh's name, the mesh, and the factor by which the solution is squeezed with it."""
    yield "coarse", grids.distribute(*grids.square86()), 1
    yield "refined 3 times", grids.distribute(*grids.regular(3)), 1
    yield "bisected 4 times", grids.distribute(*grids.bisected(4)), 1
    yield "perturbed 64²", grids.distribute(*grids.perturbed(64)), 1
    yield "perturbed 160²", grids.distribute(*grids.perturbed(160)), 1
    yield "gmsh", generated.unit_box(0.025), 1
    yield "stretched grid", squeezed(mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)), SQUEEZE
    yield "stretched, perturbed", squeezed(grids.distribute(*grids.perturbed(32))), SQUEEZE


def relative_errors(msh, degree, solution, squeeze):
    def scaled(x):
        return solution(ufl.as_vector([x[0], squeeze * x[1], *list(x)[2:]]))

    problem, p, _ = exact.manufacture(msh, degree, scaled)
    flux, _ = problem.solve()
    results = [nodal_average(flux), Projection(flux).from_scratch()]
    results += [rtrecover.recover(flux, method) for method in ("bank-li", "enriched")]
    results += [problem.recover_conservative(), rtrecover.recover_conservative(flux)]
    return np.array([exact.norm(p - each) for each in results]) / exact.norm(p - flux)


def geometric_mean(values, axis=None):
    return np.exp(np.log(values).mean(axis=axis))


def tabulate(cases):
    """Print a table; return errors[case, solution, method]."""
    header(
        "Mesh",
        "k",
        "Average",
        "Projection",
        "`bank-li`",
        "`enriched`",
        "Conservative",
        "The same, local",
        "Worst / raw",
        "Worst / `bank-li`",
    )
    table = []
    for name, msh, squeeze in cases:
        for degree in range(1, 7 - msh.topology.dim):
            errors = np.array([relative_errors(msh, degree, u, squeeze) for u in SOLUTIONS])
            worst = errors[:, 3].max(), (errors[:, 3] / errors[:, 2]).max()
            row(name, degree, *(f"{value:.2f}" for value in (*geometric_mean(errors, 0), *worst)))
            table.append(errors)
    return np.array(table)


if __name__ == "__main__":
    table = tabulate(meshes())
    for name, errors in (("all solutions", table), ("`front` alone", table[:, -1:])):
        gain = errors[..., 2] / errors[..., 3]
        print(
            f"\nOver {name}: at worst {errors[..., 3].max():.2f} of the raw error and "
            f"{1 / gain.min():.2f} of bank-li's; {geometric_mean(gain):.2f} times more accurate "
            "than bank-li in the geometric mean."
        )
    print("\nSlivers across which the solution barely varies, and coarse tetrahedra:")
    hard = tabulate([("slivers", squeezed(grids.distribute(*grids.perturbed(32))), 1)])
    hard = np.vstack(
        [hard, tabulate([("4³ cubes", mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4), 1)])]
    )
    worst = np.vstack([table, hard])[..., 4:].max(axis=(0, 1))
    print(f"\nAt worst {worst[0]:.3f} of the raw error if conservative, {worst[1]:.3f} if local.")
