"""Where a potential's values are given, and where it may jump."""

from dataclasses import dataclass, field

import numpy as np

from .lifting.sides import BoundaryValues


@dataclass
class Constraints:
    """What the terms ask of a potential.

    Dirichlet data must be met. A film that conducts far better than the cell behind it would
    magnify the least drop, so the potential is *held* there: it has no drop at all.

    Attributes:
        degree: The potential's degree.
        resistances: (cell, side) Roughly the resistance from a cell's middle to a side. Times a
            film's conductance, it is the film's Biot number.
        may_hold: Whether films may hold the potential.
        held: (cell, side) Where a film holds it.
        values: What the potential must equal on some sides.
        joined: The local numbers of the contacts across which it must not jump.
    """

    degree: int
    resistances: np.ndarray
    may_hold: bool
    held: np.ndarray
    values: list[BoundaryValues] = field(default_factory=list)
    joined: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @property
    def oscillation_limit(self) -> float:
        """The Biot number from which a film magnifies what the potential misses of smooth data.

        On a mesh that resolves the data, each degree gains about a factor 10, and so 100 in energy.
        """
        return 100.0**self.degree

    @property
    def needs_lifting(self) -> bool:
        """Whether some of the values so far are no polynomials of the potential's degree."""
        degrees = [each.field.affine_degree for each in self.values]
        return any(degree is None or degree > self.degree for degree in degrees)
