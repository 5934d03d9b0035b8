"""How often an estimate holds the true goal, how wide it is, and what it costs.

python -m benchmarks.estimates [drawn [FIRST COUNT] | cost]
"""

import sys
import time
import warnings
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import rtrecover
from benchmarks.timing import grid, header, peak_growth, row
from cases import sectors
from cases.pictures import WORLD, say
from rtrecover.duality.estimates import estimate_goals
from rtrecover.duality.newton import solve_statement
from rtrecover.forms.statement import read_statement

MAX_CELLS = 5000


class Outcome(NamedTuple):
    """One drawn problem's last mesh. The errors are those of the corrected value, and of M(u_h)."""

    seed: int
    family: str
    degree: int
    is_singular: bool
    kind: str
    stop: str
    cells: int
    half_width: float
    error: float
    raw_error: float


def outcome(seed):
    problem = sectors.draw(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*stops short")
        # The coarsest meshes do not resolve a peak on the boundary.
        warnings.filterwarnings("ignore", ".*out of balance")
        result = rtrecover.solve(**problem.arguments, max_cells=MAX_CELLS)
    assert result.certainty == "estimated"
    raw = problem.goal_of(result.u)
    return Outcome(
        seed,
        problem.family,
        problem.degree,
        problem.is_singular,
        problem.kind,
        result.stop,
        result.u.function_space.mesh.topology.index_map(2).size_global,
        result.half_width,
        abs(result.value - problem.answer),
        abs(raw - problem.answer),
    )


def drawn(first=0, count=240):
    outcomes = []
    for seed in range(first, first + count):
        try:
            outcomes.append(outcome(seed))
            say(outcomes[-1])
        except RuntimeError as error:
            say(f"Seed {seed} failed: {error}")
    met = [each for each in outcomes if each.stop == "tolerance"]
    short = [each.error <= each.half_width for each in outcomes if each not in met]
    say(f"\n{len(met)} of {count} problems met their tolerance within {MAX_CELLS} cells.")
    say(f"{len(short)} stopped short, and {sum(short)} of those held the true value.")
    header(
        "Problems",
        "Number",
        "True value inside",
        "Half width / error of M(u_h), median",
        "Error / half width, worst",
        "Error / error of M(u_h), median",
    )
    groups = {name: [each for each in met if each.family == name] for name in sectors.FAMILIES}
    groups["smooth"] = [each for each in met if not each.is_singular]
    groups["singular"] = [each for each in met if each.is_singular]
    groups["all"] = met
    for name, group in groups.items():
        if group:
            widths, errors, raw = np.array([each[-3:] for each in group]).T
            figures = np.median(widths / raw), max(errors / widths), np.median(errors / raw)
            row(name, len(group), sum(errors <= widths), *(f"{each:.2f}" for each in figures))
    say("\nThe worst:", max(met, key=lambda each: each.error / each.half_width))
    say("The widest:", max(met, key=lambda each: each.half_width / each.raw_error))


def statement(name, dim, n):
    """A linear problem of degree 2 on the unit square or cube, held at x = 0."""
    msh = grid("structured", n, dim)
    shape = None if name == "drift" else (dim,)
    element = basix.ufl.element("P", msh.basix_cell(), 2, shape=shape)
    if name == "Stokes":
        element = basix.ufl.mixed_element([element, basix.ufl.element("P", msh.basix_cell(), 1)])
    V = fem.functionspace(msh, element)
    unknown = fem.Function(V)
    test = ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(msh)
    if name == "Stokes":
        (u, p), (v, q) = ufl.split(unknown), ufl.split(test)
        terms = -ufl.inner(p, ufl.div(v)) - ufl.inner(ufl.div(u), q)
    else:
        u, v = unknown, test
        terms = ufl.inner(10 * u.dx(1), v) if name == "drift" else ufl.inner(ufl.div(u), ufl.div(v))
    flux = ufl.sym(ufl.grad(u)) if shape else ufl.grad(u)
    load = x if shape else x[0]
    residual = (ufl.inner(flux, ufl.grad(v)) + terms - ufl.inner(load, v)) * ufl.dx
    facets = mesh.locate_entities_boundary(msh, dim - 1, lambda x: np.isclose(x[0], 0))
    held = V.sub(0) if name == "Stokes" else V
    condition = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(held, dim - 1, facets))
    return read_statement(residual == 0, unknown, [condition], [ufl.inner(u, load) * ufl.dx])


def cost():
    """The estimate's time in solves of the same problem, and both calls' peak memory."""
    header("Problem", "Cells", "Solve, s", "Estimate, in solves", "Solve, kB a cell", "Estimate")
    for name, dim, sizes in [
        ("drift", 2, (70, 200)),
        ("elasticity", 2, (70,)),
        ("Stokes", 2, (70,)),
        ("drift", 3, (10, 18)),
        ("elasticity", 3, (6, 11)),
        ("Stokes", 3, (6, 10)),
    ]:
        _measure(statement(name, dim, 2))  # This compiles the forms.
        for n in sizes:
            posed = statement(name, dim, n)
            cells = posed.mesh.topology.index_map(dim).size_global
            times, peaks = _measure(posed)
            memory = (f"{WORLD.allreduce(peak) / cells / 1000:.0f}" for peak in peaks)
            ratio = times[1] / times[0]
            row(f"{name}, {dim}D", f"{cells:,}", f"{times[0]:.2f}", f"{ratio:.1f}", *memory)


def _measure(posed):
    """The processor's time and the peak memory, each of the solve and of the estimate."""
    times = []
    peaks = []
    for call in (solve_statement, estimate_goals):
        start = time.process_time()
        peaks.append(peak_growth(lambda call=call: call(posed)))
        times.append(time.process_time() - start)
    return times, peaks


if __name__ == "__main__":
    for part in (drawn, cost):
        if sys.argv[1:2] in ([], [part.__name__]):
            part(*map(int, sys.argv[2:]))
