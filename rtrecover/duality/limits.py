"""What an estimate cannot treat, refused or warned of by name."""

import textwrap

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from ..forms.statement import Statement
from ..parallel.warning import warn
from .goals import with_conjugate

_CELL_SIZES = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.CellVolume,
    classes.FacetArea,
    classes.MinCellEdgeLength,
    classes.MaxCellEdgeLength,
    classes.MinFacetEdgeLength,
    classes.MaxFacetEdgeLength,
)
_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
_LONGEST_QUOTE = 160  # The characters of an integrand that a message shows: about two lines.


def check_scalar_type(u: fem.Function) -> None:
    """Refuse an unknown whose numbers are not those of PETSc."""
    if u.dtype != default_scalar_type:
        raise TypeError(
            f"u holds {u.dtype}, but this PETSc solves in {np.dtype(default_scalar_type)}. Make u "
            "without a dtype, or use a build of PETSc with that type."
        )


def check_analytic(residual: ufl.Form, u: fem.Function) -> None:
    """Refuse a complex equation that depends on ū, since it has no complex Jacobian."""
    if np.iscomplexobj(u.x.array):
        conjugate = ufl.Coefficient(u.function_space)
        for integral in residual.integrals():
            if conjugate in with_conjugate(ufl.Form([integral]), u, conjugate).coefficients():
                raise ValueError(
                    f"Newton's method has no complex derivative of {_named(integral)}, which "
                    "takes the conjugate, abs, real or imag of u. Note that inner conjugates its "
                    "second operand, and dot does not. Or solve for the real and imaginary parts."
                )


def check_terms(statement: Statement) -> None:
    """Refuse data without values between its points, and warn of penalties. Collective."""
    for form in (statement.residual, *statement.goals):
        for function in form.coefficients():
            if function.ufl_element().has_custom_quadrature:
                raise ValueError(
                    f"The Function {function.name} has a quadrature element, but an estimate needs "
                    "its values at other points. Interpolate it into a DG space."
                )
    for integral in statement.residual.integrals():
        if cause := _stabilisation(integral, statement.u):
            warn(
                statement.mesh.comm,
                "stabilised term",
                f"The estimate may be off, since {_named(integral)} {cause}. Such a term often "
                "depends on the degree, and the estimate uses it unchanged at one degree more. "
                "Choose its parameter so that it suits that degree too.",
            )


def _stabilisation(integral: ufl.Integral, u: fem.Function) -> str:
    """What shows that an integral belongs to a stabilised method or to a penalty; else nothing."""
    for kind in _CELL_SIZES:
        if extract_type(integral, kind):
            return f"has a {kind.__name__}, as a penalty or a stabilisation does"
    if integral.integral_type() != "cell" and u in extract_coefficients(integral):
        gradients = extract_type(expand_derivatives(integral.integrand()), classes.Grad)
        if any(extract_type(each, classes.Argument) for each in gradients):
            return "differentiates the test function on facets, as methods with a penalty do"
    return ""


def _named(integral: ufl.Integral) -> str:
    """An integral in words, for a message."""
    measure = _MEASURES.get(integral.integral_type(), integral.integral_type())
    tag = integral.subdomain_id()
    where = measure if tag == "everywhere" else f"{measure}({tag})"
    integrand = textwrap.shorten(str(integral.integrand()), _LONGEST_QUOTE)
    return f"the integral of {integrand} over {where}"
