"""Bounds of a cell's map that are sharper than ranges, since J and det J are polynomials.

With the density ω of the volume, ω σ = J σ̂ and ω ∇s = ω J⁻ᵀ ∇̂s are polynomials too. So an
integrand has only one factor of the map that is none, which is 1/ω.
"""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

from ...ranges.conditions import unknown_where
from ...ranges.range import Range
from ...reference.bernstein import bernstein
from ...reference.cell import INTERVAL, ReferenceCell
from ...reference.polynomials import legendre
from ...reference.rules import drawn_in, gauss
from ..pieces import Pieces
from ..points import QuadraturePoints
from .majorants import Majorant

_INSET = 1e-3  # Nodes move so far into the cell, since det J may vanish on its boundary.
# A Chebyshev coefficient below this share of the mean is rounding.
_NOISE = 2 * np.finfo(float).eps
_FLOATS = 2**18  # The grids of so many floats fit into the processor's cache.


def volume_degree(pieces: Pieces) -> int:
    """The degree of ω on some pieces of cells, which J and ω J⁻¹ do not exceed."""
    cell = pieces.geometry.reference
    return 0 if pieces.is_affine else cell.dim * pieces.map_degree - cell.factors.shape[1]


def frames(at: QuadraturePoints, of_gradients: bool) -> np.ndarray:
    """(piece, point, axis, reference axis) J, or ω J⁻ᵀ, which takes ∇̂s to ω ∇s."""
    if of_gradients:
        return at.volume[..., None, None] * at.inverse_jacobian.swapaxes(2, 3)
    return at.jacobian


def control_net(pieces: Pieces, of_gradients: bool) -> tuple[np.ndarray, np.ndarray]:
    """(piece, term, ...) The coefficients of the `frames` F and of ω in one Bernstein basis.

    |F v|² / ω is convex in F and ω together. If all coefficients of ω are positive, it is therefore
    nowhere larger than it is for one pair of these.
    """
    points, from_values = _to_bernstein(pieces.reference, volume_degree(pieces))
    at = pieces.at(points)
    found = np.einsum("tq,pqab->ptab", from_values, frames(at, of_gradients), optimize=True)
    return found, at.volume @ from_values.T


def area_density(pieces: Pieces) -> Range:
    """The range of the density of the area, on some pieces of sides that are not affine.

    Split the normal n into its part m along that at the piece's middle, and the tilt t across it.
    In |n| = |m| (1 + t² / m²)^½, only the small tilt has a root, and a plane side has none.
    """
    cell = pieces.geometry.reference

    def normals(at: QuadraturePoints) -> np.ndarray:
        # Cofactors, unlike J⁻¹, exist where det J vanishes too.
        J = at.jacobian
        if cell.dim == 2:
            cofactors = J[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
        else:
            cofactors = np.cross(np.roll(J, -1, axis=3), np.roll(J, -2, axis=3), axis=2)
        return cell.volume * cofactors @ cell.normals[pieces.side]

    middle = normals(pieces.at(pieces.reference.centroid[None]))
    frame = np.linalg.qr(middle.swapaxes(1, 2), "complete")[0]
    degree = (cell.dim - 1) * cell.derivative_degree(pieces.map_degree)
    along, *tilt = pieces.polynomial(degree, lambda at: normals(at) @ frame)
    along = along * np.sign(middle @ frame)[:, 0, 0]
    density = along * (1 + sum(each**2 for each in tilt) * along**-2) ** 0.5
    return unknown_where(along.low <= 0, density)


def inverse_volume(pieces: Pieces) -> Majorant:
    """The majorant of 1/ω on some pieces of cells that are not affine.

    On a box, Chebyshev's series falls far faster than Taylor's. Its sum q need not be exact: the
    residual r = 1 − ω q is a polynomial, and 1/ω = q + q r / (1 − r).
    """
    top = pieces.order - 1
    cell = pieces.reference
    if cell.is_simplex:
        return Majorant.of_ranges(1 / pieces.volume, top)
    degree = volume_degree(pieces)
    rule = gauss(cell, 2 * degree)
    volumes = legendre(cell, degree).moments(pieces.at(rule.points).volume, rule)
    batches = math.ceil(len(volumes) * (top + degree) ** pieces.dim / _FLOATS)
    series = [_inverted(cell, degree, top, each) for each in np.array_split(volumes, batches)]
    terms, rests = (np.concatenate(each).T for each in zip(*series, strict=True))
    return Majorant(terms, rests, top)


def _inverted(
    cell: ReferenceCell, degree: int, top: int, volumes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The terms[piece, degree] and the rest[piece, 1] of 1/ω, from its moments[piece, function]."""
    to_grid, to_series, projection, degrees = _chebyshev_tables(cell, degree, top)

    def along_axes(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Apply a matrix along each axis of values[piece, point of the grid]."""
        values = values.reshape(-1, len(matrix)) @ matrix.T
        for axis in range(1, cell.dim):
            values = matrix @ values.reshape(-1, len(matrix), len(matrix) ** axis)
        return values.reshape(len(volumes), -1)

    def magnitudes(values: np.ndarray, size: np.ndarray | float) -> np.ndarray:
        series = abs(along_axes(to_series, values))
        return np.where(series < _NOISE * size, 0, series)

    with np.errstate(all="ignore"):
        on_grid = volumes @ to_grid
        inverse = along_axes(projection, 1 / on_grid)
        terms = magnitudes(inverse, 1 / volumes[:, :1]) @ degrees
        residual = magnitudes(1 - on_grid * inverse, 1).sum(axis=1, keepdims=True)
        rest = terms.sum(axis=1, keepdims=True) * residual / (1 - residual)
    is_known = residual < 1
    return np.where(is_known, terms, 0), np.where(is_known, rest, np.inf)


@functools.cache
def _chebyshev_tables(cell: ReferenceCell, degree: int, top: int) -> tuple[np.ndarray, ...]:
    """The tables of `_inverted`, on a grid that determines ω q if q has less than the top degree.

    Returns:
        (function, point) The orthonormal polynomials on the grid. For one axis, the matrices from
        values to coefficients, and to the values of q. And (term, degree) the degree of each term.
    """
    count = top + degree
    line = chebyshev.chebpts1(count)
    to_values = chebyshev.chebvander(line, count - 1)
    to_series = np.linalg.inv(to_values)
    index = np.indices(cell.dim * [count]).reshape(cell.dim, -1).T
    to_grid = legendre(cell, degree)((1 + line[index]) / 2).T
    degrees = np.eye(count)[index.max(axis=1), :top]
    return to_grid, to_series, to_values[:, :top] @ to_series[:top], degrees


@functools.cache
def _to_bernstein(cell: ReferenceCell, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Some points[point, axis], and the matrix from a polynomial's values there to its net."""
    factor = cell if cell.is_simplex else INTERVAL
    points = drawn_in(factor, factor.lagrange(degree).points, _INSET).points
    from_values = bernstein(factor, (degree,)).from_values(points)
    index = np.indices(len(cell.factors) * [len(points)]).reshape(len(cell.factors), -1).T
    table = functools.reduce(np.kron, len(cell.factors) * [from_values])
    return points[index].reshape(-1, cell.dim), table
