"""Prove the amplitude of the lifting's tail, for boundary values that have ranges.

On a piece of a side, let the data be a Taylor polynomial plus a remainder R. A rule that is exact
for squares of polynomials projects the tail, which is that projection, plus R less its own. The
`levels` of a polynomial are known, and those of R follow from the data's slopes. At a kink, the
data and the expansion are bounded apart instead. A piece on which both ways leave much in doubt is
cut, and its one level of surpluses is measured.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ...algebra.batched import chunks
from ...bridge import topology
from ...bridge.seams import on_seam
from ...cellwise.fields import Ranger, Sampler
from ...cellwise.pieces import Pieces
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...ranges import tensors
from ...ranges.range import quietly
from ...ranges.tensors import Ranges
from ...reference.hierarchy import Hierarchy
from ...reference.rules import gauss
from .levels import SPACING, Levels, levels_of
from .series import Tail
from .sides import EDGE_DEGREE, DirichletSides

_EXTRA_DEGREES = 4  # With so many beyond the expansion's, the remainder is far below the tail.
_DOUBT = 0.2  # A side is cut until no more than this share of its amplitude is in doubt.
_MOST_PIECES = 256  # So many of one size follow a kink across a face for six halvings.
_LEAST_SIZE = 1e3  # A piece is this many times as large as its rim, at least.


def prove_tail(
    sides: DirichletSides,
    basis: Hierarchy,
    terms: np.ndarray,
    rms: np.ndarray,
    negligible: np.ndarray,
) -> Tail | str:
    """Bound the series for the data less Σ terms[side, function] basis. Collective.

    Args:
        sides: The sides and their data.
        basis: The hierarchical basis on a side.
        terms: (side, function) The coefficients of the data's expansion.
        rms: (side) The tail's root mean square at some points.
        negligible: (side) An amplitude that is not worth any work.

    Returns:
        The tail, or else why it has no proof.
    """
    if reason := sides.without_ranges or _unproved_edges(sides):
        return reason
    amplitudes = np.zeros(len(terms))
    for (sampling, field, _), rows in zip(sides.data, sides.rows, strict=True):
        rounding = sides.local_rounding[rows]
        is_polynomial = field.degree is not None and field.degree <= basis.degree
        if is_polynomial and not sampling.region[rms[rows] > rounding].count():
            continue
        levels = levels_of(basis.reference, basis.degree + _EXTRA_DEGREES)
        whole = _Tails(
            levels,
            field.sampler(levels.rule, True),
            field.ranger(True),
            terms[rows] @ (basis(levels.rule.points).T @ levels.tests),
            rounding,
            negligible[rows],
        )
        amplitudes[rows] = sampling.region.map(levels.rule, whole.amplitudes)
        if (unbounded := sampling.region[~np.isfinite(amplitudes[rows])]).count():
            return f"{field.name} may jump, or has no bounded slope, in {unbounded.describe()}"
    on_edges = amplitudes[:, None].repeat(len(basis.reference.edges), axis=1)
    return Tail(amplitudes, on_edges, np.zeros(len(terms), bool), SPACING)


def _unproved_edges(sides: DirichletSides) -> str | None:
    """Say where two faces' data may differ along their common edge, if anywhere. Collective.

    They agree if they are one continuous formula, and the edge lies in one place. Otherwise they
    have been compared at some points, which is a proof if both are polynomials of the
    `EDGE_DEGREE`, up to rounding.
    """
    if sides.region.dim == 1:
        return None
    fields = [each.field for each in sides.data]
    labels = np.concatenate(
        [
            np.full(sides.edges[rows].shape, fields.index(each))
            for each, rows in zip(fields, sides.rows, strict=True)
        ]
    )
    # The labels at an edge are all the same just if their variance vanishes.
    mean, square = sides.means(sides.edges, labels[..., None] ** [1.0, 2.0]).at(sides.edges).T
    meets_another = (square > mean**2).any(axis=0)
    for field, rows in zip(fields, sides.rows, strict=True):
        if field.degree is not None and field.degree <= EDGE_DEGREE:
            continue
        if field.is_continuous:
            rows = rows[meets_another[rows] | _at_periodic_seam(sides.region[rows])]
        faces = sides.region[rows]
        work = functools.partial(_distances, field.ranger(True))
        rough = faces[faces.map(gauss(faces.reference, EDGE_DEGREE), work) > sides.rounding[rows]]
        if rough.count():
            return (
                f"{field.name} is too rough to rule out a jump at the edges of {rough.describe()}"
            )
    return None


def _at_periodic_seam(faces: Region) -> np.ndarray:
    """(face) Whether it touches a periodic seam, across which x itself jumps. Collective."""
    msh = faces.mesh
    corners = faces.geometry.reference.sides[faces.sides]
    return on_seam(msh, topology.corners(msh))[faces.cells[:, None], corners].any(axis=1)


def _distances(ranger: Ranger, qp: QuadraturePoints) -> np.ndarray:
    """(side) How far a field may be from a polynomial of the `EDGE_DEGREE`."""
    return tensors.distance(ranger(Pieces.of(qp, EDGE_DEGREE + 1)), EDGE_DEGREE)


@dataclass(frozen=True)
class _Tails:
    """One datum less its expansion, on all of its sides.

    Attributes:
        levels: The tables for the polynomials.
        sampler: Gives the datum's values.
        ranger: Gives its ranges.
        expansions: (side, function) The expansion's orthonormal coefficients.
        rounding: (side) Smaller parts of the tail are neglected.
        negligible: (side) An amplitude that is not worth any work.
    """

    levels: Levels
    sampler: Sampler
    ranger: Ranger
    expansions: np.ndarray
    rounding: np.ndarray
    negligible: np.ndarray

    def amplitudes(self, qp: QuadraturePoints) -> np.ndarray:
        """(side) The amplitudes on the sides of some points. Those that are cut go in batches."""
        whole = Pieces.of(qp, self.levels.order)
        rows = np.arange(len(self.rounding))[qp.rows]
        amplitudes, is_doubtful = self._summed(whole, rows, 1)
        doubtful = np.flatnonzero(is_doubtful)
        for batch in chunks(len(doubtful), _MOST_PIECES * len(qp.rule.weights) // 8):
            chosen = doubtful[batch]
            amplitudes[chosen], _ = self._summed(whole.only(chosen), rows[chosen], _MOST_PIECES)
        return amplitudes

    @quietly
    def _summed(self, whole: Pieces, rows: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        """(side) The amplitudes, and whether a side wanted more than the most pieces at once."""
        levels = self.levels
        pieces = whole
        owners = np.arange(len(whole))
        expansions = self.expansions[rows]
        amplitudes = np.zeros(len(whole))
        is_doubtful = np.zeros(len(whole), bool)
        size = 1.0

        def on_sides(terms: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
            """(side) The sum of the series that has terms[piece, level] on the chosen pieces."""
            squares = np.zeros((len(whole), terms.shape[1]))
            np.add.at(squares, owners[chosen], terms[chosen] ** 2)
            return np.sqrt(size ** (whole.reference.dim - 1) * squares).sum(axis=1)

        while len(pieces):
            rims = whole.insets[owners]
            found = self.ranger(pieces if size == 1 else _overlapping(pieces, rims))
            seen, terms = self._terms(pieces, found, expansions, self.rounding[rows[owners]])
            doubts = np.maximum(terms - seen, 0).sum(axis=1, keepdims=True)
            allowed = _DOUBT * (amplitudes + on_sides(seen)) + self.negligible[rows]
            counts = np.bincount(owners, minlength=len(whole))
            shares = doubts[:, 0] * np.sqrt(size ** (whole.reference.dim - 1) * counts[owners])
            cut = (on_sides(doubts) > allowed)[owners] & (shares > allowed[owners])
            is_doubtful |= (
                np.bincount(owners[cut], minlength=len(whole)) * len(levels.children) > most
            )
            cut &= ~is_doubtful[owners] & (size > _LEAST_SIZE * rims)
            amplitudes += on_sides(terms, ~cut)
            if not cut.any():
                break

            pieces, owners, expansions = pieces.only(cut), owners[cut], expansions[cut]
            samples = self.sampler(_drawn_in(pieces, rims[cut]).at(levels.points))
            surpluses = (samples - expansions @ levels.values) @ levels.stencils
            weight = SPACING ** ((whole.reference.dim - 1) / 2)
            amplitudes += on_sides(weight * np.linalg.norm(surpluses, axis=1, keepdims=True))

            count = len(levels.children)
            corners = levels.children @ pieces.corners[..., None, :, :]
            corners = np.broadcast_to(corners, (len(pieces), *corners.shape[-3:]))
            pieces = pieces.only(np.arange(len(pieces)).repeat(count))
            pieces.corners = corners.reshape(-1, *corners.shape[2:])
            expansions = np.tensordot(expansions, levels.restrictions, 1).reshape(len(pieces), -1)
            owners = owners.repeat(count)
            size /= 2
        return amplitudes, is_doubtful

    def _terms(
        self, pieces: Pieces, found: Ranges, expansions: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(piece, level) The terms of the tail's projection, and bounds of the tail's own."""
        levels = self.levels
        samples = self.sampler(pieces.at(levels.rule.points)) * np.ones(len(levels.tests))
        seen = levels.of_polynomials(samples @ levels.tests - expansions, noise)

        slopes = np.array([tensors.slope(found, j) for j in range(1, levels.order + 1)])
        orders = slopes[1:].argmin(axis=0) + 2
        rest = slopes[1:].min(axis=0)
        remainder = levels.of_slopes(rest, orders * rest, orders * (orders - 1) / 2 * rest)
        together = seen + levels.of_projections(rest) + remainder
        data = levels.of_slopes(tensors.distance(found, 0), slopes[0], slopes[1])
        apart = data + levels.of_polynomials(expansions, noise)
        is_resolved = tensors.distance(found, levels.order - 1) <= noise
        return seen, np.where(is_resolved[:, None], seen, np.minimum(together, apart))


def _drawn_in(pieces: Pieces, rims: np.ndarray) -> Pieces:
    """The same pieces of sides that have been drawn in by a few times their rims[piece]."""
    centre = pieces.reference.centroid
    corners = centre + (1 - 6 * rims[:, None, None]) * (pieces.corners - centre)
    return Pieces(pieces.geometry, pieces.cells, pieces.side, corners, pieces.order)


def _overlapping(pieces: Pieces, rims: np.ndarray) -> Pieces:
    """Pieces that reach over their cuts, so that no jump hides there, but not off their side."""
    centres = pieces.corners.mean(axis=1, keepdims=True)
    corners = centres + (1 + 2 * pieces.insets[:, None, None]) * (pieces.corners - centres)
    return _drawn_in(
        Pieces(pieces.geometry, pieces.cells, pieces.side, corners, pieces.order), rims
    )
