"""Recognise a formula for zero, which leaves only rounding. No finer rule would converge on it."""

import numpy as np

from ...reference.rules import Rule
from ..fields import Field
from ..points import QuadraturePoints
from ..regions import Region


def is_noise(region: Region, field: Field, rule: Rule) -> bool:
    """Whether a field changes markedly when the rule's points move a little. Collective."""
    if not region.count():
        return False

    def differences(_: QuadraturePoints, values: np.ndarray) -> np.ndarray:
        before, here, after = np.split(values, 3, axis=1) if values.shape[1] > 1 else 3 * [values]
        # A point that lies on a jump sees a change to one side only.
        changes = np.minimum(abs(here - before), abs(here - after))
        axes = tuple(range(1, here.ndim))
        return np.column_stack([changes.sum(axis=axes), abs(here).sum(axis=axes)])

    points = np.vstack([rule.points * (1 + shift) for shift in (-1e-6, 0, 1e-6)])
    shifted = Rule(rule.reference, points, np.tile(rule.weights, 3) / 3)
    change, size = region.mesh.comm.allreduce(region.map(shifted, differences, field).sum(axis=0))
    return bool(change > 0.03 * size)
