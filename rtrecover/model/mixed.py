"""The matrices and loads of the mixed method, to which each term adds its part.

With the orthonormal scalars, and B the reference cell's divergence, a cell's equations are

    mass p + (Bᵀ − drift) u = ⟨u, q·n⟩ − (body force, q),      B p − reaction u = −(source, v).

On a film, the u on the right is the ambient less the film's resistance times p·n.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..algebra.matrices import CellMatrices
from ..cellwise.regions import Region
from ..equation.spaces import Spaces
from ..reference.fluxes import FluxBasis
from .datum import Datum
from .properties import Properties


class Film(NamedTuple):
    """Sides across which u drops in proportion to the flow, as under a Robin condition.

    Attributes:
        sides: Where it lies.
        resistances: (side, moment, moment) The drop for a unit of flow, up to the degree k.
        errors: (side) An estimate of their relative error.
    """

    sides: Region
    resistances: np.ndarray
    errors: np.ndarray


@dataclass
class Matrices:
    """The cells' matrices, as arrays (cell, test function, trial function).

    Attributes:
        mass: (K⁻¹ p, q).
        closed: (cell, side) Where the flow is given.
        grounded: (cell, side) Where u or an ambient is given, which fixes the level of u.
        unmeasured: (cell, side) Where the flow is free, but has no term in the energy norm.
        films: The films of the Robin sides and the contacts.
        drift: (K⁻¹ b u, q); None if b is zero.
        reaction: (c u, v); None if c is zero.
        diffusion_properties: The signs and the symmetry of K, and whether a film is complex.
        reaction_properties: The signs of c, and whether it is complex.
    """

    mass: CellMatrices
    closed: np.ndarray
    grounded: np.ndarray
    unmeasured: np.ndarray
    films: list[Film]
    drift: np.ndarray | None = None
    reaction: np.ndarray | None = None
    diffusion_properties: Properties = field(default_factory=lambda: Properties(0))
    reaction_properties: Properties = field(default_factory=lambda: Properties(0))

    @classmethod
    def empty(cls, spaces: Spaces) -> "Matrices":
        """The matrices before any term has added to them."""
        no_sides = spaces.cells.sides_where(spaces.no_sides())
        moments = spaces.reference.facet.polynomial_count(spaces.degree)
        no_film = Film(no_sides, np.empty((0, moments, moments)), np.empty(0))
        no_mass = CellMatrices(np.empty((0, 0, 0)))
        return cls(no_mass, spaces.no_sides(), spaces.no_sides(), spaces.no_sides(), [no_film])

    def film(self, basis: FluxBasis) -> Film:
        """All films as one, with the moments that a basis has on a side."""
        count = basis.on_sides.shape[1]
        sides, resistances, errors = zip(*self.films, strict=True)
        resistances = np.concatenate(resistances)[:, :count, :count]
        return Film(Region.joined(list(sides)), resistances, np.concatenate(errors))

    def side_resistances(self, basis: FluxBasis) -> np.ndarray:
        """(cell, side) Roughly the resistance between a cell's middle and its side.

        It is the mass matrix's diagonal entry for the flow through that side, without any film.
        """
        return abs(self.mass.diagonals()[:, basis.on_sides[:, 0]])

    def for_diffusion(self) -> "Matrices":
        """The matrices without drift and reaction, in which the unmeasured sides are closed."""
        films = []
        for film in self.films:
            kept = ~film.sides.among(self.unmeasured)
            films.append(Film(film.sides[kept], film.resistances[kept], film.errors[kept]))
        return replace(
            self,
            closed=self.closed | self.unmeasured,
            grounded=self.grounded & ~self.unmeasured,
            unmeasured=np.zeros_like(self.unmeasured),
            films=films,
            drift=None,
            reaction=None,
            reaction_properties=Properties(0),
        )

    @property
    def symmetric(self) -> bool:
        """Whether the system is real and symmetric."""
        properties = self.diffusion_properties | self.reaction_properties
        spoilers = Properties.NONSYMMETRIC | Properties.COMPLEX
        return self.drift is None and not properties & spoilers

    @property
    def sign(self) -> int:
        """1 if the solution minimises an energy, −1 if it maximises one, else 0."""
        sign = self.diffusion_properties.sign
        agrees = self.reaction is None or self.reaction_properties.sign == sign
        return sign if self.symmetric and agrees else 0


class Loads:
    """The right-hand sides for one basis of fluxes.

    Attributes:
        basis: The basis of RT_k, or the extended one.
        law: (cell, function) ⟨u or the ambient, q·n⟩ − (body force, q).
        source: (cell, scalar) The integrals of the source and the wells times each scalar.
        imposed: (cell, function) The flux that has the given flows' moments, and no others.
        sources: The data that ``source`` and ``imposed`` are made from.
    """

    def __init__(self, spaces: Spaces, basis: FluxBasis) -> None:
        self.basis = basis
        self.law = np.zeros((len(spaces.cells), len(basis)), spaces.dtype)
        self.source = np.zeros((len(spaces.cells), len(spaces.scalars)), spaces.dtype)
        self.imposed = np.zeros(self.law.shape, spaces.dtype)
        self.sources: list[Datum] = []
        self._errors: list[tuple[tuple, np.ndarray]] = []

    def add_values(self, sides: Region, moments: np.ndarray, errors: np.ndarray) -> None:
        """Give u or the ambient on some sides, by its moments[side, moment] ± errors[side]."""
        dofs = side_dofs(self.basis, sides)
        self.law[dofs] += moments[:, : dofs[1].shape[1]]
        self._errors.append((dofs, errors))

    def add_force(self, moments: np.ndarray, errors: np.ndarray) -> None:
        """Add a body force, by its moments[cell, function] ± errors[cell] against the fluxes."""
        self.law -= moments[:, : len(self.basis)]
        self._errors.append(((slice(None),), errors))

    def uncertainty(self, flux: np.ndarray) -> float:
        """How far the product of ``law`` with this rank's flux[cell, function] may be off."""
        return sum(errors @ abs(flux[dofs]).sum(axis=1) for dofs, errors in self._errors)

    @property
    def inflows(self) -> np.ndarray:
        """(cell, side) The given flows."""
        return self.imposed[:, self.basis.on_sides[:, 0]]

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """All that a solve reads of the loads."""
        return self.law, self.source, self.imposed


def side_dofs(basis: FluxBasis, sides: Region) -> tuple[np.ndarray, np.ndarray]:
    """The index that takes the (side, moment) of some sides out of an array (cell, function)."""
    return sides.cells[:, None], basis.on_sides[sides.sides]
