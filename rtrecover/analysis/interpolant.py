"""The canonical Raviart–Thomas interpolant, with its moments integrated accurately."""

import functools
from collections.abc import Callable

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from ..bridge.forms import Data, as_coefficient
from ..bridge.reference import SIMPLICES, Elements, entity_frame, orthonormal
from ..bridge.spaces import elements_of

_CELLS_AT_ONCE = 4096  # each has hundreds of quadrature points


def canonical_interpolant(
    expression: Data | Callable[[np.ndarray], np.ndarray],
    V: fem.FunctionSpace,
    *,
    quadrature_degree: int | None = None,
) -> fem.Function:
    """Π_h: the function in V with the facet and cell moments of a vector field. Collective.

    DOLFINx's own interpolation integrates these moments exactly only for polynomials of V's
    degree. That is too coarse to see div Π_h = P_h div, or supercloseness.

    Args:
        expression: A UFL vector, or a function of points x[3, n] as for ``Function.interpolate``.
        V: A Raviart–Thomas space. For a part of a mixed space, the result is in its collapse.
        quadrature_degree: By default 2k + 10.
    """
    elements, msh = elements_of(V), V.mesh
    exactness = 2 * elements.degree + 10 if quadrature_degree is None else quadrature_degree
    if exactness < 2 * elements.degree:
        raise ValueError(f"quadrature_degree must be at least {2 * elements.degree}.")
    real = msh.geometry.x.dtype
    dtype = np.result_type(real, np.complex64) if np.iscomplexobj(default_scalar_type()) else real
    accurate = fem.functionspace(msh, _accurate_twin(elements, exactness, real))
    if isinstance(expression, ufl.core.expr.Expr) or not callable(expression):
        field = as_coefficient(expression, "expression", msh, dtype, (1,))
        # DOLFINx refuses an expression in which no trace of the mesh is left, such as ∇x.
        field += as_coefficient(0, "zero", msh, dtype) * ufl.SpatialCoordinate(msh)
        expression = fem.Expression(
            field, accurate.element.interpolation_points, msh.comm, dtype=dtype
        )

    twin, count = fem.Function(accurate, dtype=dtype), len(accurate.dofmap.list)
    for start in range(0, count, _CELLS_AT_ONCE):
        twin.interpolate(
            expression, np.arange(start, min(start + _CELLS_AT_ONCE, count), dtype=np.int32)
        )
    V = V.collapse()[0] if len(V.component()) else V
    interpolant = fem.Function(V, name="interpolant", dtype=dtype)
    interpolant.x.array[V.dofmap.list] = twin.x.array[accurate.dofmap.list]
    interpolant.x.scatter_forward()
    return interpolant


@functools.cache
def _accurate_twin(elements: Elements, exactness: int, dtype: np.dtype) -> basix.ufl._ElementBase:
    """An element with the same basis, whose degrees of freedom use more quadrature points."""
    flux, dim = elements.flux(), elements.dim
    points, matrices = [list(each) for each in flux.x], [list(each) for each in flux.M]
    for entity_dim, test_degree in ((dim - 1, elements.degree - 1), (dim, elements.degree - 2)):
        if test_degree < 0:
            continue
        at, weights = basix.make_quadrature(SIMPLICES[entity_dim], exactness)
        tests = orthonormal(entity_dim, test_degree, at) * weights
        for entity, dofs in enumerate(flux.entity_dofs[entity_dim]):
            on_cell, directions = entity_frame(dim, entity_dim, entity, at)
            moments = np.einsum("jq,ab->jabq", tests, directions).reshape(len(dofs), dim, -1)
            of_basis = np.einsum("rbq,qib->ri", moments, flux.tabulate(0, on_cell)[0][:, dofs])
            functionals = np.einsum("ir,rbq->ibq", np.linalg.inv(of_basis), moments)
            points[entity_dim][entity] = on_cell
            matrices[entity_dim][entity] = np.ascontiguousarray(functionals[..., None])
    return basix.ufl.custom_element(
        flux.cell_type,
        [dim],
        flux.wcoeffs,
        points,
        matrices,
        0,
        flux.map_type,
        flux.sobolev_space,
        False,
        flux.embedded_subdegree,
        flux.embedded_superdegree,
        dtype=dtype,
    )
