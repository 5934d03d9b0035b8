"""Elements and terms that an estimate cannot treat are named."""

import basix.ufl
import pytest
import ufl
from dolfinx import fem
from ufl import div, grad, inner

import rtrecover
from equations import IS_COMPLEX, square
from expectations import warns
from rtrecover.duality.estimates import estimate_goals
from rtrecover.duality.limits import check_terms
from rtrecover.forms.statement import read_statement

LINEAR = basix.ufl.element("Lagrange", "triangle", 1)


def statement(element, extra=lambda u, v: u * ufl.conj(v) * ufl.dx):
    """An unsolved problem, which compiles nothing."""
    V = fem.functionspace(square(2), element)
    u = fem.Function(V)
    F = inner(grad(u), grad(ufl.TestFunction(V))) * ufl.dx(V.mesh) + extra(u, ufl.TestFunction(V))
    return read_statement(F == 0, u, goals=[u * ufl.dx])


@pytest.mark.parametrize(
    ("element", "name"),
    [
        (basix.ufl.element("CR", "triangle", 1), "the CR element"),
        (
            basix.ufl.enriched_element([LINEAR, basix.ufl.element("Bubble", "triangle", 3)]),
            "enriched element",
        ),
    ],
)
def test_an_element_without_a_next_degree_is_refused(element, name):
    with pytest.raises(ValueError, match=name):
        estimate_goals(statement(element))


def test_data_in_a_quadrature_element_is_refused():
    def load(u, v):
        element = basix.ufl.quadrature_element("triangle", degree=2)
        f = fem.Function(fem.functionspace(u.function_space.mesh, element), name="history")
        return inner(f, v) * ufl.dx

    with pytest.raises(ValueError, match="history has a quadrature element"):
        estimate_goals(statement(LINEAR, load))


def test_a_penalty_is_warned_of_with_its_integral():
    def penalty(u, v):
        return inner(10 / ufl.CellDiameter(u.function_space.mesh) * u, v) * ufl.ds

    def symmetry(u, v):
        return inner(ufl.jump(u, ufl.FacetNormal(u.function_space.mesh)), ufl.avg(grad(v))) * ufl.dS

    def upwind(u, v):
        return inner(u("+"), ufl.jump(v)) * ufl.dS

    with warns(r"\* ds has a CellDiameter"):
        check_terms(statement(LINEAR, penalty))
    with warns(r"\* dS differentiates the test function"):
        check_terms(statement(("DG", 1), symmetry))
    with warns(r"\* dS couples cells with constant values"):
        check_terms(statement(("DG", 0), upwind))
    with warns(r"\* dx has second derivatives"):
        check_terms(statement(("P", 2), lambda u, v: inner(div(grad(u)), v.dx(0)) * ufl.dx))
    with warns():
        check_terms(statement(("DG", 1), upwind))


@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex PETSc")
def test_a_complex_equation_with_a_modulus_is_refused():
    posed = statement(LINEAR, lambda u, v: inner(abs(u) ** 2 * u, v) * ufl.dx)
    with pytest.raises(ValueError, match=r"^The integral .* dx takes .* no complex derivative"):
        rtrecover.solve(posed.residual == 0, posed.u, goal=posed.goals[0])
