"""Time and peak memory for each cell on a million triangles, over those on a tenth as many."""

import time

import numpy as np
import ufl
from dolfinx import fem, mesh

import rtrecover
from cases import shapes

from .timing import grid, header, peak_growth, row

MIDDLE = 1


def solve_forms(msh, certainty):
    """`rtrecover.solve` for a cooled plate's mean. A drift leaves it an estimate."""
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + ufl.inner(u, v) * ufl.ds
    if certainty == "estimated":
        a += ufl.inner(u.dx(0), v) * ufl.dx
    solution = fem.Function(V)
    found = rtrecover.solve(a == ufl.inner(1.0, v) * ufl.dx, solution, goal=solution * ufl.dx)
    assert found.certainty == certainty


def bend(n):
    """A call of `curve` on a ring of 2 n² triangles, in ten layers."""
    inner = np.exp(-200 * np.pi / n**2)
    msh, tags = shapes.ring(inner, 1.0, 2, n**2 // 40, 10)
    circles = {shapes.INNER: shapes.sphere(inner), shapes.OUTER: shapes.sphere(1.0)}
    return lambda: rtrecover.curve(msh, circles, tags)


def calls(n):
    """Each call by its name, in an order in which they can be made."""
    msh = grid("structured", n)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    u.interpolate(lambda x: x[0] * x[1] * (1 - x[0]) * (1 - x[1]))
    plane = mesh.locate_entities(msh, 1, lambda x: np.isclose(x[0], 0.5))
    problem = rtrecover.MixedProblem(
        msh,
        1,
        source=lambda x: 2 * (x[:2] * (1 - x[:2])).sum(axis=0),
        dirichlet=0.0,
        contact={MIDDLE: 5.0},
        facet_tags=mesh.meshtags(msh, 1, plane, MIDDLE),
    )
    tags = shapes.tag_boundary(msh, lambda x: 1 + (3 * x[0]).clip(max=2))
    terminals = rtrecover.MixedProblem(msh, 1, robin=(5.0, 0.0), facet_tags=tags)
    # A path crosses about n cells, so the work of 10 n seeds is in proportion to the cells.
    seeds, results = np.random.default_rng(0).random((10 * n, 2)), []
    return {
        "`rtrecover.solve`, proved": lambda: solve_forms(msh, "proved"),
        "`rtrecover.solve`, estimated": lambda: solve_forms(msh, "estimated"),
        "`curve`": bend(n),
        "`problem.solve`, with a contact": lambda: results.extend(problem.solve()),
        "`recover_conservative`": problem.recover_conservative,
        "`error_bound`": problem.error_bound,
        "`enclose`": lambda: problem.enclose(weight=1.0),
        "`error_bound(scalar=u)`": lambda: problem.error_bound(scalar=u),
        "`conductance_matrix`, of three": lambda: terminals.conductance_matrix([1, 2, 3]),
        "`recover_gradient`": lambda: rtrecover.recover_gradient(u),
        "`trace`": lambda: rtrecover.trace(-results[0], seeds),
    }


def costs(n):
    """For each call, the seconds and bytes for each cell."""
    found = {}
    for name, call in calls(n).items():
        start = time.perf_counter()
        memory = peak_growth(call)
        found[name] = np.array([time.perf_counter() - start, memory]) / (2 * n * n)
    return found


if __name__ == "__main__":
    header("Call", "µs a cell", "kB a cell", "Time, larger over smaller", "Memory")
    _, small, large = costs(20), costs(224), costs(708)
    for name, (seconds, memory) in large.items():
        figures = 1e6 * seconds, memory / 1e3, *(large[name] / small[name])
        row(name, *(f"{each:.2f}" for each in figures))
