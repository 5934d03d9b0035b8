"""Least squares for patches that may not determine the whole polynomial."""

from typing import NamedTuple

import numpy as np

from ..jit.compiler import read_only
from .kernels.fit import Workspace, fit_values, workspace
from .kernels.packing import Batch
from .scheme import Moments, Scheme, coefficient_count
from .stencils import Stencils, better_in_factors


def _rounding(degree: int) -> float:
    """What counts as zero. At high degrees, even sound patches have tiny singular values."""
    return 1e-8 if degree < 9 else 1e-12


class GradedInverse(NamedTuple):
    """A generalised inverse (..., coefficient, row), and whether it is a left inverse."""

    matrix: np.ndarray
    complete: np.ndarray


def graded_inverse(design: np.ndarray, ends: list[int], cutoffs: np.ndarray) -> GradedInverse:
    """Invert design[..., row, coefficient], using each degree only for what lower ones leave.

    The plain pseudo-inverse would spread even a constant over undetermined higher coefficients.
    This one reproduces every polynomial up to the highest degree that the rows determine.

    Args:
        design: The matrices, with their columns by rising degree.
        ends: Where the columns of each degree end.
        cutoffs: (degree, ...) Smaller singular values count as zero, relative to the columns' norm.
    """
    inverse = np.zeros((*design.shape[:-2], 0, design.shape[-2]))
    complete = np.ones(design.shape[:-2], dtype=bool)
    for start, end, cutoff in zip([0, *ends], ends, cutoffs, strict=False):
        lower, columns = design[..., :start], design[..., start:end]
        explained = inverse @ columns
        u, singular, vt = np.linalg.svd(columns - lower @ explained, full_matrices=False)
        typical = np.linalg.norm(columns, axis=(-2, -1)) / np.sqrt(end - start)
        keep = singular > (cutoff * typical)[..., None]
        reciprocal = np.divide(1, singular, out=np.zeros_like(singular), where=keep)
        new = vt.swapaxes(-2, -1) @ (reciprocal[..., None] * u.swapaxes(-2, -1))
        new -= (new @ lower) @ inverse  # zero but for rounding, which small singular values magnify
        inverse = np.concatenate([inverse - explained @ new, new], axis=-2)
        complete &= keep.sum(axis=-1) == end - start
    return GradedInverse(inverse, complete)


def _onto_dofs(weights: np.ndarray, scales: np.ndarray, moments: Moments) -> np.ndarray:
    """Turn weights[block, lane, output, row] on one kind of entity's rows into ones on its dofs."""
    tests, directions, _ = moments.from_dofs.shape
    by_entity = weights.reshape(*weights.shape[:3], scales.shape[1], tests, directions)
    on_dofs = np.einsum(
        "Bloeja,Beabl,jbi->Bloei", by_entity, scales, moments.from_dofs, optimize=True
    )
    return on_dofs.reshape(weights.shape)


def _problems(batch: Batch, scheme: Scheme) -> Workspace:
    """The matrices of every block, from a fit of no values."""
    blocks, nodes, _, dim, lanes = batch.node_x.shape
    work = workspace(batch, scheme.tables, slots=blocks)
    nothing = read_only(np.empty((0, 0)), np.float64)
    fit_values(batch, scheme.tables, work, nothing, np.empty((blocks, 0, dim * nodes, lanes)))
    return work


def graded_stencils(
    batch: Batch, scheme: Scheme, thin: np.ndarray
) -> tuple[Stencils, np.ndarray, np.ndarray]:
    """Fit the flux's own degree, as far as the data goes.

    Lower degrees are determined by a single cell. Where the region is ``thin[block, lane]``, the
    highest keeps only what does not magnify noise.

    Returns:
        The stencils; then for each (block, lane) the amplification of noise, and
        whether the whole polynomial was determined.
    """
    tables, work = scheme.tables, _problems(batch, scheme)
    ends = [coefficient_count(len(tables.basis.axes), j) for j in range(scheme.degree + 1)]
    cutoffs = np.full((len(ends), *thin.shape), _rounding(scheme.degree))
    cutoffs[-1, thin] = 1 / scheme.method.amplification_limit
    inverse = graded_inverse(work.design.transpose(0, 3, 2, 1), ends, cutoffs)
    evaluation = work.evaluation[:, :, : ends[-1]]
    factored = better_in_factors(*evaluation.shape[1:3])
    on_rows = inverse.matrix if factored else evaluation.transpose(0, 3, 1, 2) @ inverse.matrix
    split = batch.facet_x.shape[1] * scheme.layout.facet_dofs
    on_facets = _onto_dofs(on_rows[..., :split], work.facet_scales, tables.facets)
    on_cells = _onto_dofs(on_rows[..., split:], work.cell_scales, tables.cells)
    weights = np.concatenate([on_facets, on_cells], axis=-1).transpose(0, 2, 3, 1)
    amplification = np.linalg.norm(inverse.matrix, axis=(-2, -1)) / np.sqrt(ends[-1])
    stencils = Stencils(
        batch.targets, batch.dofs, weights.copy(), evaluation.copy() if factored else None
    )
    return stencils, amplification, inverse.complete
