"""Time the recovery beside its peers, on one core. Times are microseconds per cell."""

import sys
from unittest import mock

import numpy as np
from dolfinx import fem

import rtrecover
from cases.exact import cell_count
from rtrecover.fit.kernels.fit import workspace
from rtrecover.jit.lanes import LANES

from .peers import NGSolveSet, Projection
from .timing import best_times, grid, header, row, smooth_flux

# For each kind of cell: two kinds of grid, its size and dimension, and the degrees.
CELLS = {
    "triangles": (["structured", "unstructured"], 200, 2, [1, 2, 3]),
    "quadrilaterals": (["bricks", "perturbed bricks"], 200, 2, [1, 2]),
    "tetrahedra": (["structured", "unstructured"], 24, 3, [1, 2]),
    "hexahedra": (["bricks", "perturbed bricks"], 24, 3, [1, 2]),
}


def time_flux(msh, degree):
    """The default's time; then the speed-ups of both methods, and of a stored recovery."""
    flux = smooth_flux(msh, degree)
    projection, recovery = Projection(flux), rtrecover.Recovery(flux.function_space)
    out = recovery(flux)
    # `recover` keeps nothing about a space between calls, so every call is one on a new space.
    tasks = {
        "projection": projection.from_scratch,
        "ngsolve": NGSolveSet(msh, degree),
        "enriched": lambda: rtrecover.recover(flux),
        "bank-li": lambda: rtrecover.recover(flux, "bank-li"),
        "kept": projection.with_matrix_kept,
        "stored": lambda: recovery(flux, out),
    }
    times = best_times(tasks, repeats=8 if degree == 1 else 3)
    peer, ours = min(times["projection"], times["ngsolve"]), times["enriched"]
    speed_ups = peer / ours, peer / times["bank-li"], times["kept"] / times["stored"]
    return 1e6 * ours / cell_count(msh), *speed_ups


def normal_equations(batch, scheme):
    """The floating-point operations that form and factorise them, for one patch."""
    dim, monomials = len(scheme.ansatz.axes), len(scheme.ansatz.offsets)
    for_a_pair = 0
    for picked, table in zip(batch.entities, scheme.rows, strict=True):
        entities, (directions, moments, _) = picked.numbers.shape[1], table.from_dofs.shape
        if not scheme.is_affine:
            for_a_pair += entities * directions * moments * dim**2
        else:
            groups = entities * (1 if table.same_tests else directions)
            for_a_pair += groups * (moments + dim * (dim + 1) // 2)
    return for_a_pair * monomials * (monomials + 1) + (dim * monomials) ** 3 / 3


def shares_of_limits(msh, degree):
    """The time that the machine needs at least for the fit's arithmetic, and for its traffic.

    Both are shares of the time taken. The limits are those of a large matrix product and a copy.
    """
    operations = traffic = 0

    def counting(batch, scheme):
        nonlocal operations, traffic
        work = workspace(batch, scheme)
        operations += len(batch.origins) * LANES * normal_equations(batch, scheme)
        traffic += len(batch.origins) * sum(x.nbytes for x, _, _ in work.entities)
        traffic += sum(each.numbers.nbytes + each.weights.nbytes for each in batch.entities)
        return work

    flux, square, long = smooth_flux(msh, degree), np.ones((1000, 1000)), np.ones((2, 2**24))
    with mock.patch("rtrecover.fit.fitter.workspace", counting):
        _ = rtrecover.recover(flux)
    tasks = {
        "ours": lambda: rtrecover.recover(flux),
        "product": lambda: square @ square,
        "copy": lambda: np.copyto(*long),
    }
    ours, product, copy = best_times(tasks, 2).values()
    return operations / 2e9 * product / ours, traffic / long[0].nbytes * copy / ours


def time_gradient(msh, degree):
    """The speed-ups of `recover_gradient` over the projection, and over NGSolve."""
    u = fem.Function(fem.functionspace(msh, ("Lagrange", degree)))
    u.interpolate(lambda x: np.sin(5 * x[0] + 3 * x[1]))
    # As the projection does, an earlier result keeps its space.
    results = [rtrecover.recover_gradient(u)]
    tasks = {
        "projection": Projection(u).from_scratch,
        "ngsolve": NGSolveSet(msh, degree, of_gradient=True),
        "ours": lambda: results.append(rtrecover.recover_gradient(u)),
    }
    times = best_times(tasks, repeats=8 if degree == 1 else 3)
    return times["projection"] / times["ours"], times["ngsolve"] / times["ours"]


if __name__ == "__main__":
    flux_columns = "µs a cell", "`enriched`", "`bank-li`", "`Recovery`"
    gradient_columns = "Gradient, over projection", "Over NGSolve"
    header("Cells", "Grid", "k", *flux_columns, *gradient_columns, "Arithmetic", "Traffic")
    for name in sys.argv[1:] or CELLS:
        kinds, n, dim, degrees = CELLS[name]
        for kind in kinds:
            msh = grid(kind, n, dim)
            for degree in degrees:
                figures = *time_flux(msh, degree), *time_gradient(msh, degree)
                limits = (f"{each:.0%}" for each in shares_of_limits(msh, degree))
                cells = f"{cell_count(msh):,} {name}"
                row(cells, kind, degree, *(f"{each:.1f}" for each in figures), *limits)
