"""Time the recovery beside its peers, on one core. Times are microseconds per cell."""

import argparse

import rtrecover
from cases.exact import cell_count

from .peers import NGSolveSet, Projection
from .timing import best_times, grid, header, row, smooth_flux


def compare(kind, n, dim, degrees):
    msh = grid(kind, n, dim)
    for degree in degrees:
        times = measure(msh, degree)
        peer = min(times["projection"], times["ngsolve"])
        ratios = {"bank-li": peer, "enriched": peer, "prepared": times["kept"]}
        cells = [
            f"{1e6 * time / cell_count(msh):.3g}"
            + (f" ({ratios[name] / time:.1f}×)" if name in ratios else "")
            for name, time in times.items()
        ]
        row(kind, f"{cell_count(msh):,}", degree, *cells)


def measure(msh, degree):
    flux = smooth_flux(msh, degree)
    projection, recovery = Projection(flux), rtrecover.Recovery(flux.function_space)
    out = recovery(flux)
    # `recover` keeps nothing about a space between calls, so every call is one on a new space.
    return best_times(
        {
            "projection": projection.from_scratch,
            "ngsolve": NGSolveSet(msh, degree),
            "bank-li": lambda: rtrecover.recover(flux, "bank-li"),
            "enriched": lambda: rtrecover.recover(flux),
            "kept": projection.with_matrix_kept,
            "prepared": lambda: recovery(flux, out),
        },
        repeats=10 if degree == 1 else 3,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sizes", type=int, nargs="+", default=[200, 400], help="n, for 2 n² cells"
    )
    sizes = parser.parse_args().sizes
    names = (
        "Projection",
        "NGSolve",
        "`bank-li`",
        "`enriched`",
        "Projection, matrix kept",
        "`Recovery`",
    )
    header("Triangles", "Cells", "k", *names)
    for n in sizes:
        for kind in ("structured", "unstructured"):
            compare(kind, n, 2, (1, 2, 3))
    header("Tetrahedra", "Cells", "k", *names)
    for kind in ("structured", "unstructured"):
        compare(kind, 24, 3, (1, 2))
