"""Check a velocity, and turn it into the rates at which a particle's heights change."""

from collections.abc import Mapping

from mpi4py import MPI

import numpy as np
import ufl
from basix import MapType
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from ..algebra import tensors
from ..bridge.meshes import check_mesh
from ..bridge.spaces import is_macro
from ..cellwise.fields import Field
from ..cellwise.functions import FunctionField
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..equation.data import VECTOR, Reader
from ..reference.polynomials import chop, of_element
from ..reference.rules import gauss
from .bernstein import Bernstein, bernstein, nodal_rule

_EXTRA_DEGREES = 2  # beyond its functions', for an expression that is no polynomial
MOST_EXTRA_DEGREES = 6  # A step costs as the terms do, so a higher polynomial is approximated.
_SIGN_DEGREE = 4  # A factor's sign is sampled with this rule: three points along each axis.


def functions_in(data: object) -> list[fem.Function]:
    """The DOLFINx functions in a UFL expression, or in a mapping from tags to data."""
    if isinstance(data, Mapping):
        return [function for each in data.values() for function in functions_in(each)]
    terminals = traverse_unique_terminals(data) if isinstance(data, classes.Expr) else ()
    return [each for each in terminals if isinstance(each, fem.Function)]


def mesh_of(velocity: classes.Expr) -> Mesh:
    """The mesh of the first function in a velocity. A velocity without functions is refused."""
    functions = functions_in(velocity)
    if not functions:
        raise TypeError(
            "The velocity must be a Function, or an expression of one such as -flux; this "
            f"{type(velocity).__name__} has none. Interpolate a formula into a space first."
        )
    return functions[0].function_space.mesh


def is_flux(velocity: classes.Expr) -> bool:
    """Whether a velocity is a function in H(div), whose cells balance to the solver's accuracy."""
    return (
        isinstance(velocity, fem.Function)
        and velocity.function_space.element.basix_element.map_type == MapType.contravariantPiola
    )


def check_velocity(velocity: classes.Expr, msh: Mesh) -> None:
    """Refuse a velocity that is not a vector with a value at every point of the mesh."""
    check_mesh(msh)
    if isinstance(velocity, fem.Function) and velocity.ufl_element().is_mixed:
        raise ValueError("The velocity is a mixed function. Pass its flux, such as -w.sub(0).")
    if velocity.ufl_shape != (msh.topology.dim,):
        raise ValueError(
            f"The velocity has the shape {velocity.ufl_shape}. Pass a vector with "
            f"{msh.topology.dim} components, such as -flux."
        )
    elements = [each.ufl_element() for each in functions_in(velocity)]
    if any(each.is_quadrature or is_macro(each) for each in elements):
        raise ValueError(
            "The velocity is in a quadrature or macro element, and so no polynomial in each cell. "
            "Project it into a Raviart–Thomas or Lagrange space."
        )


def split_factor(
    velocity: classes.Expr, cells: Region, read: Reader
) -> tuple[classes.Expr, Field | None, int]:
    """Write a velocity as a function, times a scalar of one sign, if it is that. Collective.

    Such a factor changes the pace along the function's paths but not their course, however it
    jumps. So it belongs with the porosity.

    Returns:
        The function, the factor and its sign; or else the velocity itself, None and 1.
    """
    function, formula = _factored(velocity)
    if function is None or function is velocity or function.ufl_element().is_mixed:
        return velocity, None, 1
    factor = read(formula, "The velocity")

    def signs(_: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        return np.where(values.imag == 0, np.sign(values.real), 0)

    found = cells.map(
        gauss(cells.reference, 0 if factor.degree == 0 else _SIGN_DEGREE), signs, factor
    )
    for sign in (1, -1):
        if cells.mesh.comm.allreduce(bool((found == sign).all()), op=MPI.LAND):
            return function, factor, sign
    return velocity, None, 1


def _factored(node: classes.Expr) -> tuple[fem.Function | None, classes.Expr]:
    """Split an expression into a function and a scalar factor. The function is None if it cannot.

    The expression is a vector, or a vector's component with a free index.
    """
    operands = node.ufl_operands
    if isinstance(node, classes.ComponentTensor | classes.Indexed) and len(operands[1]) == 1:
        return _factored(operands[0])
    if isinstance(node, classes.Product | classes.Division):
        vector, scalar = sorted(operands, key=lambda each: not each.ufl_free_indices)
        if vector.ufl_free_indices and not scalar.ufl_free_indices:
            function, factor = _factored(vector)
            is_product = isinstance(node, classes.Product)
            return function, factor * scalar if is_product else factor / scalar
    return node if isinstance(node, fem.Function) else None, ufl.as_ufl(1.0)


def height_rates(
    velocity: classes.Expr, cells: Region, read: Reader
) -> tuple[Bernstein, np.ndarray]:
    """Expand the rates at which a particle's heights change in Bernstein's basis. Collective.

    The rates are those of the velocity's real part, times |det J|.

    Args:
        velocity: A function or an expression. A function may hold NaN or ∞, and so may its rates.
        cells: The owned cells.
        read: Turns an expression into a field.

    Returns:
        The basis, and the coefficients (cell, side, term).
    """
    cell = cells.reference
    geometry = cells.geometry
    if is_flux(velocity):
        return _rates_of_flux(velocity, cells)
    if isinstance(velocity, fem.Function):
        function = FunctionField(velocity)
        field = None
        degree = function.degree
    else:
        field = read(velocity, "The velocity", VECTOR)
        highest = max(each.ufl_element().embedded_superdegree for each in functions_in(velocity))
        known = field.affine_degree if geometry.is_affine else field.degree
        degree = highest + _EXTRA_DEGREES if known is None else known
        degree = min(degree, highest + MOST_EXTRA_DEGREES)
    if not geometry.is_affine:  # the cofactors of J vary too
        degree += (cell.dim - 1) * cell.derivative_degree(geometry.degree)
    basis = bernstein(cell, max(degree, 1))
    nodes = nodal_rule(cell, cell.lagrange(basis.degree).points)
    fit = basis.fit(nodes)

    def rates(qp: QuadraturePoints, values: np.ndarray | None) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            values = (function(qp) if values is None else values).real.astype(np.float64)
            pulled = qp.volume[..., None] / cell.volume * tensors.apply(qp.inverse_jacobian, values)
            pulled = np.broadcast_to(pulled, (len(qp.cells), len(fit), cell.dim))
            return cell.height_gradients @ pulled.swapaxes(1, 2) @ fit

    return basis, cells.map(nodes, rates, field)


def _rates_of_flux(flux: fem.Function, cells: Region) -> tuple[Bernstein, np.ndarray]:
    """`height_rates` for an H(div) function, whose coefficients give them with all their digits."""
    cell = cells.reference
    field = FunctionField(flux)
    basis = bernstein(cell, field.degree)
    nodes = nodal_rule(cell, cell.lagrange(basis.degree).points)
    values = of_element(flux.function_space.element.basix_element)(nodes.points)
    table = chop((cell.height_gradients @ values).T @ basis.fit(nodes))

    def rates(qp: QuadraturePoints) -> np.ndarray:
        signs = np.sign(tensors.determinant(qp.jacobian))
        with np.errstate(invalid="ignore"):
            return np.tensordot(signs * field.coefficients(qp.cells)[..., 0].real, table, 1)

    return basis, cells.map(gauss(cell, 0), rates)
