"""Time the recovery beside its peers, on one core. Times are microseconds per cell."""

import sys

import numpy as np
from dolfinx import fem

import rtrecover
from cases.exact import cell_count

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
    header("Cells", "Grid", "k", *flux_columns, "Gradient, over projection", "Over NGSolve")
    for name in sys.argv[1:] or CELLS:
        kinds, n, dim, degrees = CELLS[name]
        for kind in kinds:
            msh = grid(kind, n, dim)
            for degree in degrees:
                figures = *time_flux(msh, degree), *time_gradient(msh, degree)
                row(f"{cell_count(msh):,} {name}", kind, degree, *(f"{x:.1f}" for x in figures))
