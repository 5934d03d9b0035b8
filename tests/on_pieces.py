"""Draw pieces of cells, and compare a field's ranges on them with its samples."""

import numpy as np
from dolfinx import default_scalar_type

from rtrecover.cellwise.fields import Field
from rtrecover.cellwise.formulas import Expression
from rtrecover.cellwise.geometry import Geometry
from rtrecover.cellwise.pieces import Pieces
from rtrecover.reference.rules import gauss

ORDER = 5
ROUNDING = 1e-11  # of a formula's size, which leaves room for its cancellations


def as_field(formula, msh):
    return formula if isinstance(formula, Field) else Expression(formula, msh, default_scalar_type)


def ranges_of(formula, msh, order=2, side=None):
    """The ranges on all cells, or on one side of each."""
    geometry = Geometry(msh)
    pieces = Pieces(geometry, geometry.cells, side, order=order)
    return as_field(formula, msh).ranger(side is not None)(pieces)


def random_pieces(msh, rng, count, side=None, cells=None):
    """Simplices of any shape, or boxes, from a whole cell down to a hundredth of one."""
    geometry = Geometry(msh)
    cell = geometry.reference if side is None else geometry.reference.facet
    cells = geometry.cells if cells is None else cells
    count *= bool(len(cells))
    sizes = 10 ** rng.uniform(-2, 0, (count, 1, 1))
    if cell.is_simplex:
        shapes = rng.dirichlet(np.full(cell.dim + 1, 0.3), (count, cell.dim + 1)) @ cell.corners
    else:
        shapes = cell.corners * rng.uniform(0.3, 1, (count, 1, cell.dim))
    places = inside(cell, rng, count)[:, None]
    return Pieces(
        geometry, rng.choice(cells, count), side, places + sizes * (shapes - places), ORDER
    )


def inside(cell, rng, count):
    """(point, axis) Random points, which crowd towards the boundary but keep off the rim."""
    points = rng.dirichlet(np.full(len(cell.corners), 0.4), count) @ cell.corners
    return points + 1e-6 * (cell.centroid - points)


def check_against_samples(formula, msh, pieces):
    """Assert all that a field's ranges claim, and return them."""
    field = as_field(formula, msh)
    on_sides = pieces.side is not None
    found = field.ranger(on_sides)(pieces)
    sampler = field._sampler(gauss(pieces.reference, 0), on_sides)  # This one lets NaN pass.
    check(found, lambda points: sampler(pieces.at(points)), pieces.reference)
    return found


def check(found, sample, cell):
    """Compare ranges with sample(points)[piece, point, ...], at points of their reference cell."""
    rng = np.random.default_rng(0)
    dense = inside(cell, rng, 150)
    # On a line x + t v, a divided difference is a mean of the Taylor coefficient of its order.
    ends = cell.corners + 1e-6 * (cell.centroid - cell.corners)
    places = np.linspace(0, 1, ORDER + 1)[:, None, None]
    points = np.vstack([dense, *(cell.centroid + places * (ends - cell.centroid))])
    samples = sample(points)
    samples = np.broadcast_to(samples, (len(samples), len(points), *samples.shape[2:]))
    found = np.asarray(found, object)
    assert found.shape == samples.shape[2:]
    for index, part in ((i, part) for i in np.ndindex(found.shape) for part in ("real", "imag")):
        claim, values = getattr(found[index], part), getattr(samples[:, :, *index], part)
        assert not any(np.isnan(each).any() for each in (claim.low, claim.high, claim.slopes))
        is_finite = np.isfinite(samples[:, :, *index])
        assert (claim.is_partial | is_finite.all(axis=1) | (part == "imag")).all()
        values = np.where(is_finite, values, np.nan).T
        with np.errstate(invalid="ignore", over="ignore"):
            size = np.fmax.reduce(abs(values), axis=0, initial=0)
            slack = ROUNDING * (size + np.median(size) if size.size else size)
            assert not (values < claim.low - slack).any()
            assert not (values > claim.high + slack).any()
            corners = np.broadcast_to(claim.corners, (len(cell.corners), len(size)))
            # The corners are those of the piece without its rim.
            rim = 1e-7 * claim.slope(1)
            assert not (abs(values - cell.hats(points) @ corners) > claim.bend + slack + rim).any()
            differences = values[len(dense) :].reshape(ORDER + 1, len(ends), len(size))
            for order in range(1, ORDER + 1):
                differences = np.diff(differences, axis=0) * ORDER / order
                assert not (abs(differences) > claim.slope(order) + 1e3 * slack).any()
            for degree, distance in enumerate(claim.distances(3)):
                rows = cell.polynomial_degrees(degree).sum(axis=1) <= degree
                basis = np.linalg.qr(cell.orthonormal(degree, points)[0, rows].T)[0]
                rest = values - basis @ (basis.T @ values)
                assert not (np.sqrt((rest**2).mean(axis=0)) > distance + slack).any()
