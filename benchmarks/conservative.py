"""The conservative flux and the bound: on SPE10, at singularities, and what they cost.

Arguments name the parts to run; by default all do.
"""

import itertools
import sys
import time
import warnings

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

import rtrecover
from cases import exact, grids, media, pictures, singular

from . import peers
from .timing import best_times, grid, header, row


def spe10():
    """Errors over the raw one, on the first 60 × 60 blocks, against the solution of degree 6."""
    header("Cells", "Layer", "k", "With the problem", "Without", "Lower bound", "Upper bound")
    for kind, layer in itertools.product(("triangle", "quadrilateral"), (1, 36, 85)):
        if (blocks := media.spe10(layer)) is None:
            return print("Set RTRECOVER_SPE10 to the folder of SPE10's layers.")
        msh, values, tags = media.reservoir(blocks[:, :60], cell_type=CellType[kind])
        K = fem.Function(fem.functionspace(msh, ("DG", 0)))
        K.x.array[: len(values)] = values
        reference, _ = media.driven(msh, K, tags, 6).solve()
        for degree in (1, 2):
            problem = media.driven(msh, K, tags, degree)
            flux, bound = problem.solve()[0], problem.error_bound()
            fluxes = flux, problem.recover_conservative(), rtrecover.recover_conservative(flux, K)
            raw, *errors = (exact.norm((each - reference) / ufl.sqrt(K), 12) for each in fluxes)
            row(
                kind,
                layer,
                degree,
                *(f"{each / raw:.2f}" for each in (*errors, bound.lower, bound.total)),
            )


def sharpness():
    header("Problem", "k", "Cells", "Error", "Lower / error", "Upper / error")

    def report(name, problem, error, flux):
        bound, cells = problem.error_bound(), exact.cell_count(flux.function_space.mesh)
        ratios = (f"{each / error:.3f}" for each in (bound.lower, bound.total))
        row(name, flux.ufl_element().degree, f"{cells:,}", f"{error:.3g}", *ratios)

    for degree in (1, 2):
        smooth = {"square": grid("structured", 24), "perturbed square": grid("unstructured", 24)}
        smooth["cube"] = grid("structured", 24 // degree, 3)
        for name, msh in smooth.items():
            problem, p, _ = exact.manufacture(msh, degree)
            flux, _ = problem.solve()
            report(name, problem, exact.norm(p - flux, 10), flux)

    for degree in (1, 2):
        steps = rtrecover.adapt(
            lambda msh, degree=degree: singular.kellogg(msh, degree),
            singular.checkerboard(),
            max_cells=7000,
        )
        for step in steps:
            if step.index == 0 or step.stop:
                error = singular.energy_error(step.flux, *singular.kellogg_data(step.mesh))
                report("Kellogg", step.solution, error, step.flux)

    def corner(msh, degree):
        return rtrecover.MixedProblem(msh, degree, 1.0)

    for degree in (1, 2):
        steps = rtrecover.adapt(
            lambda msh, degree=degree: corner(msh, degree), singular.fichera(2), max_cells=15_000
        )
        for step in steps:
            if step.index == 0 or step.stop:
                # The solution of degree k + 2 stands in. Its own error is at least its lower bound.
                finer = corner(step.mesh, degree + 2)
                distance = exact.norm(finer.solve()[0] - step.flux, 2 * degree + 4)
                report(
                    "Fichera",
                    step.solution,
                    np.hypot(distance, finer.error_bound().lower),
                    step.flux,
                )


def bricks():
    """A smooth solution on quadrilaterals and hexahedra. Ratios are to the raw flux's error."""
    header(
        "Cells",
        "Moved",
        "k",
        "Error",
        "Lower",
        "Upper",
        "Conservative",
        "Without",
        "Scalar's error",
    )
    warnings.filterwarnings("ignore", "The hexahedra are twisted")
    sizes = [(2, 40, 1), (2, 40, 2), (2, 40, 3), (3, 8, 1), (3, 16, 1), (3, 8, 2)]
    for shift, (dim, n, degree) in itertools.product((0, 0.2), sizes):
        msh = grids.distribute(*grids.bricks(n, dim=dim, shift=shift))
        problem, p, u = exact.manufacture(msh, degree)
        flux, bound = problem.solve()[0], problem.error_bound()
        fluxes = flux, problem.recover_conservative(), rtrecover.recover_conservative(flux)
        raw, *errors = (exact.norm(p - each, 10) for each in fluxes)
        ratios = (f"{each / raw:.3f}" for each in (bound.lower, bound.total, *errors))
        scalar = exact.norm(u - problem.recover_scalar(), 10)
        row(f"{n}{'²³'[dim - 2]}", shift, degree, f"{raw:.3g}", *ratios, f"{scalar:.2g}")


def costs():
    """Seconds on one core, each on top of the solve."""
    header("Cells", "k", "Solve", "Conservative", "Bound", "Without the problem, µs a cell")
    for n, degree in ((224, 1), (224, 2), (224, 3), (708, 1)):
        best = np.full(4, np.inf)
        for size in (4, n, n, n):
            msh, times = grid("structured", size), [time.perf_counter()]
            x = ufl.SpatialCoordinate(msh)
            problem = rtrecover.MixedProblem(msh, degree, ufl.sin(5 * x[0]) * x[1])
            flux, _ = problem.solve()
            for task in (
                problem.recover_conservative,
                problem.error_bound,
                lambda flux=flux: rtrecover.recover_conservative(flux),
            ):
                times.append(time.perf_counter())
                task()
            if size == n:
                best = np.minimum(best, np.diff([*times, time.perf_counter()]))
        shares = (f"{each:.2f} ({each / best[0]:.1f}×)" for each in best[1:3])
        row(
            f"{2 * n * n:,}",
            degree,
            f"{best[0]:.2f}",
            *shares,
            f"{1e6 * best[3] / (2 * n * n):.1f}",
        )


def multigrid():
    """In 3D by the iterative route, as multiples of the solve's time."""
    header("Cells", "k", "Solve, s", "Conservative", "Bound")
    for kind, n, degree in (
        ("structured", 24, 1),
        ("structured", 14, 2),
        ("bricks", 40, 1),
        ("bricks", 18, 2),
    ):
        best = np.full(3, np.inf)
        for _ in range(4):
            msh = grid(kind, n, 3)
            x, times = ufl.SpatialCoordinate(msh), [time.perf_counter()]
            problem = rtrecover.MixedProblem(
                msh, degree, ufl.sin(5 * x[0]) * x[1], solver="iterative"
            )
            for task in (problem.solve, problem.recover_conservative, problem.error_bound):
                task()
                times.append(time.perf_counter())
            best = np.minimum(best, np.diff(times))
        cells = f"{exact.cell_count(msh):,} {msh.topology.cell_name()}"
        row(cells, degree, f"{best[0]:.2f}", *(f"{each / best[0]:.1f}" for each in best[1:]))


def alternatives():
    """Error against time for the paper's Problem 1 on perturbed meshes."""
    figure, axes = pictures.panels(2, width=4.6)
    for degree, panel in zip((1, 2), axes, strict=True):
        curves = {}
        for n in (6, 24, 48, 96, 192):
            msh = grids.distribute(*grids.perturbed(n))
            u = exact.paper(ufl.SpatialCoordinate(msh))
            p, f = ufl.grad(u), -ufl.div(ufl.grad(u))

            def problem(k, msh=msh, f=f, u=u):
                return rtrecover.MixedProblem(msh, k, f, dirichlet=u)

            k, data = degree, {"msh": msh, "source": f, "dirichlet": u}
            tasks = {
                f"RT{k}, on finer meshes": lambda k=k: problem(k).solve()[0],
                f"RT{k}, conservative recovery": lambda k=k: problem(k).recover_conservative(),
                f"RT{k + 1}": lambda k=k: problem(k + 1).solve()[0],
                f"BDM{k}, plain DOLFINx": lambda k=k, d=data: peers.plain_mixed(
                    degree=k, family="BDM", **d
                ),
                f"Lagrange {k + 1}, plain DOLFINx": lambda k=k, d=data: peers.plain_lagrange(
                    degree=k + 1, **d
                ),
            }
            errors = {name: exact.norm(task() - p, 2 * k + 4) for name, task in tasks.items()}
            for name, seconds in best_times(tasks, 2).items() if n > 6 else ():
                curves.setdefault(name, []).append((seconds, errors[name]))
        header(f"k = {degree}, {2 * n * n:,} cells", "Seconds", "Error")
        for name, points in curves.items():
            panel.loglog(*np.transpose(points), marker="o", markersize=3, label=name)
            row(name, f"{points[-1][0]:.2f}", f"{points[-1][1]:.1e}")
        panel.set(xlabel="seconds", ylabel="L² error of the flux", title=f"k = {degree}")
        panel.grid(alpha=0.3)
        pictures.legend_below(panel)
    pictures.save(figure, "alternatives.png")


if __name__ == "__main__":
    for part in (spe10, sharpness, bricks, costs, multigrid, alternatives):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
