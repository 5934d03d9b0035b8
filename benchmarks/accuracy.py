"""The L² error of every way to get a continuous flux, relative to the raw flux's.

Each entry is the geometric mean over four solutions that had no part in choosing a method's
constants. With the argument `simplices` or `bricks`, only those cells are measured.
"""

import sys
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import rtrecover
from cases import exact, generated, grids
from rtrecover.bridge.topology import reference_of

from .peers import Projection, nodal_average
from .timing import header, row

SQUEEZE = 1000


def pole(x, math=ufl):
    """The potential of a charge just outside a corner."""
    return sum((x[i] - (1.3, -0.25, 0.4)[i]) ** 2 for i in range(len(x))) ** -0.5


def rings(x, math=ufl):
    """Rings that get narrower outwards."""
    return math.sin(5 * sum((x[i] - (0.3, 0.8, 0.55)[i]) ** 2 for i in range(len(x))))


def ridge(x, math=ufl):
    """Runge's function, across a slanted plane."""
    return 1 / (1 + (sum((1.5, 3.0, -1.0)[i] * x[i] for i in range(len(x))) - 2) ** 2)


def layer(x, math=ufl):
    """A mild boundary layer, whose height varies along its wall."""
    return math.exp(5 * (x[1] - 1)) * math.cos(2 * x[0] + 1 + (x[2] if len(x) == 3 else 0))


# These were written after the constants of fit/methods.py were fixed. Never tune on them: that is
# what the solutions of cases/exact.py are for. Each takes its functions from `math`, which is UFL
# or a peer's module.
SOLUTIONS = [pole, rings, ridge, layer]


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


def bricks():
    """The same for quadrilaterals and hexahedra."""

    def grid(n, dim=2, shift=0.0):
        return grids.distribute(*grids.bricks(n, dim=dim, shift=shift))

    yield "8² squares", grid(8), 1
    yield "perturbed 8²", grid(8, shift=0.2), 1
    yield "perturbed 40²", grid(40, shift=0.2), 1
    yield "gmsh quadrilaterals", generated.unit_bricks(0.05), 1
    yield "stretched, perturbed", squeezed(grid(32, shift=0.2)), SQUEEZE
    yield "8³ cubes", grid(8, 3), 1
    yield "perturbed 8³", grid(8, 3, 0.2), 1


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
    """Print a table; return errors[case, solution, method], and each case's degree."""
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
    degrees = []
    for name, msh, squeeze in cases:
        highest = 6 - msh.topology.dim if reference_of(msh).is_simplex else 5 - msh.topology.dim
        for degree in range(1, highest + 1):
            errors = np.array([relative_errors(msh, degree, u, squeeze) for u in SOLUTIONS])
            worst = errors[:, 3].max(), (errors[:, 3] / errors[:, 2]).max()
            row(name, degree, *(f"{value:.2f}" for value in (*geometric_mean(errors, 0), *worst)))
            table.append(errors)
            degrees.append(degree)
    return np.array(table), np.array(degrees)


def summarise(table, degrees):
    gain = table[..., 2] / table[..., 3]
    print(
        f"\nAt worst {table[..., 3].max():.2f} of the raw error and {1 / gain.min():.2f} of "
        f"bank-li's. In the geometric mean, {geometric_mean(table[..., 3]):.2f} of the raw error, "
        f"and {geometric_mean(gain):.2f} times more accurate than bank-li."
    )
    for degree in np.unique(degrees):
        print(f"For k = {degree}, it is {geometric_mean(gain[degrees == degree]):.2f} times.")


def on_simplices():
    table, degrees = tabulate(meshes())
    summarise(table, degrees)
    print("\nSlivers across which the solution barely varies, and coarse tetrahedra:")
    slivers = squeezed(grids.distribute(*grids.perturbed(32)))
    cubes = mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4)
    hard, _ = tabulate([("slivers", slivers, 1), ("4³ cubes", cubes, 1)])
    worst = np.vstack([table, hard])[..., 4:].max(axis=(0, 1))
    print(f"\nAt worst {worst[0]:.3f} of the raw error if conservative, {worst[1]:.3f} if local.")


def on_bricks():
    warnings.filterwarnings("ignore", "The hexahedra are twisted")
    summarise(*tabulate(bricks()))


if __name__ == "__main__":
    parts = {"simplices": on_simplices, "bricks": on_bricks}
    for name in sys.argv[1:] or parts:
        parts[name]()
