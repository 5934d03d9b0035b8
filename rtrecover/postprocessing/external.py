"""Take in a solution that someone else's solver has computed."""

import dataclasses

import numpy as np
from dolfinx import fem

from ..bridge.spaces import flux_element, same_mesh
from ..cellwise.fluxes import facets_of, read_flux
from ..cellwise.integration import exactness, rule_for
from ..equation.data import Reader
from ..equation.equation import Equation
from ..equation.loads import Loads
from ..parallel.errors import refuse_if_any
from ..reference.fluxes import FluxBasis, basis_for, raviart_thomas
from ..solver.discretisation import Discretisation, Solution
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
    is_conservative = (element.family.name, element.degree) == equation.extended.space
    if element.degree != equation.degree and not is_conservative:
        raise ValueError(
            f"The flux has the degree {element.degree}, but the problem {equation.degree}. State "
            "the problem with the flux's degree."
        )
    check_scalar(scalar, msh)
    refuse_if_any(
        msh.comm,
        (~facets_of(flux.function_space).shared() & ~equation.boundary.region.marks()).any(),
        "The flux is two-sided on inner facets where this problem has no condition. Give it the "
        "conditions that the flux was computed with.",
    )
    if np.iscomplexobj(flux.x.array) and equation.dtype.kind != "c":
        raise ValueError("The flux is complex, but the problem is real. Use a complex PETSc build.")

    basis = equation.extended if is_conservative else basis_for(element)
    if element.degree > equation.degree:
        _check_divergence(flux, equation)
    if basis.degree > equation.degree:  # Only RT_(k+1) contains this BDM flux.
        equation = dataclasses.replace(equation, degree=basis.degree)
        solver, present = Discretisation(equation, solver.settings).update()
        loads = present.loads
    local = read_flux(flux, basis, equation.orientations)
    if equation.boundary.contacts:
        _check_contacts(equation, loads, basis, local, flux.dtype)
    field = Reader(msh, equation.dtype)(scalar, "scalar")
    degree = exactness(cells, equation.exactness, equation.degree, field.degree)
    rule, dtype = rule_for(cells, degree, field), equation.dtype
    means = cells.map(rule, lambda _, values: equation.scalars.moments(values, rule), field)
    return Solution(equation, solver, loads, local.astype(dtype), means.astype(dtype))


def _check_contacts(
    equation: Equation, loads: Loads, basis: FluxBasis, local: np.ndarray, dtype: np.dtype
) -> None:
    """Refuse a flux whose two sides differ at a contact, or that passes a wall. Collective."""
    boundary, on_sides = equation.boundary, local[:, basis.on_sides]
    traces = equation.orientations.side_gluing(boundary.facets, basis, slice(None), outward=False)
    sums = traces.sums(on_sides.reshape(len(local), traces.width))
    is_wall = boundary.marks(loads.conditions.neumann)[..., None]
    flaws = abs(np.where(is_wall, on_sides, sums.reshape(on_sides.shape))).max(axis=2)
    largest = equation.mesh.comm.allreduce(abs(local).max(initial=0), op=max)
    sides = boundary.region[boundary.is_contact]
    if (wrong := sides[sides.among(flaws) > 1e4 * np.finfo(dtype).eps * largest]).count():
        raise ValueError(
            f"The flux does not fit the contact on {wrong.describe()}: what leaves one side must "
            "enter the other, and be zero where the conductance is. Give the problem the "
            "conditions that the flux was computed with."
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
