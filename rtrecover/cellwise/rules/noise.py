"""Recognise a formula for zero, which leaves only rounding. No finer rule would converge on it."""

import numpy as np

from ...reference.rules import Rule
from ..fields import Field
from ..points import QuadraturePoints
from ..regions import Region

# If the points move by this share of a cell, a field that a rule can resolve changes by about as
# little. Rounding noise changes by about its own size. The threshold lies far from both.
_SHIFT = 1e-6
_MARKED_CHANGE = 0.03


def is_noise(region: Region, field: Field, rule: Rule) -> bool:
    """Whether a field is mere rounding: it changes markedly if points move a little. Collective."""
    if not region.count():
        return False

    def differences(_: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        before, here, after = np.split(values, 3, axis=1) if values.shape[1] > 1 else 3 * [values]
        # A point that lies on a jump sees a change to one side only.
        changes = np.minimum(abs(here - before), abs(here - after))
        axes = tuple(range(1, here.ndim))
        return np.column_stack([changes.sum(axis=axes), abs(here).sum(axis=axes)])

    points = np.vstack([rule.points * (1 + shift) for shift in (-_SHIFT, 0, _SHIFT)])
    shifted = Rule(rule.reference, points, np.tile(rule.weights, 3) / 3)
    change, size = region.mesh.comm.allreduce(region.map(shifted, differences, field).sum(axis=0))
    return bool(change > _MARKED_CHANGE * size)
