"""What fits leave behind: terms of the recovered flux, or the linear maps that give them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..jit import lanes
from ..jit.compiler import read_only
from .kernels.blend import add_terms, apply_stencils


class Terms(NamedTuple):
    """A batch's share of the values at the Lagrange nodes.

    Attributes:
        targets: (block, node, lane) The nodes; -1 where there is nothing to add.
        values: (block, part, dim · node + axis, lane) A part is the real or the imaginary one.
    """

    targets: np.ndarray
    values: np.ndarray

    def add_to(self, out: np.ndarray) -> None:
        """Add to out[target, axis, part]."""
        add_terms(self.values, self.targets, out)


class Stencils(NamedTuple):
    """A batch's linear maps from degrees of freedom to terms.

    Attributes:
        targets: (block, node, lane) As in `Terms`.
        dofs: (block, row, lane) The degrees of freedom that each patch reads.
        weights: (block, output, row, lane) An output is ``dim · node + axis``, or a coefficient.
        evaluation: (block, dim · node + axis, coefficient, lane) None unless they are coefficients.
    """

    targets: np.ndarray
    dofs: np.ndarray
    weights: np.ndarray
    evaluation: np.ndarray | None = None

    def apply(self, values: np.ndarray) -> Terms:
        """The terms for values[dof, part]."""
        blocks, outputs, rows, _ = self.weights.shape
        terms, room = lanes.empty((blocks, values.shape[1], outputs), (rows,))
        apply_stencils(self.weights, self.dofs, read_only(values, np.float64), room, terms)
        if self.evaluation is not None:
            terms = np.einsum("Bocl,Bpcl->Bpol", self.evaluation, terms, order="C")
        return Terms(self.targets, terms)

    def entries(self, dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows ``dim · target + axis``, columns and values of the same map as a matrix."""
        outputs = dim * self.targets[:, :, None, :] + np.arange(dim, dtype=np.int32)[:, None]
        outputs = outputs.reshape(len(outputs), -1, 1, lanes.LANES)
        rows, columns = np.broadcast_arrays(outputs, self.dofs[:, None])
        keep = rows >= 0
        weights = self.weights
        if self.evaluation is not None:
            weights = np.einsum("Bocl,Bcrl->Borl", self.evaluation, weights, optimize=True)
        return rows[keep], columns[keep], weights[keep]


def better_in_factors(outputs: int, coefficients: int) -> bool:
    """Whether to keep the evaluation apart. Multiplied out, a map grows like its star squared."""
    return outputs > 4 * coefficients


def as_matrix(stencils: list[Stencils], dim: int, shape: tuple[int, int]) -> csr_array:
    """The sum of all stencils."""
    if not stencils:
        return csr_array(shape)
    entries = zip(*(batch.entries(dim) for batch in stencils), strict=True)
    rows, columns, weights = map(np.concatenate, entries)
    return coo_array((weights, (rows, columns)), shape=shape).tocsr()
