"""The radial parts as the kernel's tables."""

import numpy as np

from ...algebra import tensors
from ...cellwise.points import CellPoints
from ...jit.compiler import read_only
from ...reference.cell import ReferenceCell
from ..bernstein import bernstein, multiplications, nodal_rule
from ..kernels.particles import HIGHEST_ORDER
from ..kernels.radial import NUMBERS, VECTORS, RadialSeries, RadialTables
from .closure import RadialFlux

# A well that takes the share s of the flow through a cell of width h drains all that comes within
# about s h / 6. Its core has the radius _CORE · s times the bore's, which is far less.
_CORE = 0.01


def flows_in(radial: RadialFlux) -> tuple[np.ndarray, np.ndarray]:
    """In the unit of a `Flow`: the closure's inflows[near cell, side], and the parts' speeds."""
    cell = radial.near.reference
    basis, closure = radial.closure
    speeds = np.zeros(len(radial.near))
    for rows, strength in zip(radial.rows, radial.strengths, strict=True):
        speeds[rows] += abs(strength)
    return -closure[:, basis.on_sides[:, 0]] / (cell.factors.shape[1] * cell.volume), speeds


def radial_tables(radial: RadialFlux, sign: int, speeds: np.ndarray) -> RadialTables:
    """The tables of the velocity sign · radial. A cell's rates are divided by speeds[cell]."""
    near = radial.near
    cell = near.reference
    geometry = near.geometry
    fluxes, closure = radial.closure
    closure_basis = bernstein(cell, fluxes.degree)
    nodes = nodal_rule(cell, cell.lagrange(closure_basis.degree).points)
    table = (cell.height_gradients @ fluxes.functions(nodes.points)).T @ closure_basis.fit(nodes)
    scales = 1 / speeds[near.cells, None, None]
    closures = sign * scales * np.tensordot(closure, table, 1) / cell.volume

    of_cofactors = (cell.dim - 1) * cell.derivative_degree(geometry.degree)
    degree = 1 if geometry.is_affine else max(geometry.degree, of_cofactors)
    shape_basis = bernstein(cell, degree)
    nodes = nodal_rule(cell, cell.lagrange(degree).points)
    origins = geometry.nodes(near.cells)[:, :1]
    moved = geometry.with_nodes(geometry.nodes(near.cells) - origins)
    places = moved.images(moved.cells, nodes.points)
    cofactors = _cofactors(CellPoints(moved, moved.cells, nodes.points))
    values = np.concatenate([places, scales * cofactors], axis=2)
    shapes = values.swapaxes(1, 2) @ shape_basis.fit(nodes)
    products, (closure_terms, shape_terms) = multiplications(closure_basis, shape_basis)

    rows = np.concatenate(radial.rows)
    parts = np.arange(len(radial.parts)).repeat([len(each) for each in radial.rows])
    parts = parts[rows.argsort(kind="stable")]
    rows.sort()
    wells = np.array([part.well for part in radial.parts])
    centres = np.array([well.centre for well in radial.wells])[wells[parts]]
    bores = np.array([well.radius for well in radial.wells])[wells[parts]]
    frames = np.array([part.frame for part in radial.parts])
    counts = np.array([len(part.ends) for part in radial.parts])
    signs = np.concatenate([part.signs for part in radial.parts])
    of_cells = np.full(len(speeds), -1)
    of_cells[near.cells] = np.arange(len(near))
    return RadialTables(
        rows=read_only(of_cells, np.int64),
        closures=read_only(closures * closure_basis.multiples, np.float64),
        shapes=read_only(shapes * shape_basis.multiples, np.float64),
        first_pairs=read_only(rows.searchsorted(np.arange(len(near) + 1)), np.int64),
        products=read_only(products, np.int64),
        closure_terms=read_only(closure_terms, np.int64),
        shape_terms=read_only(shape_terms, np.int64),
        parts=read_only(parts, np.int64),
        offsets=read_only(origins[rows, 0, : cell.dim] - centres, np.float64),
        cores=read_only(
            _CORE * bores * abs(radial.strengths[parts]) * scales[rows, 0, 0], np.float64
        ),
        wells=read_only(wells, np.int64),
        frames=read_only(np.stack([frames, np.linalg.inv(frames)], axis=1), np.float64),
        first_poles=read_only(np.cumsum([0, *counts]), np.int64),
        ends=read_only(np.concatenate([part.ends for part in radial.parts]), np.float64),
        strengths=read_only(sign * radial.strengths.repeat(counts) * signs, np.float64),
        own=_room(cell, len(products), int(np.bincount(rows, counts[parts]).max(initial=0))),
    )


def _cofactors(at: CellPoints) -> np.ndarray:
    """(cell, point, side and axis) The rates of the heights for a unit velocity, times |det J|."""
    scaled = abs(tensors.determinant(at.jacobian))[..., None, None] * at.inverse_jacobian
    rates = at.reference.height_gradients @ scaled
    rates = np.broadcast_to(rates, (len(at.cells), len(at.points), *rates.shape[2:]))
    return rates.reshape(*rates.shape[:2], rates.shape[2] * at.dim)


def _room(cell: ReferenceCell, products: int, poles: int) -> RadialSeries:
    """Room for the series of a step, with so many products of heights and poles in one cell."""
    sides = len(cell.sides)
    orders = HIGHEST_ORDER + 1
    terms = np.zeros((orders, sides + 2 + products))
    terms[0, sides + 1] = 1
    return RadialSeries(
        terms,
        np.zeros((cell.dim * (sides + 1), orders)),
        np.zeros((cell.dim, orders)),
        np.zeros((poles, VECTORS, cell.dim, orders)),
        np.zeros((poles, NUMBERS, orders)),
        np.zeros(sides),
    )
