"""Take in a solution that someone else's solver has computed."""

import numpy as np
from dolfinx import fem

from ..bridge.spaces import flux_element, same_mesh
from ..cellwise.fluxes import facets_of, read_flux
from ..cellwise.integration import exactness, rule_for
from ..equation.data import Reader
from ..equation.equation import Equation
from ..equation.loads import Loads
from ..parallel.errors import refuse_if_any
from ..reference.fluxes import raviart_thomas
from ..solver.discretisation import Solution
from ..solver.solver import Solver
from .scalar import check_scalar

_ROUNDING = 1e-9  # A divergence below this share of a cell's flows is taken for rounding.


def external_solution(
    solver: Solver, loads: Loads, flux: fem.Function, scalar: fem.Function
) -> Solution:
    """The flux and the scalar's projection, in the cells' own bases. Collective."""
    element, equation = flux_element(flux), solver.system.equation
    msh, cells = equation.mesh, equation.cells
    if not same_mesh(flux.function_space.mesh, msh):
        raise ValueError("The flux is on another mesh than the problem. State the problem on that.")
    bases = {each.space: each for each in (equation.extended, equation.rt)}
    bases["BDM", equation.degree] = equation.extended
    basis = bases.get((element.family.name, element.degree))
    if basis is None:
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
    if element.degree > equation.degree:
        _check_divergence(flux, equation)
    local = read_flux(flux, basis, equation.orientations)
    field = Reader(msh, equation.dtype)(scalar, "scalar")
    rule = rule_for(
        cells, exactness(cells, equation.exactness, equation.degree, field.degree), field
    )
    means = cells.map(rule, lambda _, values: equation.scalars.moments(values, rule), field)
    return Solution(
        equation, solver, loads, local.astype(equation.dtype), means.astype(equation.dtype)
    )


def _check_divergence(flux: fem.Function, equation: Equation) -> None:
    """Refuse a flux of RT_(k+1) that the extended basis does not span. Collective."""
    k, whole = equation.degree, raviart_thomas(equation.reference, equation.degree + 1)
    local = read_flux(flux, whole, equation.orientations)
    beyond = local @ whole.functions.divergence[len(equation.scalars) :].T
    rounding = max(_ROUNDING, 1e3 * np.finfo(flux.dtype).eps) * abs(local).max(axis=1)
    outside = equation.cells[abs(beyond).max(axis=1) > rounding]
    if outside.count():
        raise ValueError(
            f"The flux is in RT_{k + 1}, and in {outside.describe()} its divergence has the degree "
            f"{k}. A problem of degree {k} bounds such a flux only if its divergence has the "
            f"degree {k - 1}, as the conservative flux's does. State the problem with degree "
            f"{k + 1}."
        )
