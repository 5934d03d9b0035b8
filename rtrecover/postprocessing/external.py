"""Take in a solution that someone else's solver has computed."""

import numpy as np
from dolfinx import fem

from ..bridge.spaces import flux_element, same_mesh
from ..cellwise.fluxes import facets_of, read_flux
from ..cellwise.integration import exactness, rule_for
from ..equation.data import Reader
from ..equation.loads import Loads
from ..parallel.errors import refuse_if_any
from ..reference.fluxes import basis_for
from ..solver.discretisation import Solution
from ..solver.solver import Solver
from .scalar import check_scalar


def external_solution(
    solver: Solver, loads: Loads, flux: fem.Function, scalar: fem.Function
) -> Solution:
    """The flux and the scalar's projection, in the cells' own bases. Collective."""
    element, equation = flux_element(flux), solver.system.equation
    msh, cells = equation.mesh, equation.cells
    if not same_mesh(flux.function_space.mesh, msh):
        raise ValueError("The flux is on another mesh than the problem. State the problem on that.")
    if element.degree != equation.degree:
        raise ValueError(
            f"The flux has the degree {element.degree}, but the problem {equation.degree}. State "
            "the problem with the flux's degree."
        )
    check_scalar(scalar, msh)
    refuse_if_any(
        msh.comm,
        (~facets_of(flux.function_space).shared() & ~equation.boundary.marks()).any(),
        "The flux is two-sided on inner facets where this problem has no condition. Give it the "
        "conditions that the flux was computed with.",
    )
    if np.iscomplexobj(flux.x.array) and equation.dtype.kind != "c":
        raise ValueError("The flux is complex, but the problem is real. Use a complex PETSc build.")
    local = read_flux(flux, basis_for(element), solver.system.orientations)
    field = Reader(msh, equation.dtype)(scalar, "scalar")
    rule = rule_for(
        cells, exactness(cells, equation.exactness, equation.degree, field.degree), field
    )
    means = cells.map(rule, lambda _, values: equation.scalars.moments(values, rule), field)
    return Solution(solver, loads, local.astype(equation.dtype), means.astype(equation.dtype))
