"""Blending: R p = Σ_z λ_z q_z. A fit gives its part of this sum, or the linear map to it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..jit import lanes
from ..jit.compiler import read_only
from .kernels.blending import add_contributions, apply_stencils


class Contributions(NamedTuple):
    """The values of λ_z q_z at the targets, for the vertices z of a batch.

    Attributes:
        targets: (bundle, target, lane) Their numbers; -1 where there is nothing to add.
        values: (bundle, part, dim · target + axis, lane) A part is one real field of several.
    """

    targets: np.ndarray
    values: np.ndarray

    def add_to(self, out: np.ndarray) -> None:
        """Add these contributions to the recovered values out[target, axis, part]."""
        add_contributions(self.values, self.targets, out)


class Stencils(NamedTuple):
    """A batch's linear maps from degrees of freedom to contributions.

    Attributes:
        targets: (bundle, target, lane) As in `Contributions`.
        dofs: (bundle, row, lane) The degrees of freedom that each patch reads.
        weights: (bundle, dim · i + axis, row, lane) Here i is a target, or else a monomial.
        evaluation: (bundle, target, monomial, lane) Present if i is a monomial.
    """

    targets: np.ndarray
    dofs: np.ndarray
    weights: np.ndarray
    evaluation: np.ndarray | None = None

    def apply(self, values: np.ndarray) -> Contributions:
        """The patches' contributions, for a field with the coefficients values[dof, part]."""
        bundles, outputs, rows, _ = self.weights.shape
        out, room = lanes.empty((bundles, values.shape[1], outputs), (rows,))
        apply_stencils(self.weights, self.dofs, read_only(values, np.float64), room, out)
        return Contributions(self.targets, self._at_targets(out))

    def _at_targets(self, outputs: np.ndarray) -> np.ndarray:
        """Take outputs[bundle, :, dim · i + axis, lane] from the monomials to the targets."""
        if self.evaluation is None:
            return outputs
        by_monomial = outputs.reshape(*outputs.shape[:2], self.evaluation.shape[2], -1, lanes.LANES)
        by_target = np.einsum("Btml,Bpmal->Bptal", self.evaluation, by_monomial, order="C")
        return by_target.reshape(*outputs.shape[:2], -1, lanes.LANES)

    def entries(self, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of the stencils as a sparse matrix.

        Row ``dim · target + axis`` gives one component of the recovered field at one target.
        """
        outputs = dim * self.targets[:, :, None, :] + np.arange(dim, dtype=np.int32)[:, None]
        outputs = outputs.reshape(len(outputs), -1, 1, lanes.LANES)
        rows, columns = np.broadcast_arrays(outputs, self.dofs[:, None])
        keep = rows >= 0
        weights = self._at_targets(self.weights.swapaxes(1, 2)).swapaxes(1, 2)
        return rows[keep], columns[keep], weights[keep]


def better_in_factors(targets: int, monomials: int) -> bool:
    """Whether a stencil should map to monomials, with their evaluation at the targets kept apart.

    The product of the two grows like the square of the number of cells in a star. It is quicker to
    apply, so it is kept until it is several times the size of the factors.
    """
    return targets > 4 * monomials


def as_matrix(stencils: list[Stencils], dim: int, shape: tuple[int, int]) -> csr_array:
    """The matrix of the recovery in ``dim`` dimensions: the sum of all batches' stencils."""
    if not stencils:
        return csr_array(shape)
    entries = zip(*(batch.entries(dim) for batch in stencils), strict=True)
    rows, columns, weights = map(np.concatenate, entries)
    return coo_array((weights, (rows, columns)), shape=shape).tocsr()
