"""What an estimate cannot treat, refused or warned of by name."""

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from ..bridge.spaces import scalar_spaces
from ..forms.measures import in_words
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
                    f"{in_words(integral)} takes the conjugate, abs, real or imag of u, so "
                    "Newton's method has no complex derivative. Note that inner conjugates its "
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
        if cause := _discretisation_in(integral, statement.u):
            warn(
                statement.mesh.comm,
                "term of a method",
                f"{in_words(integral)} {cause}, so the estimate may be off. Such a term often "
                "suits only one degree, and the estimate uses it unchanged at one degree more. "
                "Choose the form and its parameters so that they suit that degree too.",
            )


def _discretisation_in(integral: ufl.Integral, u: fem.Function) -> str:
    """What shows that an integral belongs to a method rather than to the equation; else nothing."""
    for kind in _CELL_SIZES:
        if extract_type(integral, kind):
            return f"has a {kind.__name__}, as a penalty or a stabilisation does"
    if u not in extract_coefficients(integral):
        return ""
    gradients = extract_type(expand_derivatives(integral.integrand()), classes.Grad)
    of_test = [each for each in gradients if extract_type(each, classes.Argument)]
    of_both = of_test + [each for each in gradients if u in extract_coefficients(each)]
    if any(isinstance(each.ufl_operands[0], classes.Grad) for each in of_both):
        return "has second derivatives, as a stabilisation does"
    if of_test and integral.integral_type() != "cell":
        return "differentiates the test function on facets, as methods with a penalty do"
    degrees = [field.ufl_element().degree for field in scalar_spaces(u.function_space)]
    if integral.integral_type() == "interior_facet" and 0 in degrees:
        return "couples cells with constant values, as finite volumes do"
    return ""
