"""The canonical Raviart–Thomas interpolant, with its moments integrated accurately."""

import functools
import weakref
from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from ..algebra import tensors
from ..bridge import versions
from ..bridge.elements import Elements
from ..bridge.spaces import elements_of
from ..cellwise.fluxes import FluxWriter
from ..cellwise.orientations import Orientations
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..equation.data import VECTOR, Reader
from ..parallel.errors import collective
from ..reference.fluxes import FluxBasis, raviart_thomas
from ..reference.moments import entity_map, moment_fields
from ..reference.rules import Rule, drawn_in, gauss

_collapses: weakref.WeakValueDictionary[tuple, fem.FunctionSpace] = weakref.WeakValueDictionary()


@collective
def canonical_interpolant(
    expression: ufl.core.expr.Expr | ArrayLike | Callable[[np.ndarray], np.ndarray],
    V: fem.FunctionSpace,
    *,
    quadrature_degree: int | None = None,
) -> fem.Function:
    """Interpolate a vector field into V by its facet and cell moments, as Π_h does. Collective.

    DOLFINx's own interpolation integrates these moments exactly only for polynomials of V's
    degree. That is too coarse to see div Π_h = P_h div, or supercloseness.

    Args:
        expression: A UFL vector, or a function of points x[3, n] as for ``Function.interpolate``.
        V: A Raviart–Thomas space. For a part of a mixed space, the result is in its collapse.
        quadrature_degree: By default 2k + 10.

    Example:
        >>> exact = ufl.grad(f) / np.pi**2
        >>> interpolant = rtrecover.canonical_interpolant(exact, flux.function_space)
        >>> print(abs(rtrecover.probe(ufl.div(interpolant - flux), [0.3, 0.4])) < 1e-3)
        True
    """
    elements = elements_of(V)
    msh = V.mesh
    exactness = 2 * elements.degree + 10 if quadrature_degree is None else quadrature_degree
    if not isinstance(exactness, int | np.integer) or exactness < 2 * elements.degree:
        raise ValueError(
            f"quadrature_degree must be at least {2 * elements.degree}, and a whole number; "
            f"not {exactness!r}."
        )
    real = msh.geometry.x.dtype
    dtype = np.result_type(real, np.complex64) if np.iscomplexobj(default_scalar_type()) else real
    field = Reader(msh, dtype)(expression, "expression", VECTOR)
    basis, rule, matrix = _interpolation(elements, exactness)

    def coefficients(qp: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        pulled_back = tensors.apply(qp.inverse_jacobian * qp.volume[..., None, None], values)
        at_points = np.broadcast_to(pulled_back, (len(qp.cells), *rule.points.shape))
        return at_points.reshape(-1, len(matrix)) @ matrix

    cells = Region.whole(msh)
    write = FluxWriter(_collapsed(V) if len(V.component()) else V, basis, Orientations(cells))
    return write(cells.map(rule, coefficients, field), dtype, "interpolant")


@functools.cache
def _interpolation(elements: Elements, exactness: int) -> tuple[FluxBasis, Rule, np.ndarray]:
    """A basis, points on the sides and inside, and the matrix from values there to the basis."""
    cell = elements.cell
    flux = elements.flux()
    points = []
    rows = []
    for dim, of_entities in enumerate(flux.entity_dofs):
        for entity, dofs in enumerate(of_entities):
            if dofs:
                rule = gauss(cell.entity(dim), exactness)
                origin, tangents = entity_map(cell, dim, entity)
                points.append(origin + rule.points @ tangents)
                tests = moment_fields(flux, dim, entity)(rule.points) * rule.weights[:, None, None]
                rows.append(tests.reshape(-1, len(dofs)))
    basis = replace(raviart_thomas(cell, elements.degree), element=flux)
    matrix = block_diag(*rows) @ basis.from_element(flux).T / cell.volume
    return basis, drawn_in(cell, np.vstack(points), 0.0), matrix


def _collapsed(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """The collapsed subspace. All results share one, although ``W.sub(i)`` is new each time."""
    whole = V.dofmap.index_map
    key = (id(whole), *V.component())
    space = _collapses.get(key)
    if V.mesh.comm.allreduce(space is None, op=MPI.LOR):
        space = _collapses[key] = versions.collapse(V)[0]
        versions.kept_with(space)["whole"] = whole  # This keeps the id in use.
    return space
