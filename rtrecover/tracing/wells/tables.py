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

# A well that takes a share of the flow through its cell holds all that comes within about a sixth
# of that share of the cell. Its core is this part of that share of its bore, which is far less.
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
    counts = [len(part.ends) for part in radial.parts]
    signs = np.concatenate([part.signs for part in radial.parts])
    of_cells = np.full(len(speeds), -1)
    of_cells[near.cells] = np.arange(len(near))
    return _typed(
        rows=of_cells,
        closures=closures * closure_basis.multiples,
        shapes=shapes * shape_basis.multiples,
        first_pairs=rows.searchsorted(np.arange(len(near) + 1)),
        products=products,
        closure_terms=closure_terms,
        shape_terms=shape_terms,
        parts=parts,
        offsets=origins[rows, 0, : cell.dim] - centres,
        cores=_CORE * bores * abs(radial.strengths[parts]) * scales[rows, 0, 0],
        wells=wells,
        frames=np.stack([frames, np.linalg.inv(frames)], axis=1),
        first_poles=np.cumsum([0, *counts]),
        ends=np.concatenate([part.ends for part in radial.parts]),
        strengths=sign * radial.strengths.repeat(counts) * signs,
    )


def _cofactors(at: CellPoints) -> np.ndarray:
    """(cell, point, side and axis) The rates of the heights for a unit velocity, times |det J|."""
    scaled = abs(tensors.determinant(at.jacobian))[..., None, None] * at.inverse_jacobian
    rates = at.reference.height_gradients @ scaled
    rates = np.broadcast_to(rates, (len(at.cells), len(at.points), *rates.shape[2:]))
    return rates.reshape(*rates.shape[:2], rates.shape[2] * at.dim)


def no_radial_tables(cell: ReferenceCell, count: int) -> RadialTables:
    """The tables for so many cells without any radial part."""
    sides = len(cell.sides)
    return _typed(
        rows=np.full(count, -1),
        closures=np.empty((0, sides, 0)),
        shapes=np.empty((0, cell.dim * (sides + 1), 0)),
        first_pairs=[0],
        products=np.empty((0, 2)),
        closure_terms=[],
        shape_terms=[],
        parts=[],
        offsets=np.empty((0, cell.dim)),
        cores=[],
        wells=[],
        frames=np.empty((0, 2, cell.dim, cell.dim)),
        first_poles=[0],
        ends=np.empty((0, 2, cell.dim)),
        strengths=[],
    )


def _typed(**arrays: np.ndarray | list) -> RadialTables:
    """The tables with the one set of types for which the kernel is compiled."""
    reals = ("closures", "shapes", "offsets", "cores", "frames", "ends", "strengths")
    return RadialTables(
        **{
            name: read_only(array, np.float64 if name in reals else np.int64)
            for name, array in arrays.items()
        }
    )


def room_for(tables: RadialTables) -> RadialSeries:
    """Room for the series of a step in any cell of these tables."""
    sides = tables.closures.shape[1]
    dim = tables.offsets.shape[1]
    orders = HIGHEST_ORDER + 1
    before = np.cumsum([0, *np.diff(tables.first_poles)[tables.parts]])
    poles = np.diff(before[tables.first_pairs]).max(initial=0)
    terms = np.zeros((orders, sides + 2 + len(tables.products)))
    terms[0, sides + 1] = 1
    return RadialSeries(
        terms,
        np.zeros((tables.shapes.shape[1], orders)),
        np.zeros((dim, orders)),
        np.zeros((poles, VECTORS, dim, orders)),
        np.zeros((poles, NUMBERS, orders)),
        np.zeros(sides),
    )
