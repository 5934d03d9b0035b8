"""Stenberg's cell-by-cell postprocessing of the scalar."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import DTypeLike

from ..algebra import batched
from ..bridge import versions
from ..bridge.sharing import new_function, shared_space
from ..bridge.spaces import flux_element, same_mesh
from ..cellwise.exactness import exactness, rule_for
from ..cellwise.fields import Field
from ..cellwise.fluxes import flux_field
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..equation.data import Data, Reader
from ..equation.law import Law, conductance, gradient_load, implied_gradient, read_law
from ..parallel.errors import collective, refuse_if_any
from ..reference.polynomials import Polynomials, legendre, pairings
from ..solver.discretisation import Solution


@collective
def recover_scalar(
    flux: fem.Function,
    scalar: fem.Function,
    diffusion: Data = 1.0,
    drift: Data | None = None,
    name: str | None = None,
    *,
    body_force: Data | None = None,
    cell_tags: MeshTags | None = None,
) -> fem.Function:
    """Raise the scalar of a mixed solution by one degree and one order. Collective.

    On each cell the result has the scalar's mean, and the gradient closest to the one that the
    flux implies through ``flux = diffusion (∇u − body_force) + drift u``. On a curved or distorted
    cell, the mean is taken in the reference cell's coordinates.

    Args:
        flux: A function in ``("RT", k)``, or that part of a mixed one.
        scalar: The scalar that was computed with it.
        diffusion: A scalar or a tensor. For a Darcy velocity −K ∇u, pass ``-K``.
        drift: A vector.
        name: The result's name; by default the scalar's, with ``_recovered`` added.
        body_force: A vector.
        cell_tags: The tags that data of the form ``{tag: value}`` refers to.

    Returns:
        A function in ``("DG", k)``.

    Example:
        >>> raised = rtrecover.recover_scalar(flux, scalar)
        >>> print(f"{rtrecover.probe(raised, [1 / 6, 0.5]):.1f}")  # sin(π / 6)
        0.5
    """
    degree = flux_element(flux).degree
    msh = flux.function_space.mesh
    check_scalar(scalar, msh)
    read = Reader(msh, flux.dtype, cell_tags)
    law = read_law(read, diffusion, drift, body_force)
    cells = Region.whole(msh)
    raised = raise_scalar(cells, law, flux_field(flux, cells), read(scalar, "scalar"), degree)
    name = name or f"{scalar.name}_recovered"
    return as_function(msh, legendre(cells.reference, degree), raised, flux.dtype, name)


def check_scalar(scalar: fem.Function, msh: Mesh) -> None:
    """Refuse what is not a scalar function on this mesh."""
    if not isinstance(scalar, fem.Function) or scalar.ufl_shape:
        raise TypeError("scalar must be a scalar Function, such as w.sub(1). Pass the flux first.")
    if not same_mesh(scalar.function_space.mesh, msh):
        raise ValueError("The scalar is on another mesh than the flux. Pass parts of one solution.")


def raised_scalar(solution: Solution) -> tuple[Polynomials, np.ndarray]:
    """A solution's postprocessed scalar: a basis, and its local[cell, function]. Collective."""
    equation = solution.equation
    local = raise_scalar(equation.cells, equation.law, *solution.fields(), equation.degree)
    return legendre(equation.cells.reference, equation.degree), local


def raise_scalar(cells: Region, law: Law, flux: Field, scalar: Field, degree: int) -> np.ndarray:
    """(cell, function) The postprocessed scalar, in orthonormal polynomials. Collective.

    Args:
        cells: All that this rank owns.
        law: Turns the flux and the scalar into the gradient that the result comes closest to.
        flux: The mixed solution's flux.
        scalar: Its scalar, whose mean the result keeps.
        degree: The degree of the result.
    """
    basis = legendre(cells.reference, degree)

    def work(
        qp: QuadraturePoints, fluxes: np.ndarray, scalars: np.ndarray, *law: np.ndarray
    ) -> np.ndarray:
        slopes = basis.gradient(qp.points)
        ones = np.ones((len(fluxes), 1))
        stiffness = pairings(conductance(qp, ones), qp.rule, slopes, slopes)
        with np.errstate(invalid="ignore"):
            load = gradient_load(qp, basis, implied_gradient(fluxes, scalars, *law))
            return with_mean(basis, stiffness, load, qp.mean(scalars))

    others = [field.degree for field in law[1:] if field]
    exact = exactness(
        cells, 2 * degree + 2, degree, flux.degree, law.diffusion.inverse_degree, *others
    )
    raised = cells.map(rule_for(cells, exact, *law), work, flux, scalar, *law)
    refuse_if_any(
        cells.mesh.comm,
        not np.isfinite(raised).all(),
        "The inverse of the diffusion is not finite. Pass the diffusion of the solve.",
    )
    return raised


def with_mean(
    basis: Polynomials, stiffness: np.ndarray, load: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """(cell, function) The solution of each cell's Neumann problem whose mean is levels[cell].

    The mean is taken on the reference cell. The mixed method gets it an order more accurately than
    the mean over a distorted cell.
    """
    means = basis.coefficients[0]
    # The stiffness leaves the constant free. A multiple of the equation for the mean fixes it.
    size = batched.diagonals(stiffness).sum(axis=1)
    matrices = stiffness + np.multiply.outer(size, np.outer(means, means))
    one = np.linalg.inv(basis.coefficients)[:, 0]  # These factors give the constant 1.
    return batched.solve_definite(matrices, load) + levels[:, None] * one


def as_function(
    msh: Mesh, basis: Polynomials, local: np.ndarray, dtype: DTypeLike, name: str
) -> fem.Function:
    """A new function in DG of the basis's degree, from local[cell, function]. Collective."""
    V = shared_space(msh, "DG", basis.degree)
    result = new_function(V, dtype, name)
    nodes = versions.interpolation_points(V).astype(float)
    result.x.array[V.dofmap.list[: len(local)]] = basis.combine(local, nodes)
    result.x.scatter_forward()
    return result
