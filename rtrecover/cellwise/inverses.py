"""The ranges of a coefficient's inverse, where it is proved to be real, symmetric and definite."""

import functools
import itertools

import numpy as np

from ..algebra import tensors as at_points
from ..ranges import tensors
from ..ranges.conditions import unknown_where
from ..ranges.polynomials import fit
from ..ranges.range import Range
from ..ranges.tensors import Ranges
from .fields import Field, Ranger
from .pieces import Pieces

# By the dimension, the degree of the fits. Beyond it, their rounding grows faster than they gain.
_DEGREES = {1: 12, 2: 12, 3: 10}
_STEEP = 0.02  # A determinant whose slope is a smaller share of it has lost little to cancellation.
_ROUNDING = 1e-12  # Of a tensor's size, a smaller skew part is the rounding of its formula.
_PLAIN = 1e-9  # A skew part so near to a polynomial that vanishes changes no bound.


def inverse_ranges(field: Field, ranger: Ranger, pieces: Pieces, K: Ranges) -> Ranges:
    """The ranges of the inverse of a field, which has this ranger and the ranges K on some pieces.

    They are infinite wherever the field may be complex, unsymmetric, singular or indefinite, or
    may change its sign.
    """
    if not np.ndim(K):
        return unknown_where((K.imag.size > 0) | (K.real.least_size == 0), 1 / K.real)
    if (shape := tensors.proportions(K)) is not None:
        shape = shape[:, None]
        is_unknown = (at_points.is_skew(shape) | (at_points.definiteness(shape) == 0))[:, 0]
        factor = unknown_where(is_unknown | (K[0, 0].least_size == 0), 1 / K[0, 0])
        return factor * tensors.constant(at_points.inverse(shape)[:, 0])
    if tensors.is_smooth(K).all():
        return _of_tensor(field, ranger, pieces, K)
    # Where a tensor may jump, its entries' intervals hold matrices that it never is.
    inverse = pieces.by_cases(lambda some: _of_tensor(field, ranger, some, ranger(some)))
    return _unknown_where((inverse[0, 0].low < 0) & (inverse[0, 0].high > 0), inverse)


def _unknown_where(chosen: np.ndarray, values: Ranges) -> Ranges:
    return tensors.each(functools.partial(unknown_where, chosen), values)


def _of_tensor(field: Field, ranger: Ranger, pieces: Pieces, K: np.ndarray) -> np.ndarray:
    """The inverse of a tensor with these ranges.

    If it is anisotropic along axes that turn, the terms of its determinant cancel, and so do those
    of its skew part. Ranges do not see that, but samples do.
    """
    is_complex = np.any([each.imag.size > 0 for each in K.flat], axis=0)
    cofactors, determinant, skew = _parts(K)
    size = tensors.size(K)
    is_symmetric = tensors.size(skew) <= _ROUNDING * size
    is_smooth = tensors.is_smooth(K)
    # Samples say nothing of an outcome that is only assumed.
    may_sample = is_smooth & (not (pieces.cases and pieces.cases.assumes_any))
    is_steep = determinant.slope(1) > _STEEP * determinant.least_size
    if (chosen := may_sample & (is_steep | ~is_symmetric)).any():
        fitting = fit(pieces.reference, _DEGREES[pieces.reference.dim])
        some = pieces.only(chosen)
        some.order = fitting.degree + 1
        at = some.at(fitting.points)
        samples = field.sampler(at.rule, pieces.side is not None)(at).real
        closer_cofactors, closer, closer_skew = _parts(ranger(some))
        determinants = at_points.determinant(samples)
        determinant = determinant.with_slopes(chosen, fitting.slopes(closer, determinants))
        if len(K) == 3:  # The cofactors cancel too.
            adjugates = at_points.inverse(samples) * determinants[..., None, None]
            for i, j in np.ndindex(K.shape):
                slopes = fitting.slopes(closer_cofactors[i, j], adjugates[..., j, i])
                cofactors[i, j] = cofactors[i, j].with_slopes(chosen, slopes)
        is_plain = tensors.distance(closer_skew, fitting.degree) <= _PLAIN * size[chosen]
        is_symmetric[chosen] |= is_plain & ~at_points.is_skew(samples).any(axis=1)

    # A smooth symmetric tensor that is nowhere singular keeps the signs of its eigenvalues.
    at_a_corner = np.stack([each.real.corners[0] for each in K.flat], axis=1)
    is_definite = at_points.definiteness(at_a_corner.reshape(-1, 1, *K.shape))[:, 0] != 0
    is_definite &= is_smooth & (determinant.least_size > 0)
    if not is_definite.all():
        is_definite |= tensors.spectrum(K).least_size > 0
    is_unknown = is_complex | ~is_symmetric | ~is_definite
    return _unknown_where(is_unknown, 1 / determinant * cofactors.T)


def _parts(K: np.ndarray) -> tuple[Ranges, Range, Ranges]:
    """The cofactors, the determinant and the skew entries of a tensor's real part."""
    real = tensors.of([each.real for each in K.flat], K.shape)
    cofactors = tensors.cofactors(real)
    pairs = itertools.combinations(range(len(K)), 2)
    # Two entries that are one range are one step of a formula.
    skew = [
        real[i, j].imag if real[i, j] is real[j, i] else real[i, j] - real[j, i] for i, j in pairs
    ]
    return cofactors, real[0] @ cofactors[0], tensors.of(skew, (len(skew),))
