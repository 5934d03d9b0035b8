"""What curved cells cost: a solve and an enclosure on a bent mesh, beside the straight one.

The meshes are rings and spherical shells of nearly regular cells. They have so many layers that
`curve` bends about a tenth of the cells, at its default degree.
"""

import sys
import time

import numpy as np

import rtrecover
from cases import shapes
from rtrecover.bridge.nodes import MapKind, map_kinds

from .timing import answer_probe, header, in_process, peak_growth, row

# The dimension, whether the cells are bricks, k, the cells along a quarter circle, and the layers.
CASES = {
    "triangles, k = 1": (2, False, 1, 1250, 10),
    "triangles, k = 2": (2, False, 2, 500, 10),
    "triangles, k = 3": (2, False, 3, 250, 10),
    "quadrilaterals, k = 2": (2, True, 2, 250, 20),
    "tetrahedra, k = 1": (3, False, 1, 10, 13),
    "tetrahedra, k = 2": (3, False, 2, 7, 13),
    "hexahedra, k = 1": (3, True, 1, 12, 20),
}


def ring(dim, bricks, n, layers, is_curved):
    """The mesh with its tags, and the exact conductance between its two circles or spheres."""
    inner = np.exp(-layers * np.pi / (2 * n))
    msh, tags = shapes.ring(inner, 1.0, dim, n, layers, bricks=bricks)
    rounds = {shapes.INNER: shapes.sphere(inner), shapes.OUTER: shapes.sphere(1.0)}
    # Without shapes, the mesh stays straight and is not searched for faceted curves either.
    part = rtrecover.curve(msh, rounds if is_curved else {}, tags)
    return part, 2 * np.pi / np.log(1 / inner) if dim == 2 else 4 * np.pi / (1 / inner - 1)


def solve_and_enclose(part, degree):
    data = {"dirichlet": {shapes.INNER: 1.0, shapes.OUTER: 0.0}, "facet_tags": part.facet_tags}
    problem = rtrecover.MixedProblem(part.mesh, degree, **data)
    problem.solve()
    return problem.enclose(inflow=shapes.INNER)


def probe_cost(case, is_curved):
    """The cells, the curved share, seconds, bytes, and the relative error and half width."""
    dim, bricks, degree, n, layers = list(CASES.values())[case]
    solve_and_enclose(ring(dim, bricks, 3, 2, is_curved)[0], degree)  # This loads all kernels.
    part, exact = ring(dim, bricks, n, layers, is_curved)
    found = []
    start = time.process_time()
    memory = peak_growth(lambda: found.append(solve_and_enclose(part, degree)))
    seconds = time.process_time() - start
    [enclosure] = found
    assert exact in enclosure or not is_curved
    kinds = map_kinds(part.mesh)
    widths = np.array([abs(enclosure.value - exact), (enclosure.upper - enclosure.lower) / 2])
    figures = len(kinds), np.mean(kinds == MapKind.CURVED), seconds, memory, *widths / exact
    return " ".join(map(str, figures))


def costs(repeats=3):
    """Each figure is the least of a few fresh processes, in which the two meshes take turns."""
    names = ("Straight, s", "MB", "Time ratio", "Memory ratio", "Off by", "Half width")
    header("Cells", "Curved", *names)
    for case, name in enumerate(CASES):
        runs = [
            [in_process("benchmarks.curved", "cost", case, bent).split() for bent in (0, 1)]
            for _ in range(repeats)
        ]
        straight, curved = np.array(runs, float).min(axis=0)
        row(
            f"{curved[0]:,.0f} {name}",
            f"{100 * curved[1]:.0f} %",
            f"{straight[2]:.1f}",
            f"{straight[3] / 1e6:.0f}",
            *(f"{each:.2f}" for each in curved[2:4] / straight[2:4]),
            *(f"{each:.1e}" for each in curved[4:]),
        )


if __name__ == "__main__":
    answer_probe(globals()) if sys.argv[1:] else costs()
