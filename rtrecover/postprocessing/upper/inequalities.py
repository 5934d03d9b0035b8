"""Poincaré's and the trace inequality on each cell, in the metric of the diffusion.

Take a v of mean zero on the reference cell, or on one of its sides. Both bound its *dual norm*: the
largest mean of v w for ‖∇w‖_K = 1. They are applied on the regular cell with unit edges, so the
constants hold for stretched, distorted and curved cells, and for tensors.

Each comes in two forms. The one in L² needs v's root mean square and the largest K⁻¹. The one in L¹
needs the largest |v| and only the mean of K⁻¹, which serves where K nearly vanishes.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ...algebra import tensors
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...equation.law import resistance
from ...equation.screens import ScreenSource
from ...equation.wells import WellSource
from ...reference.cell import ReferenceCell
from ...reference.rules import gauss
from .oscillation import Oscillation
from .screens import spreading_energy

_HEIGHTS = 4.0 ** -np.arange(1, 8)  # The flatter cells on a side have these shares of the height.
_PEAKED = 20  # From this ratio of the largest K⁻¹ to its mean, the form in L¹ may be better.


def summarise_resistance(qp: QuadraturePoints, diffusion: np.ndarray) -> tuple[np.ndarray, ...]:
    """The ``mean`` and the ``peak`` of `Inequalities`, from the diffusion's samples."""
    if diffusion.ndim == 2 and qp.volume.shape[1] == 1:  # Only a factor varies.
        inverses = 1 / abs(diffusion)
        mean = qp.mean(inverses)
        return resistance(qp, 1 / mean[:, None])[:, 0], inverses.max(axis=1) / mean
    values = resistance(qp, diffusion).real
    values *= np.sign(values[..., :1, :1])
    if values.shape[1] == 1:
        return values[:, 0], np.ones(len(values))
    mean = np.tensordot(values, qp.rule.weights, (1, 0))
    relative = tensors.inverse(mean[:, None]) @ values
    return mean, tensors.largest_eigenvalue(relative).max(axis=1)


class Inequalities(NamedTuple):
    """Bounds of dual norms on each cell, from the resistance Jᵀ K⁻¹ J over the volume's density.

    Attributes:
        reference: The reference cell.
        mean: (cell, a, b) The resistance's mean, with the sign that makes it positive.
        peak: (cell) A factor such that it is nowhere larger than that multiple of the mean.
    """

    reference: ReferenceCell
    mean: np.ndarray
    peak: np.ndarray

    @property
    def is_peaked(self) -> np.ndarray:
        """(cell) Whether an oscillation's largest magnitude is needed there."""
        return self.peak > _PEAKED

    def _factors(self, cells: np.ndarray | slice, frame: np.ndarray) -> tuple[np.ndarray, ...]:
        """By how much |∇w| can exceed ‖∇w‖_K on the regular cell: in L², and in L¹."""
        regular = np.tensordot(self.mean[cells], np.einsum("ai,bj->abij", frame, frame))
        in_l1 = np.where(self.is_peaked[cells], np.einsum("cii->c", regular), np.nan)
        return np.sqrt(self.peak[cells] * tensors.largest_eigenvalue(regular)), np.sqrt(in_l1)

    def poincare(self, oscillation: Oscillation) -> np.ndarray:
        """(cell) The dual norm of a function on the cell."""
        constant, constant_in_l1 = self.reference.poincare_constants
        in_l2, in_l1 = self._factors(slice(None), self.reference.from_regular)
        rms, largest = oscillation
        return np.fmin(constant * in_l2 * rms, constant_in_l1 * in_l1 * largest)

    def trace(self, region: Region, oscillation: Oscillation) -> np.ndarray:
        """(side) The dual norm of a function on a side.

        In L², any cell of the same kind that stands on the side inside the cell will do. At the
        short end of a long cell, a flatter one gives a far smaller constant. In L¹ the mean of K⁻¹
        enters, which is known for the whole cell only.
        """
        cell, (rms, largest) = self.reference, oscillation
        constant, constant_in_l1 = cell.trace_constants
        in_l2, in_l1 = self._factors(region.cells, cell.from_regular)
        for side, height in itertools.product(range(len(cell.sides)), _HEIGHTS):
            chosen, frame = region.sides == side, _flattened(cell, side, height) @ cell.from_regular
            in_l2[chosen] = np.minimum(in_l2[chosen], self._factors(region.cells[chosen], frame)[0])
        return np.fmin(constant * in_l2 * rms, constant_in_l1 * in_l1 * largest)

    def well(self, spread: WellSource) -> np.ndarray:
        """(cell that it reaches) The dual norm of what the moments of a unit well miss.

        Poincaré's inequality on the whole cell is too large by its size over the well's. So for a
        small well it serves on a shrunken cell only, whose mean is tied to the cell's by a radial
        flux from the centre of the shrinking. A screen's source is carried to the whole cell by a
        flux alone.
        """
        cells, moments, sizes, cell = spread.cells, spread.moments, spread.sizes, self.reference
        poincare = cell.poincare_constants[0] * self._factors(cells, cell.from_regular)[0]
        missed = sizes**2 - (moments**2).sum(axis=1)
        on_the_cell = poincare * np.sqrt(np.where(missed > 1e-12 * sizes**2, missed, 0))

        higher = poincare * np.linalg.norm(moments[:, 1:], axis=1)
        if isinstance(spread, ScreenSource):
            energy = spreading_energy(spread, cell, self.peak[cells, None, None] * self.mean[cells])
            return np.minimum(on_the_cell, higher + np.sqrt(energy))
        shrunken = poincare * spread.spans * sizes + higher
        radial = np.sqrt(self._radial_energy(cells, spread.centres, spread.spans))
        return np.minimum(on_the_cell, shrunken + moments[:, 0] * radial)

    def _radial_energy(self, cells: np.ndarray, centres: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The energy of the flux that spreads a unit source from the cell shrunk by s to all of it.

        On the rim of the cell shrunk by t, it is (x − centre) (max(s, t)^−d − 1) / d.
        """
        d, rule = self.reference.dim, gauss(self.reference, 2)
        offsets = rule.points - centres[:, None]
        moments = np.einsum("q,cqa,cqb->cab", rule.weights, offsets, offsets)
        inertia = self.peak[cells] * np.einsum("cab,cab->c", self.mean[cells], moments)
        outside = (-np.log(s) if d == 2 else 1 / s - 1) - (1 - s**2) + (1 - s ** (d + 2)) / (d + 2)
        inside = (1 - s**d) ** 2 * s ** (2 - d) / (d + 2)
        return inertia * abs(outside + inside) * (d + 2) / d**2

    def roundness(self) -> np.ndarray:
        """(cell) 1 for a regular cell in the metric of K; near 0 for a flat or a peaked one."""
        dim, frame = self.reference.dim, self.reference.from_regular
        product = tensors.determinant(self.mean[:, None])[:, 0] * np.linalg.det(frame) ** 2
        return abs(product) ** (1 / dim) / self._factors(slice(None), frame)[0] ** 2


def _flattened(cell: ReferenceCell, side: int, height: float) -> np.ndarray:
    """The Jacobian that keeps a side and lowers the cell, over the root of its determinant."""
    top, base = np.delete(cell.corners, cell.sides[side], axis=0), cell.corners[cell.sides[side]]
    lowering = np.outer(top.mean(axis=0) - base.mean(axis=0), cell.height_gradients[side])
    return (np.eye(cell.dim) - (1 - height) * lowering) / np.sqrt(height)
