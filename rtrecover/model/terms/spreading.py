"""The energy of a flux that spreads a well's source evenly over each reference cell.

Poincaré's inequality would be too large by the cell's size over the well's radius. These bounds
grow as the true energy does. A ball gets a radial flux.

For a screen, draw x from the source, whose integral is m, and y evenly from the cell. Let the point
(1 − t) x + t y travel from t = 0 to 1. It stays in the cell, and the integral over t of its flux
φ_t is a flux of the kind that we need. In the norm of the resistance,

    ∫ |φ_s|  ≤  m · (the root mean square of |y − x|),
    |φ_t|    ≤  (the cell's diameter) · M(τ) / t³,       τ = t / (1 − t),

where M(τ) is the most that a copy of the cell, scaled by −τ, holds of the source. The energy is
twice the integral of (φ_s, φ_t) over s < t, and so at most those factors times ∫ 2 M(τ) / τ² dτ.
"""

import numpy as np

from ...equation.screens import ScreenSource
from ...equation.wells import BallSource
from ...reference.cell import ReferenceCell
from ...reference.rules import gauss


def radial_energy(source: BallSource, cell: ReferenceCell, resistances: np.ndarray) -> np.ndarray:
    """(cell) The energy of the flux that spreads a unit source from a shrunken cell to all of it.

    Let the source's cell be shrunk by s. On the rim of the cell shrunk by t, the flux is
    (x − centre) (max(s, t)^−d − 1) / d. The resistances[cell, a, b] are nowhere exceeded.
    """
    d = cell.dim
    s = source.spans
    rule = gauss(cell, 2)
    offsets = rule.points - source.centres[:, None]
    inertia = np.einsum("q,cqa,cab,cqb->c", rule.weights, offsets, resistances, offsets)
    outside = (-np.log(s) if d == 2 else 1 / s - 1) - (1 - s**2) + (1 - s ** (d + 2)) / (d + 2)
    inside = (1 - s**d) ** 2 * s ** (2 - d) / (d + 2)
    return inertia * abs(outside + inside) * (d + 2) / d**2


def spreading_energy(
    source: ScreenSource, cell: ReferenceCell, resistances: np.ndarray
) -> np.ndarray:
    """(cell) The bound for a screen, with resistances[cell, a, b] that are nowhere exceeded."""
    rule = gauss(cell, 2)
    chords = (cell.corners[:, None] - cell.corners).reshape(-1, cell.dim)
    offsets = rule.points - cell.centroid
    inertias = source.inertias + (rule.weights * offsets.T) @ offsets
    mean_squares = np.einsum("cab,cab->c", resistances, inertias)
    longest_squares = np.einsum("cab,ia,ib->ci", resistances, chords, chords).max(axis=1)
    return source.moments[:, 0] * np.sqrt(mean_squares * longest_squares) * _crowding(source)


def _crowding(source: ScreenSource) -> np.ndarray:
    """(cell) ∫ 2 M(τ) / τ² dτ, where M is the least of a τ³, b τ and m."""
    a = source.peaks
    b = source.line_rates
    m = source.moments[:, 0]
    b = np.minimum(b, np.cbrt(a) * np.cbrt(m) ** 2)  # A larger b τ is nowhere the least.
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(b > 0, b * (3 + np.log(a / b) + 2 * np.log(m / b)), 0)
