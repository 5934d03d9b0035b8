"""Poincaré's and the trace inequality on each cell, in the metric of the diffusion.

Take a density of mean zero on the reference cell, or on one of its sides. Both bound its *dual
norm*: the most work that it does on a w with ∫ K∇w·∇w = 1 in the cell. They are applied on the
regular cell with unit edges, so the constants hold for cells of any shape, and for tensors.

Each comes in two forms. The one in L² needs the density's root mean square and the largest K⁻¹. The
one in L¹ needs its largest magnitude and only the mean of K⁻¹, and serves where K nearly vanishes.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ..algebra import tensors
from ..cellwise.integrals import Sampled
from ..cellwise.points import QuadraturePoints
from ..reference.bernstein import in_bernstein_basis
from ..reference.cell import ReferenceCell
from ..reference.fluxes import raviart_thomas
from .density import Density

_HEIGHTS = 4.0 ** -np.arange(8)  # The cells on a side have these shares of the height.
_PEAKED = 20  # From this ratio of the largest K⁻¹ to its mean, the form in L¹ may be better.


def envelope(qp: QuadraturePoints, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of definite values[cell, point, a, b], and the least multiple of it above them all.

    Both are positive, whatever the sign of the values.
    """
    values = values.real * np.sign(values.real[..., :1, :1])
    if values.shape[1] == 1:
        return values[:, 0], np.ones(len(values))
    mean = np.tensordot(values, qp.rule.weights, (1, 0))
    relative = tensors.inverse(mean[:, None]) @ values
    return mean, tensors.largest_eigenvalue(relative).max(axis=1)


@dataclass(frozen=True, eq=False)
class Inequalities:
    """Bounds of dual norms on each cell, from the resistance Jᵀ K⁻¹ J over the volume's density.

    Attributes:
        reference: The reference cell.
        mean: (cell, a, b) The resistance's sampled mean, with the sign that makes it positive.
        peak: (cell) A factor such that it is nowhere larger than that multiple of the mean.
        excess: (cell) A factor such that its true mean is no larger than that multiple either.
        sampled: Why these factors are only those of the samples, if they are.
    """

    reference: ReferenceCell
    mean: np.ndarray
    peak: np.ndarray
    excess: np.ndarray
    sampled: Sampled

    def dual_norm(self, density: Density) -> np.ndarray:
        """(member) A bound of the dual norm of a density less its mean, on cells or on sides."""
        region = density.region
        if region.sides is None:
            in_l2 = self.poincare[region.cells]
            constant_in_l1 = self.reference.poincare_constants[1]
        else:
            in_l2 = self._trace(region.cells, region.sides)
            constant_in_l1 = self.reference.trace_constants[1]
        norms = in_l2 * density.oscillation

        peaked = np.flatnonzero(self.peak[region.cells] > _PEAKED)
        if not len(peaked):
            return norms
        regular = self._on_regular(region.cells[peaked], self.reference.from_regular)
        in_l1 = constant_in_l1 * np.sqrt(
            self.excess[region.cells[peaked]] * np.einsum("cii->c", regular)
        )
        norms[peaked] = np.minimum(norms[peaked], in_l1 * _largest_oscillation(density, peaked))
        return norms

    @functools.cached_property
    def poincare(self) -> np.ndarray:
        """(cell) The dual norm of a density on the cell whose root mean square is 1."""
        constant = self.reference.poincare_constants[0]
        return constant * self._stretch(slice(None), self.reference.from_regular)

    @functools.cached_property
    def roundness(self) -> np.ndarray:
        """(cell) About the least resistance over the largest. It is 1 for a regular cell."""
        regular = self._on_regular(slice(None), self.reference.from_regular)
        least = 1 / tensors.largest_eigenvalue(tensors.inverse(regular[:, None])[:, 0])
        return np.nan_to_num(least / tensors.largest_eigenvalue(regular)) / self.peak

    @functools.cached_property
    def to_sides(self) -> np.ndarray:
        """(cell, side) The most by which the means of such a w on the cell and the side differ.

        That is the norm of the side's lowest Raviart–Thomas function, which is bounded axis by
        axis. Each of its components is largest at a corner.
        """
        cell = self.reference
        largest = abs(raviart_thomas(cell, 1).functions(cell.corners)).max(axis=0)
        return np.sqrt(np.einsum("c,caa->ca", self.excess, self.mean)) @ largest

    def _trace(self, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """(side) The dual norm of a density on a side whose root mean square is 1.

        Any cell of the same kind that stands on the side inside the cell will do. At the short end
        of a long cell, a flatter one gives a far smaller constant.
        """
        cell = self.reference
        frames = _frames_on_sides(cell)[sides]
        regular = frames.swapaxes(2, 3) @ self.mean[cells, None] @ frames
        least = tensors.largest_eigenvalue(regular).min(axis=1)
        return cell.trace_constants[0] * np.sqrt(self.peak[cells] * least)

    def _on_regular(self, cells: np.ndarray | slice, frame: np.ndarray) -> np.ndarray:
        """(cell, i, j) The mean resistance on the regular cell that a frame maps into the cell."""
        return np.tensordot(self.mean[cells], np.einsum("ai,bj->abij", frame, frame))

    def _stretch(self, cells: np.ndarray | slice, frame: np.ndarray) -> np.ndarray:
        """(cell) The largest root mean square of such a w's gradient on that regular cell."""
        regular = self._on_regular(cells, frame)
        return np.sqrt(self.peak[cells] * tensors.largest_eigenvalue(regular))


def _largest_oscillation(density: Density, rows: np.ndarray) -> np.ndarray:
    """(row) A bound of the magnitude of a density less its mean."""
    table = in_bernstein_basis(density.basis)[1:]
    values = abs(density.moments[rows, 1:] @ table) + density.errors[rows, 1:] @ abs(table)
    return values.max(axis=1) + np.broadcast_to(density.tail_peak, len(density.region))[rows]


@functools.cache
def _frames_on_sides(cell: ReferenceCell) -> np.ndarray:
    """(side, height, a, i) The maps from the regular cell to flatter and flatter ones on a side."""
    sides = range(len(cell.sides))
    flattened = [[_flattened(cell, side, height) for height in _HEIGHTS] for side in sides]
    return np.array(flattened) @ cell.from_regular


def _flattened(cell: ReferenceCell, side: int, height: float) -> np.ndarray:
    """The Jacobian that keeps a side and lowers the cell, over the root of its determinant."""
    top = np.delete(cell.corners, cell.sides[side], axis=0).mean(axis=0)
    base = cell.corners[cell.sides[side]].mean(axis=0)
    lowering = np.outer(top - base, cell.height_gradients[side])
    return (np.eye(cell.dim) - (1 - height) * lowering) / np.sqrt(height)
