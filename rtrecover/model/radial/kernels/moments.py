"""The moments of samples on pieces of cells or sides, and the sizes of what those leave."""

from typing import NamedTuple

from numpy import ndarray

from ....jit.compiler import kernel


class Batch(NamedTuple):
    """Samples on some pieces. An axis of pieces that has the length 1 serves all of them.

    Attributes:
        members: (piece) The cell or side that it is a part of.
        values: (piece, point, component) The samples.
        table: (function, piece, point) The member's orthonormal polynomials there.
        weights: (piece, point) Those of the rule.
        checks: (piece, point) Those of a coarser rule.
    """

    members: ndarray
    values: ndarray
    table: ndarray
    weights: ndarray
    checks: ndarray


_BATCH = {
    "members": "piece -> member",
    "values": "piece, point, component",
    "table": "function, own in (1, piece), point",
    "weights": "own, point",
    "checks": "own, point",
}


@kernel(batch=_BATCH, moments="member, component, function", errors="member, component, function")
def add_moments(batch: Batch, moments: ndarray, errors: ndarray) -> None:
    """Add each piece's moments, and the magnitudes of their differences from the check's."""
    for piece in range(len(batch.members)):
        member = batch.members[piece]
        own = min(piece, len(batch.weights) - 1)
        values = batch.values[piece]
        weights = batch.weights[own]
        checks = batch.checks[own]
        for function in range(len(batch.table)):
            table = batch.table[function, own]
            for component in range(values.shape[1]):
                by_rule = 0.0
                by_check = 0.0
                for point in range(len(values)):
                    product = values[point, component] * table[point]
                    by_rule += weights[point] * product
                    by_check += checks[point] * product
                moments[member, component, function] += by_rule
                errors[member, component, function] += abs(by_rule - by_check)


@kernel(batch=_BATCH, moments="member, component, function", sizes="_ == 4, member, component")
def add_sizes(batch: Batch, moments: ndarray, safety: float, sizes: ndarray) -> None:
    """Add each piece's share to four sizes, once the moments are whole.

    Args:
        batch: The samples.
        moments: Those of the members.
        safety: The tail's means get this multiple of their differences from the check's.
        sizes: The mean magnitude of the samples; and the mean magnitude, the mean square and the
            largest magnitude of the tail.
    """
    for piece in range(len(batch.members)):
        member = batch.members[piece]
        own = min(piece, len(batch.weights) - 1)
        values = batch.values[piece]
        for component in range(values.shape[1]):
            factors = moments[member, component]
            whole = mean = square = mean_change = square_change = 0.0
            peak = sizes[3, member, component]
            for point in range(len(values)):
                rest = values[point, component]
                for function in range(len(factors)):
                    rest -= factors[function] * batch.table[function, own, point]
                tail = abs(rest)
                weight = batch.weights[own, point]
                change = weight - batch.checks[own, point]
                whole += abs(weight * values[point, component])
                mean += weight * tail
                square += weight * tail * tail
                mean_change += change * tail
                square_change += change * tail * tail
                peak = max(peak, tail)
            sizes[0, member, component] += whole
            sizes[1, member, component] += mean + safety * abs(mean_change)
            sizes[2, member, component] += square + safety * abs(square_change)
            sizes[3, member, component] = peak
