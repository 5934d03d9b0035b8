"""The radial part at some points."""

from typing import NamedTuple

import numpy as np

from ...bridge.nodes import MapKind
from ...cellwise.geometry import hat_monomials
from ...cellwise.integrals import ROUNDING
from ...cellwise.points import QuadraturePoints
from .bodies import summed
from .kernels.sums import Points, Terms
from .potentials import FreePotentials

# An offset from a centre, or from its image, is off by this share of the coordinates.
_OFFSET_ROUNDING = 16 * np.finfo(float).eps


class Rows(NamedTuple):
    """Some pairs of a cell and an image of a well whose patch holds it.

    Attributes:
        images: (row) The image's number.
        cutoffs: (row, corner) χ.
        amplitudes: (row) The factor of χ V in φ.
        strengths: (row) The factor of χ Ψ in Φ.
        jumps: (row, side) The factor of χ Ψ·n that Φ loses there, as far as this cell counts it.
        is_point: (row) Whether the well has no radius.
    """

    images: np.ndarray
    cutoffs: np.ndarray
    amplitudes: np.ndarray
    strengths: np.ndarray
    jumps: np.ndarray
    is_point: np.ndarray


class Sample:
    """The sums of some rows on each of some cells, as arrays (cell, point, [axis]).

    Args:
        qp: The points.
        places: (row) Its cell's place among those of the points. They do not fall.
        rows: What to sum.
        free: The potentials.

    Attributes:
        potential: φ.
        gradient: ∇φ.
        flux: Φ.
        source: The strengths times Ψ·∇χ, which is what the cut-offs add to div Φ.
        lost: On sides, the flow of Φ that does not pass on, times the density of the area.
    """

    def __init__(
        self, qp: QuadraturePoints, places: np.ndarray, rows: Rows, free: FreePotentials
    ) -> None:
        # Far from the origin, only differences of the nodes keep the digits of a small offset.
        nodes = qp.geometry.nodes(qp.cells)
        copies = qp.geometry.with_nodes(nodes - nodes[:, :1])
        copies.kinds = qp.geometry.kinds[qp.cells]
        offsets = copies.images(copies.cells, qp.points)
        inverses = qp.inverse_jacobian.reshape(*qp.inverse_jacobian.shape[:2], qp.dim**2)
        normals = np.zeros((len(nodes), 1, qp.dim)) if qp.side is None else qp.area_normal
        at = qp.points if qp.points.ndim == 3 else qp.points[None]

        centres = free.images.centres[rows.images]
        sizes = abs(nodes).max(axis=(1, 2), initial=0)[places]
        roundings = _OFFSET_ROUNDING * np.maximum(sizes, abs(centres).max(axis=1, initial=0))
        # None of a point's flow crosses a flat side that holds it. Rounding would make that a peak.
        runs_along = rows.is_point & (copies.kinds[places] != MapKind.CURVED)
        along = np.where(runs_along, roundings, -1)
        terms = Terms(
            places.searchsorted(np.arange(len(nodes) + 1)),
            rows.images,
            nodes[places, 0, : qp.dim] - centres,
            rows.cutoffs @ hat_monomials(qp.reference).T,
            np.column_stack([rows.amplitudes, rows.strengths, rows.jumps[:, qp.side or 0]]),
            np.column_stack([np.full(len(places), ROUNDING), roundings, along]),
        )
        sums = summed(free.bodies, terms, Points(at, offsets, inverses, normals))
        self.potential, self.gradient, self.flux, self.source, self.lost, self._noise = sums

    @property
    def clean_potential(self) -> np.ndarray:
        """φ, or zero where a well and its image cancel. Rounding would pass for rough data."""
        return np.where(abs(self.potential) <= self._noise, 0, self.potential)
