"""The reduced fit: least squares for patches that may not determine the whole polynomial."""

import math

import numpy as np

from ..jit.compiler import read_only
from ..jit.lanes import LANES
from .batches import dofs_of, targets_of
from .blending import Stencils, better_in_factors
from .kernels.fit import fit_values, workspace
from .kernels.packing import Batch, Picked
from .scheme import Scheme, coefficient_count


def _rounding(degree: int) -> float:
    """The relative size below which a singular value counts as zero, in a fit of this degree.

    From degree 9, even sound patches have singular values below the usual limit.
    """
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
        lower = design[..., :start]
        columns = design[..., start:end]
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
    """The design matrix, the evaluation, the components and each kind's scales, for each bundle.

    A fit of no values leaves them behind in its workspace.
    """
    nothing = read_only(np.empty((0, 0)), np.float64)
    matrices = []
    for bundle in range(len(batch.origins)):
        single = _one_bundle(batch, bundle)
        work = workspace(single, scheme)
        outputs = len(scheme.ansatz.axes) * single.targets.numbers.shape[1]
        no_result = np.empty((1, 0, outputs, LANES))
        fit_values(single, scheme.rows, scheme.ansatz, work, nothing, no_result)
        moments, along = work.design
        design = moments if along is None else moments[:, :, None] * along[:, None]
        design = design.reshape(len(design), -1, len(scheme.ansatz.axes), LANES)
        scales = (scales for _, scales, _ in work.entities)
        matrices.append((design, work.evaluation[0], work.bases[1], *scales))
    return [np.stack(each) for each in zip(*matrices, strict=True)]


def _one_bundle(batch: Batch, bundle: int) -> Batch:
    one = slice(bundle, bundle + 1)
    *entities, targets = (
        Picked(each.members, each.numbers[one], each.weights[one])
        for each in (*batch.entities, batch.targets)
    )
    return Batch(batch.origins[one], tuple(entities), targets)


def _onto_dofs(on_rows: np.ndarray, scales: list[np.ndarray], scheme: Scheme) -> np.ndarray:
    """Turn a map from a patch's rows into one from its degrees of freedom.

    This multiplies on_rows[bundle, lane, output, row] by the scaling S of `kernels/fit`, and gives
    the axes (bundle, output, dof, lane).
    """
    parts = []
    for scale, table in zip(scales, scheme.rows, strict=True):
        shape = (scale.shape[1], *table.from_dofs.shape[:2])
        own, on_rows = np.split(on_rows, [math.prod(shape)], axis=-1)
        by_entity = own.reshape(*own.shape[:3], *shape)
        part = np.einsum(
            "Bloeaj,Beabl,bji->Bloei", by_entity, scale, table.from_dofs, optimize=True
        )
        parts.append(part.reshape(*own.shape[:3], -1))
    return np.concatenate(parts, axis=-1).transpose(0, 2, 3, 1).copy()


def graded_stencils(
    batch: Batch, scheme: Scheme, thin: np.ndarray
) -> tuple[Stencils, np.ndarray, np.ndarray]:
    """Fit polynomials of the flux's own degree to a batch, as far as each patch determines them.

    Args:
        batch: The patches.
        scheme: The method and the element.
        thin: (bundle, lane) Whether the patch lies in a thin region. There, the highest degree
            keeps only what does not magnify noise. A single cell determines the lower degrees.

    Returns:
        The stencils; then for each (bundle, lane) the conditioning, and whether the whole
        polynomial was determined.
    """
    design, evaluation, components, *scales = _matrices(batch, scheme)
    dim = len(scheme.ansatz.axes)
    ends = [coefficient_count(dim, j) for j in range(scheme.degree + 1)]
    cutoffs = np.full((len(ends), *thin.shape), _rounding(scheme.degree))
    cutoffs[-1, thin] = 1 / scheme.method.conditioning_limit
    rising = np.moveaxis(design[:, :, ::-1], -1, 1)  # (bundle, lane, row, monomial, component)
    inverse, complete = graded_inverse(rising.reshape(*rising.shape[:3], -1), ends, cutoffs)

    evaluation = evaluation[:, :, ::-1][:, :, : ends[-1] // dim].copy()
    by_monomial = inverse.reshape(*thin.shape, -1, dim, inverse.shape[-1])
    on_rows = np.einsum("Bbal,Blmbr->Blmar", components, by_monomial)
    factored = better_in_factors(*evaluation.shape[1:3])
    if not factored:
        on_rows = np.einsum("Btml,Blmar->Bltar", evaluation, on_rows, optimize=True)
    weights = _onto_dofs(on_rows.reshape(*thin.shape, -1, inverse.shape[-1]), scales, scheme)
    stencils = Stencils(
        targets_of(batch), dofs_of(batch), weights, evaluation if factored else None
    )
    conditioning = np.linalg.norm(inverse, axis=(-2, -1)) / np.sqrt(ends[-1])
    return stencils, conditioning, complete
