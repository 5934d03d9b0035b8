"""The canonical Raviart–Thomas interpolant, with its moments integrated accurately."""

import functools
import weakref
from collections.abc import Callable

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ..bridge import topology, versions
from ..bridge.sharing import new_function
from ..bridge.spaces import elements_of
from ..bridge.tables import Elements, entity_frame
from ..parallel.errors import collective, together

_CELLS_AT_ONCE = 4096  # each has hundreds of quadrature points

_collapses: weakref.WeakValueDictionary[tuple, fem.FunctionSpace] = weakref.WeakValueDictionary()


@collective
def canonical_interpolant(
    expression: ufl.core.expr.Expr | ArrayLike | Callable[[np.ndarray], np.ndarray],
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
    if isinstance(expression, ufl.core.expr.Expr) or not callable(expression):
        with together(msh.comm):
            expression = _as_vector(expression, msh, dtype)

    V = _collapsed(V) if len(V.component()) else V
    accurate = _accurate_space(V, exactness)
    if isinstance(expression, ufl.core.expr.Expr):
        points = versions.interpolation_points(accurate)
        expression = fem.Expression(expression, points, msh.comm, dtype=dtype)
    interpolant = new_function(V, dtype, "interpolant")
    twin, count = fem.Function(accurate, interpolant.x), len(V.dofmap.list)
    topology.orientations(msh)  # or the first interpolation would, which an empty rank skips
    with together(msh.comm):
        for start in range(0, count, _CELLS_AT_ONCE):
            twin.interpolate(
                expression, np.arange(start, min(start + _CELLS_AT_ONCE, count), dtype=np.int32)
            )
    interpolant.x.scatter_forward()
    return interpolant


def _as_vector(
    value: ufl.core.expr.Expr | ArrayLike, msh: Mesh, dtype: np.dtype
) -> ufl.core.expr.Expr:
    """Check a vector of UFL or of numbers."""
    if not isinstance(value, ufl.core.expr.Expr):
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "iufc":
            raise TypeError(
                "expression must be a number, a Constant, a Function or a UFL expression, not "
                f"{type(value).__name__}. Write a formula with ufl.SpatialCoordinate(mesh)."
            )
        if not np.can_cast(numbers.dtype, dtype, "same_kind"):
            raise ValueError(
                "expression is complex, but the problem is real. Use a complex PETSc build."
            )
        if not np.isfinite(numbers).all():
            raise ValueError("expression contains NaN or infinity. Pass finite numbers.")
        value = fem.Constant(msh, numbers.astype(dtype))
    if not versions.formula_belongs_to(value, msh):
        raise ValueError("expression is defined on another mesh. Build it on this one.")
    x = ufl.SpatialCoordinate(msh)
    if value.ufl_shape != x.ufl_shape:
        raise ValueError(f"expression has the shape {value.ufl_shape}; it must have {x.ufl_shape}.")
    # DOLFINx refuses an expression in which no trace of the mesh is left, such as ∇x.
    return value + fem.Constant(msh, np.zeros((), dtype)) * x


def _collapsed(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """The collapse of a part, shared among results although ``W.sub(i)`` is new each time."""
    whole = V.dofmap.index_map
    key = (id(whole), *V.component())
    space = _collapses.get(key)
    if V.mesh.comm.allreduce(space is None, op=MPI.LOR):
        space = _collapses[key] = versions.collapse(V)[0]
        versions.kept_with(space)["whole"] = whole  # keeps the id in use
    return space


def _accurate_space(V: fem.FunctionSpace, exactness: int) -> fem.FunctionSpace:
    """V with its own dofmap, but the element of `_accurate_twin`. Collective."""
    twins = versions.kept_with(V).setdefault("accurate twins", {})
    if exactness not in twins:
        element = _accurate_twin(elements_of(V), exactness, V.mesh.geometry.x.dtype)
        twins[exactness] = versions.with_dofmap(fem.functionspace(V.mesh, element), V.dofmap)
    return twins[exactness]


@functools.cache
def _accurate_twin(elements: Elements, exactness: int, dtype: np.dtype) -> basix.ufl._ElementBase:
    """An element with the same basis, whose degrees of freedom use more quadrature points."""
    flux, dim = elements.flux(), elements.dim
    points, matrices = [list(each) for each in flux.x], [list(each) for each in flux.M]
    for entity_dim, test_degree in ((dim - 1, elements.degree - 1), (dim, elements.degree - 2)):
        if test_degree < 0:
            continue
        reference = elements.cell.entity(entity_dim)
        at, weights = basix.make_quadrature(reference.kind, exactness)
        tests = reference.orthonormal(test_degree, at)[0] * weights
        for entity, dofs in enumerate(flux.entity_dofs[entity_dim]):
            on_cell, directions = entity_frame(elements.cell, entity_dim, entity, at)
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
