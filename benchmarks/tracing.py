"""Ten thousand particles cross a layer of SPE10, seeded so that each carries the same flow."""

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


if __name__ == "__main__":
    header("Layer", "Cells", "Raw flux", "Mean time · Q / pores", "Conservative", "The same")
    for layer in (1, 85):
        blocks = media.spe10(layer)
        blocks = media.log_normal((60, 220), 1e6, layer) if blocks is None else blocks
        for cell in ("triangle", "quadrilateral"):
            raw, conservative = measure(blocks, cell)
            row(layer, cell, *raw, *conservative)
