"""Particles cross a layer of SPE10, each with the same flow; and go to and from a thin well."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import rtrecover
from cases import media

from .timing import best_times, header, row

PARTICLES, POROSITY = 10_000, 0.2


def seeds_of_equal_flow(flux, width):
    """The seeds, and the flow that enters."""
    x = np.outer(np.arange(10 * PARTICLES) + 0.5, [width / (10 * PARTICLES), 0])
    passed = (-rtrecover.probe(flux, x)[:, 1]).clip(min=0).cumsum()
    chosen = passed.searchsorted(passed[-1] * (np.arange(PARTICLES) + 0.5) / PARTICLES)
    return x[chosen], passed[-1] * width / len(x)


def measure(blocks, cell):
    """For the raw and the conservative flux: the time taken, and the swept share of the pores."""
    model, extent = (
        media.reservoir(blocks, cell_type=mesh.CellType[cell]),
        media.BLOCK[:2] * blocks.shape,
    )
    problem = media.driven(*model, 1)
    for flux in (problem.solve()[0], problem.recover_conservative()):
        seeds, flow = seeds_of_equal_flow(flux, extent[0])
        tasks = {
            "solve": lambda: media.driven(*model, 1).solve(),
            "trace": lambda: rtrecover.trace(-flux, seeds, POROSITY),  # noqa: B023
        }
        times = best_times(tasks, repeats=4)
        swept = tasks["trace"]().times.mean() * flow / (POROSITY * extent.prod())
        yield (
            f"{times['trace']:.2f} s, {times['trace'] / times['solve']:.1f} solves",
            f"{swept:.3f}",
        )


def at_a_well(cell, degree):
    """The error of Thiem's circle, and of the flow that wells of three strengths capture."""
    box = [[0, 0], [2000, 2000]]
    msh = mesh.create_rectangle(MPI.COMM_WORLD, box, [40, 40], mesh.CellType[cell])
    centre = np.array([1012, 1031])

    def pumped(rate, inflow):
        def head(x):
            return rate / (2 * np.pi) * np.log(np.hypot(*(x[:2].T - centre).T)) - inflow * x[0]

        return rtrecover.MixedProblem(msh, degree, wells=[(centre, -rate, 0.2)], dirichlet=head)

    angles = np.radians(np.arange(0, 360, 10))
    bore = centre + 0.2 * np.column_stack([np.cos(angles), np.sin(angles)])
    ends = pumped(400, 0).trace(bore, 4, backward=True, max_time=3650).ends
    radii = np.linalg.norm(ends - centre, axis=1) / np.sqrt(400 * 3650 / (4 * np.pi))
    yield f"{abs(radii - 1).max():.2%}"
    for rate in (60, 5, 1e-3):
        problem = pumped(rate, 0.2)
        [inlet] = problem.trace(centre, backward=True, max_time=4000).ends
        spacing = rate / 0.2 / 1000
        seeds = inlet + np.outer(np.arange(-1100, 1100), [0, spacing])
        captured = seeds[problem.trace(seeds).wells == 0]
        # The stream function is the uniform flow's, less the rate times the share of the angle.
        angle = np.ptp(np.arctan2(captured[:, 1] - centre[1], centre[0] - captured[:, 0]))
        yield f"{len(captured) / 1000 + angle / (2 * np.pi) - 1:+.1%}"


if __name__ == "__main__":
    header("Layer", "Cells", "Raw flux", "Mean time · Q / pores", "Conservative", "The same")
    for layer in (1, 85):
        blocks = media.spe10(layer)
        blocks = media.log_normal((60, 220), 1e6, layer) if blocks is None else blocks
        for cell in ("triangle", "quadrilateral"):
            raw, conservative = measure(blocks, cell)
            row(layer, cell, *raw, *conservative)
    header("Cells", "k", "Thiem's circle", "Captured of 60", "Of 5", "Of 0.001")
    for cell in ("triangle", "quadrilateral"):
        for degree in (1, 2):
            row(cell, degree, *at_a_well(cell, degree))
