"""The energy of a flux that spreads a screen's source evenly over each reference cell.

Poincaré's inequality would be too large by the cell's size over the screen's radius. This bound
grows as the true energy does, with the logarithm of that ratio.

Draw x from the source, whose integral is m, and y evenly from the cell. Let the point
(1 − t) x + t y travel from t = 0 to 1. It stays in the cell, and the integral over t of its flux
φ_t is a flux of the kind that we need. In the norm of the resistance,

    ∫ |φ_s|  ≤  m · (the root mean square of |y − x|),
    |φ_t|    ≤  (the cell's diameter) · M(τ) / t³,       τ = t / (1 − t),

where M(τ) is the most that a copy of the cell, scaled by −τ, holds of the source. The energy is
twice the integral of (φ_s, φ_t) over s < t, and so at most those factors times ∫ 2 M(τ) / τ² dτ.
"""

import numpy as np

from ...equation.screens import ScreenSource
from ...reference.cell import ReferenceCell
from ...reference.rules import gauss


def spreading_energy(
    source: ScreenSource, cell: ReferenceCell, resistances: np.ndarray
) -> np.ndarray:
    """(cell) The bound, for resistances[cell, a, b] that are nowhere exceeded."""
    rule, chords = gauss(cell, 2), (cell.corners[:, None] - cell.corners).reshape(-1, cell.dim)
    offsets = rule.points - cell.centroid
    inertias = source.inertias + (rule.weights * offsets.T) @ offsets
    mean_squares = np.einsum("cab,cab->c", resistances, inertias)
    longest_squares = np.einsum("cab,ia,ib->ci", resistances, chords, chords).max(axis=1)
    return source.moments[:, 0] * np.sqrt(mean_squares * longest_squares) * _crowding(source)


def _crowding(source: ScreenSource) -> np.ndarray:
    """(cell) ∫ 2 M(τ) / τ² dτ, where M is the least of a τ³, b τ and m."""
    a, b, m = source.peaks, source.line_rates, source.moments[:, 0]
    b = np.minimum(b, np.cbrt(a) * np.cbrt(m) ** 2)  # A larger b τ is nowhere the least.
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(b > 0, b * (3 + np.log(a / b) + 2 * np.log(m / b)), 0)
