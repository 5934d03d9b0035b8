"""Estimate a rule's error on each cell, from the decay of the samples' orthonormal expansion."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ...algebra import tensors
from ...reference.rules import PROBE_INSETS, Rule, gauss
from ..points import QuadraturePoints
from .products import with_check_points

_ROUNDING = 1e-14  # Samples err by some tens of roundings, relative to their size.


class Summary(NamedTuple):
    """What one rule's samples show of one field. Each array has a row for each cell or side.

    Attributes:
        integrals: (member, component) The field's integrals.
        size: The member's measure times the field's root mean square.
        variation: The member's measure times the root mean square of the field less its mean.
        error: An estimate of the integrals' error. It is zero if the rule's degree is not given.
        decay: The factor by which the field's expansion falls over two degrees.
        peak: For an inverse, its largest value away from the corners.
        probes: (member, inset, corner) For an inverse, its values beside the corners.
    """

    integrals: np.ndarray
    size: np.ndarray
    variation: np.ndarray
    error: np.ndarray
    decay: np.ndarray
    peak: np.ndarray
    probes: np.ndarray


def summarise_data(qp: QuadraturePoints, values: np.ndarray, degree: int | None) -> Summary:
    """Summarise values[member, point, ...], which were sampled by a rule of this degree."""
    if qp.measure.shape[1] == 1:
        return _summarise(qp.rule, values, qp.measure, degree)
    return _summarise(qp.rule, (values.T * qp.measure.T).T, 1.0, degree)


def summarise_inverse(qp: QuadraturePoints, values: np.ndarray, degree: int | None) -> Summary:
    """Summarise the inverse of a coefficient K, at points that include probes.

    The samples are tr(K̄ K⁻¹), with K̄ the mean on the member. So every member and every direction
    of a tensor counts alike. The mass matrix divides by the volume's density, and so do they.
    """
    weights = qp.rule.weights
    corners = len(qp.rule.reference.corners)
    values = np.broadcast_to(values, (len(values), len(weights), *values.shape[2:]))
    inverses = tensors.inverse(values)
    means = np.tensordot(values, weights, (1, 0))
    if not np.isfinite(inverses).all():  # a singular coefficient is refused later
        inverses = np.nan_to_num(inverses, posinf=0, neginf=0)
    if values.ndim == 2:
        relative = abs(means[:, None] * inverses)
    else:
        relative = abs(np.einsum("cij,cqji->cq", means, inverses))
    if qp.measure.shape[1] > 1:
        relative *= qp.mean(qp.measure)[:, None] / qp.measure

    # The peaks of different members are compared, so they are not relative.
    absolute = relative / np.maximum(tensors.magnitude(means[:, None]), 1e-300)
    inside, probes = np.split(absolute, [-len(PROBE_INSETS) * corners], axis=1)
    return _summarise(qp.rule, relative, 1.0, degree)._replace(
        peak=inside.max(axis=1), probes=probes.reshape(len(values), len(PROBE_INSETS), corners)
    )


def _summarise(
    rule: Rule, values: np.ndarray, measure: np.ndarray | float, degree: int | None
) -> Summary:
    """The summary without peak and probes, on members whose measure has a constant density."""
    members = len(values)
    points = len(rule.weights)
    components = math.prod(values.shape[2:])
    values = values.reshape(*values.shape[:2], components)
    if np.iscomplexobj(values):  # The length of a row must not depend on the chunk or the rank.
        values = values.real + np.e * values.imag  # Simple parts cannot cancel with this factor.
    rows = np.broadcast_to(values, (members, points, components)).swapaxes(1, 2).reshape(-1, points)
    if degree is None:
        means = rows @ rule.weights
        squares = np.zeros((len(rows), 4))
        squares[:, 0] = means**2
        squares[:, 1] = (rows - means[:, None]) ** 2 @ rule.weights
    else:
        transform, bands = _expansion(rule, degree)
        terms = rows @ transform
        means = terms[:, 0].copy()
        squares = np.square(terms, out=terms) @ bands
    if components > 1:
        squares = squares.reshape(members, components, 4).sum(axis=1)
    # These are the norms of the expansion's tails, from each band on.
    size, variation, upper, top = (np.sqrt(squares @ np.tri(4)) * measure).T
    decay = top / np.maximum(upper, 1e-300)
    # The rule is exact for about four degrees more than its samples can tell apart.
    error = np.maximum(top * decay**2 - _ROUNDING * size, 0)
    integrals = means.reshape(members, components) * measure
    no_peak = np.zeros(members)
    no_probes = np.zeros((members, 0, 0))
    return Summary(integrals, size, variation, error, decay, no_peak, no_probes)


@functools.cache
def _expansion(rule: Rule, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix from samples to orthonormal terms, and the one that sums these in four bands.

    The bands are the mean; the low degrees; the next two degrees; and all that is left.
    """
    cell = rule.reference
    weighted = rule.weights > 0
    highest = degree // 2 - (2 if cell.dim == 1 else 1)  # a single term might vanish by symmetry
    roots = np.sqrt(rule.weights[weighted])[:, None]
    [polynomials] = cell.orthonormal(highest, rule.points[weighted])
    basis = np.linalg.qr(polynomials.T * roots, "complete")[0]
    transform = np.zeros((len(weighted), len(basis)))
    transform[weighted] = roots * basis * np.sign(basis[0, 0])
    transform = np.hstack([transform, _interpolation_errors(rule, degree)])
    starts = [1, cell.polynomial_count(highest - 2), cell.polynomial_count(highest)]
    return transform, np.eye(4)[np.searchsorted(starts, np.arange(transform.shape[1]), "right")]


def _interpolation_errors(rule: Rule, degree: int) -> np.ndarray:
    """The matrix from samples to what their interpolant misses at the check points, if any."""
    cell = rule.reference
    plain = gauss(rule.reference, degree)
    checked = with_check_points(plain).points
    count = len(plain.points)
    end = len(checked)
    if count == end or not np.array_equal(rule.points[:end], checked):
        return np.zeros((len(rule.weights), 0))
    [polynomials] = cell.orthonormal(degree // 2, checked)
    errors = np.eye(len(rule.weights), end - count, -count)
    errors[:count] = -(polynomials[:, :count] * plain.weights).T @ polynomials[:, count:]
    # With twice their norm, a kink decays as slowly as it does in the expansion on a simplex.
    return 2 * errors / np.sqrt(end - count)
