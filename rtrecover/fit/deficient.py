"""The reduced fit: least squares for patches that may not determine the whole polynomial."""

import math

import numpy as np

from ..jit.compiler import read_only
from ..jit.lanes import LANES
from .blending import Stencils, better_in_factors
from .kernels.fit import fit_values, workspace
from .kernels.packing import Batch
from .scheme import Scheme, coefficient_count


def _rounding(degree: int) -> float:
    """What counts as zero. At high degrees, even sound patches have tiny singular values."""
    return 1e-8 if degree < 9 else 1e-12


def graded_inverse(
    design: np.ndarray, ends: list[int], cutoffs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Invert design[..., row, coefficient], using each degree only for what lower ones leave.

    The plain pseudo-inverse would spread even a constant over undetermined higher coefficients.
    This one reproduces every polynomial up to the highest degree that the rows determine. It
    is returned with whether they determine all degrees.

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
    return inverse, complete


def _matrices(batch: Batch, scheme: Scheme) -> list[np.ndarray]:
    """Aᵀ, E and the scales of each kind, for all bundles. A fit of no values leaves them behind."""
    nothing, matrices = read_only(np.empty((0, 0)), np.float64), []
    for bundle in range(len(batch.dofs)):
        one = slice(bundle, bundle + 1)
        x, weights = (tuple(each[one] for each in kinds) for kinds in batch[:2])
        single = Batch(x, weights, *(each[one] for each in batch[2:]))
        work = workspace(single, scheme)
        fit_values(single, scheme.rows, scheme.ansatz, work, nothing, np.empty((1, 0, 0, LANES)))
        matrices.append((work.design, work.evaluation[0], *work.scales))
    return [np.stack(each) for each in zip(*matrices, strict=True)]


def _onto_dofs(on_rows: np.ndarray, scales: list[np.ndarray], scheme: Scheme) -> np.ndarray:
    """Multiply on_rows[bundle, lane, output, row] by S, to get (bundle, output, dof, lane)."""
    parts = []
    for scale, table in zip(scales, scheme.rows, strict=True):
        shape = (scale.shape[1], *table.from_dofs.shape[:2])
        own, on_rows = np.split(on_rows, [math.prod(shape)], axis=-1)
        by_entity = own.reshape(*own.shape[:3], *shape)
        part = np.einsum(
            "Bloeja,Beabl,jbi->Bloei", by_entity, scale, table.from_dofs, optimize=True
        )
        parts.append(part.reshape(*own.shape[:3], -1))
    return np.concatenate(parts, axis=-1).transpose(0, 2, 3, 1).copy()


def graded_stencils(
    batch: Batch, scheme: Scheme, thin: np.ndarray
) -> tuple[Stencils, np.ndarray, np.ndarray]:
    """Fit the flux's own degree, as far as the data goes.

    Lower degrees are determined by a single cell. Where the region is ``thin[bundle, lane]``, the
    highest keeps only what does not magnify noise.

    Returns:
        The stencils; then for each (bundle, lane) the conditioning, and whether the whole
        polynomial was determined.
    """
    design, evaluation, *scales = _matrices(batch, scheme)
    ends = [coefficient_count(len(scheme.ansatz.axes), j) for j in range(scheme.degree + 1)]
    cutoffs = np.full((len(ends), *thin.shape), _rounding(scheme.degree))
    cutoffs[-1, thin] = 1 / scheme.method.conditioning_limit
    inverse, complete = graded_inverse(design.transpose(0, 3, 2, 1), ends, cutoffs)
    evaluation = evaluation[:, :, : ends[-1]].copy()
    factored = better_in_factors(*evaluation.shape[1:3])
    on_rows = inverse if factored else evaluation.transpose(0, 3, 1, 2) @ inverse
    weights = _onto_dofs(on_rows, scales, scheme)
    stencils = Stencils(batch.targets, batch.dofs, weights, evaluation if factored else None)
    conditioning = np.linalg.norm(inverse, axis=(-2, -1)) / np.sqrt(ends[-1])
    return stencils, conditioning, complete
