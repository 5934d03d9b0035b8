"""The radial part at some points."""

import functools
from typing import NamedTuple

import numpy as np

from ...algebra import tensors
from ...bridge.nodes import MapKind
from ...cellwise.integrals import ROUNDING
from ...cellwise.points import QuadraturePoints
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
    """

    def __init__(
        self, qp: QuadraturePoints, places: np.ndarray, rows: Rows, free: FreePotentials
    ) -> None:
        self._qp = qp
        self._places = places
        self._rows = rows
        # Far from the origin, only differences of the nodes keep the digits of a small offset.
        self._nodes = nodes = qp.geometry.nodes(qp.cells)
        copies = qp.geometry.with_nodes(nodes - nodes[:, :1])
        copies.kinds = qp.geometry.kinds[qp.cells]
        self._centres = free.images.centres[rows.images, None]
        self._offsets = copies.images(copies.cells, qp.points)[places]
        self._offsets += nodes[places, :1, : qp.dim] - self._centres
        self._values, self._gradients, self._fluxes = free(rows.images, self._offsets)
        hats = qp.reference.hats(qp.points)
        if hats.ndim == 2:
            self._chi = rows.cutoffs @ hats.T
        else:
            self._chi = (hats[places] @ rows.cutoffs[..., None])[..., 0]

    @property
    def potential(self) -> np.ndarray:
        """φ."""
        return self._sums(self._rows.amplitudes[:, None] * self._chi * self._values)

    @property
    def clean_potential(self) -> np.ndarray:
        """φ, or zero where a well and its image cancel. Rounding would pass for rough data."""
        noise = ROUNDING * abs(self._values) + self._rounding * abs(self._gradients).sum(axis=2)
        potential = self.potential
        is_noise = abs(potential) <= self._sums(
            abs(self._rows.amplitudes[:, None]) * self._chi * noise
        )
        return np.where(is_noise, 0, potential)

    @property
    def gradient(self) -> np.ndarray:
        """∇φ."""
        amplitudes = self._rows.amplitudes[:, None]
        terms = (amplitudes * self._chi)[..., None] * self._gradients
        terms += (amplitudes * self._values)[..., None] * self._slopes
        return self._sums(terms)

    @property
    def flux(self) -> np.ndarray:
        """Φ."""
        return self._sums((self._rows.strengths[:, None] * self._chi)[..., None] * self._fluxes)

    @property
    def source(self) -> np.ndarray:
        """The strengths times Ψ·∇χ, which is what the cut-offs add to div Φ."""
        return self._sums(self._rows.strengths[:, None] * tensors.dot(self._fluxes, self._slopes))

    @property
    def lost(self) -> np.ndarray:
        """On sides, the flow of Φ that does not pass on, times the density of the area.

        None of a point's flow crosses a flat side that holds it. Rounding would make that a peak.
        """
        qp = self._qp
        normals = qp.area_normal[self._places]
        flows = tensors.dot(self._fluxes, normals)
        is_flat = qp.geometry.kinds[qp.cells[self._places]] != MapKind.CURVED
        heights = abs(tensors.dot(self._offsets, normals))
        is_along = heights <= self._rounding * np.linalg.norm(normals, axis=2)
        flows[is_along & (self._rows.is_point & is_flat)[:, None]] = 0
        return self._sums(flows * self._rows.jumps[:, qp.side, None] * self._chi)

    @property
    def _rounding(self) -> np.ndarray:
        """(row, 1) How far rounding may put an offset off."""
        sizes = abs(self._nodes).max(axis=(1, 2), initial=0)[self._places]
        sizes = np.maximum(sizes, abs(self._centres).max(axis=(1, 2), initial=0))
        return _OFFSET_ROUNDING * sizes[:, None]

    @functools.cached_property
    def _slopes(self) -> np.ndarray:
        """(row, point, axis) ∇χ, with one point if it is constant."""
        qp = self._qp
        cell = qp.reference
        points = cell.centroid[None] if cell.is_simplex else qp.points
        table = np.moveaxis(cell.hat_gradients(points.reshape(-1, cell.dim)), 0, 1)
        table = table.reshape(*points.shape, len(cell.corners))
        differences = self._rows.cutoffs - self._rows.cutoffs[:, :1]
        if points.ndim == 2:
            slopes = np.tensordot(differences, table, (1, 2))
        else:
            slopes = np.einsum("rqan,rn->rqa", table[self._places], differences)
        return tensors.apply(qp.inverse_jacobian[self._places], slopes, transposed=True)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """(cell, ...) The sums of values[row, ...] on each cell."""
        present, starts = np.unique(self._places, return_index=True)
        if len(present) < len(values):
            values = np.add.reduceat(values, starts)
        if len(present) == len(self._qp.cells):
            return values
        sums = np.zeros((len(self._qp.cells), *values.shape[1:]), values.dtype)
        sums[present] = values
        return sums
