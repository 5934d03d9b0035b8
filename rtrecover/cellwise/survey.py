"""Read from a field's samples on each cell how well a quadrature rule has integrated it."""

import functools
from typing import NamedTuple

import numpy as np

from ..algebra import tensors
from ..reference.rules import PROBE_INSETS, Rule
from .fields import Field
from .points import QuadraturePoints
from .regions import Region

_ROUNDING = 1e-14  # of the samples, relative to their size


class Survey(NamedTuple):
    """What one rule shows of one field. Every array has a row for each member of a region.

    Attributes:
        integrals: (member, component) The field's integrals.
        size: The member's measure times the field's root mean square.
        variation: The same for the field less its mean.
        error: An estimate of the integrals' error. It is zero if none was asked for.
        decay: The factor by which the field's expansion in polynomials falls over two degrees.
        peak: For an inverse, its largest value at the points that have a weight.
        probes: (member, inset, corner) For an inverse, its values beside the corners.
    """

    integrals: np.ndarray
    size: np.ndarray
    variation: np.ndarray
    error: np.ndarray
    decay: np.ndarray
    peak: np.ndarray
    probes: np.ndarray


def survey_data(qp: QuadraturePoints, values: np.ndarray, exactness: int | None) -> Survey:
    """Survey values[member, point, ...]. Given the rule's degree, estimate its error too."""
    measure = qp.measure
    if measure.shape[1] > 1:
        values = values * measure.reshape(*measure.shape, *(values.ndim - 2) * [1])
        measure = np.ones((1, 1))
    no_peak, no_probes = np.zeros(len(values)), np.zeros((len(values), 0, 0))
    return Survey._make([*_summary(qp.rule, values, measure, exactness), no_peak, no_probes])


def survey_inverse(qp: QuadraturePoints, values: np.ndarray, exactness: int | None) -> Survey:
    """Survey the inverse of a coefficient, at points that include probes.

    The inverse is taken relative to the coefficient's mean on the member. So every member and every
    direction of a tensor counts alike. The inverse of a curved cell's volume is a part of it.
    """
    weights, corners = qp.rule.weights, len(qp.rule.reference.corners)
    values = np.broadcast_to(values, (len(values), len(weights), *values.shape[2:]))
    inverses, means = tensors.inverse(values), np.tensordot(values, weights, (1, 0))
    if not np.isfinite(inverses).all():  # a singular coefficient is refused later
        inverses = np.nan_to_num(inverses, posinf=0, neginf=0)
    relative = abs(
        means[:, None] * inverses
        if values.ndim == 2
        else np.einsum("cij,cqji->cq", means, inverses)
    )
    if qp.measure.shape[1] > 1:
        relative *= qp.mean(qp.measure)[:, None] / qp.measure

    # The peaks of different members are compared, so they are not relative.
    weighted, scale = (
        np.count_nonzero(weights),
        1 / np.maximum(tensors.size(means[:, None]), 1e-300),
    )
    peak = scale[:, 0] * relative[:, :weighted].max(axis=1)
    probes = (scale * relative[:, weighted:]).reshape(len(values), len(PROBE_INSETS), corners)
    return Survey._make([*_summary(qp.rule, relative, 1.0, exactness), peak, probes])


def _summary(
    rule: Rule, values: np.ndarray, measure: np.ndarray | float, exactness: int | None
) -> tuple[np.ndarray, ...]:
    """The first five entries of a `Survey`."""
    members, points = len(values), len(rule.weights)
    values = values.reshape(members, values.shape[1], np.prod(values.shape[2:], dtype=int))
    if np.iscomplexobj(values):  # the length of a row must not depend on the chunk or the rank
        values = values.real + np.e * values.imag
    components = values.shape[2]
    rows = np.broadcast_to(values, (members, points, components)).swapaxes(1, 2).reshape(-1, points)
    if exactness is None:
        means = rows @ rule.weights
        squares = np.zeros((len(rows), 4))
        squares[:, 0], squares[:, 1] = means**2, (rows - means[:, None]) ** 2 @ rule.weights
    else:
        transform, bands = _spectrum(rule, exactness)
        terms = rows @ transform
        means, squares = terms[:, 0].copy(), np.square(terms, out=terms) @ bands
    if components > 1:
        squares = squares.reshape(members, components, 4).sum(axis=1)
    size, variation, upper, top = (np.sqrt(squares @ np.tri(4)) * measure).T
    decay = top / np.maximum(upper, 1e-300)
    # The rule is exact for about four degrees more than its samples can tell apart.
    error = np.maximum(top * decay**2 - _ROUNDING * size, 0)
    return means.reshape(members, components) * measure, size, variation, error, decay


@functools.cache
def _spectrum(rule: Rule, exactness: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix from samples to orthonormal terms, and the one that sums these in four bands.

    The bands are the mean; the low degrees; the next two degrees; and all that is left.
    """
    cell, weighted = rule.reference, rule.weights > 0
    highest = exactness // 2 - (2 if cell.dim == 1 else 1)  # a single term might vanish by symmetry
    roots = np.sqrt(rule.weights[weighted])[:, None]
    [polynomials] = cell.orthonormal(highest, rule.points[weighted])
    basis = np.linalg.qr(polynomials.T * roots, "complete")[0]
    transform = np.zeros((len(weighted), len(basis)))
    transform[weighted] = roots * basis * np.sign(basis[0, 0])
    starts = [1, cell.polynomial_count(highest - 2), cell.polynomial_count(highest)]
    return transform, np.eye(4)[np.searchsorted(starts, np.arange(len(basis)), "right")]


def is_noise(region: Region, field: Field, rule: Rule) -> bool:
    """Whether a field changes under the slightest shift, as a formula for zero does by rounding."""
    if not region.count():
        return False

    def differences(_: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        before, here, after = np.split(values, 3, axis=1) if values.shape[1] > 1 else 3 * [values]
        # A point that lies on a jump sees a change to one side only.
        changes, axes = (
            np.minimum(abs(here - before), abs(here - after)),
            tuple(range(1, here.ndim)),
        )
        return np.column_stack([changes.sum(axis=axes), abs(here).sum(axis=axes)])

    change, size = region.mesh.comm.allreduce(region.map(_shifted(rule), differences, field).sum(0))
    return bool(change > 0.03 * size)


@functools.cache
def _shifted(rule: Rule) -> Rule:
    points = np.vstack([rule.points * (1 + shift) for shift in (-1e-6, 0, 1e-6)])
    return Rule(rule.reference, points, np.tile(rule.weights, 3) / 3)
