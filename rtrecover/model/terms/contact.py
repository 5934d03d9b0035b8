"""A contact: inner facets across which the flow is a conductance times the jump in u.

The conductance is that of two halves in series. So each side is a film with twice the conductance,
whose ambient is the *mid value*: an unknown that the two sides share. A potential may jump there,
and its mid value is the mean of its two sides, weighted by their conductances.

Where the conductance falls to zero within a facet, that facet is a wall for the flux.
"""

import functools
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ...algebra import batched
from ...bridge import topology
from ...cellwise.dofmaps import DofMap
from ...cellwise.fields import ZERO, Field, Ranger, Sampler
from ...cellwise.integrals import Integral
from ...cellwise.regions import Region
from ...equation.contacts import Contacts
from ...equation.data import Data, Reader
from ...equation.spaces import Spaces
from ...parallel.warning import warn
from ...reference.rules import Rule
from ..constraints import Constraints
from ..datum import Datum
from ..density import Piecewise
from ..fit import Coupling, PotentialFit
from ..gap import Gap
from ..inequalities import Inequalities
from ..mixed import Loads, Matrices
from ..network import Links
from ..trial import Potential, Trial
from .exchange import Exchange, approximate_transfer
from .mass import NO_MASS, Drop, Weight

_WIDEST_RANGE = 1e6  # If the conductance varies more on a facet, no rule integrates its inverse.
_STIFF = 1e9  # From this Biot number on, the rounding of a jump would cost more than it gains.
_WEAK = 0.03  # Below this one, the coarse functions of the potential's multigrid may jump too.


class HalfContact(Field):
    """The conductance of one side's half of a contact, which is twice that of the whole."""

    def __init__(self, conductance: Field) -> None:
        self._whole = conductance
        self.name = conductance.name
        self.degree = conductance.degree
        self.switches = conductance.switches
        self.own_rule = conductance.own_rule

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        whole = self._whole.sampler(rule, on_sides)
        return lambda qp: 2 * whole(qp)

    @property
    def without_ranges(self) -> str | None:
        """Why the conductance has no ranges, if it has none."""
        return self._whole.without_ranges

    def ranger(self, on_sides: bool) -> Ranger:
        """Make a function that gives the field's ranges on pieces."""
        whole = self._whole.ranger(on_sides)
        return lambda pieces: 2 * whole(pieces)

    def state(self) -> list[np.ndarray] | None:
        """The arrays that determine the conductance."""
        return self._whole.state()


@dataclass(frozen=True, eq=False)
class Contact(Exchange):
    """The term ⟨conductance [u], [v]⟩, on both sides of some inner facets."""

    spaces: Spaces
    _nodes: dict[int, np.ndarray] = field(default_factory=dict)

    @staticmethod
    def read(read: Reader, value: Data, name: str) -> tuple[Field, ...]:
        """Check the user's conductance."""
        return (HalfContact(read(value, name)),)

    @classmethod
    def approximate(cls, spaces: Spaces, sides: Region, alpha: Field) -> "Contact":
        """The term for the field's present values. Collective."""
        transfer = approximate_transfer(spaces, sides, alpha, ZERO, _WIDEST_RANGE)
        if sides[transfer.fading].count():
            warn(
                spaces.comm,
                "partial contact",
                f"The contact's conductance falls to zero within "
                f"{sides[transfer.fading].describe()}, counting both sides. Nothing flows across "
                "those. Let the mesh follow the edge of the contact.",
            )
        shut = spaces.boundary.facets.sums(sides[~transfer.steady].marks())
        steady = sides.among(shut) == 0
        transfer = transfer._replace(steady=steady, films=transfer.films[steady[transfer.steady]])
        return cls(Weight(transfer.datum), transfer, spaces.rt, spaces)

    @property
    def data(self) -> tuple[Datum, ...]:
        """The conductance."""
        return (self.weight.datum,)

    def drop(self, s: Potential) -> Drop:
        """The potential less its mid value."""
        own = s.local[self.region.cells]
        mid_values = own + self._shares[:, None] * self._from_twin(own, s.basis.degree)
        return Drop(s, Piecewise(self.region, s.basis, mid_values))

    def add_matrix(self, matrices: Matrices) -> None:
        """Add ⟨p·n / α, q·n⟩, and close the facets on which the conductance falls to zero."""
        self.add_film(matrices, self.transfer.steady, self.transfer.resistances)
        matrices.closed |= self.region[~self.transfer.steady].marks()

    def add_load(self, loads: Loads) -> None:
        """A contact has no load."""

    def dual(self, values: np.ndarray) -> "Contact":
        """The contact itself, since it has no load to replace."""
        return self

    def work(self, s: Potential, test: Trial) -> Integral:
        """Zero, since a contact has no load."""
        return Integral()

    def misfit(self, trial: Trial, dual: Self, test: Trial) -> Integral:
        """∫ m m* / α. A wall takes no flow, so its misfit is m = −α a."""
        walls = self.weight.datum.sampling[~self.transfer.steady]
        on_walls = Integral()
        if walls.region.count():
            on_walls = self.drop_product(walls, trial.potential, dual, test.potential)
        return super().misfit(trial, dual, test) + on_walls

    def add_residual(self, gap: Gap, trial: Trial) -> None:
        """Add the flow that the flux has through the walls."""
        gap.add_residual(trial.flux.inflow(self.region[~self.transfer.steady]))

    def add_share(self, gap: Gap, trial: Trial) -> None:
        """Add the misfit and the lifting."""
        gap.film += self.misfit(trial, self, trial)
        self.add_lifting(gap, trial.potential)

    def add_links(self, links: Links, inequalities: Inequalities) -> None:
        """Add each side's half of the way across. Nothing passes where one half has no weight."""
        links.to_sides[self.region.cells, self.region.sides] += self.weight.lengths(inequalities)
        is_wall = ~(self.weight.extremes.mean.most > NO_MASS)
        links.is_cut |= self.region[self._pairs.on_both(1 * is_wall) > 0].marks()

    def add_constraints(self, constraints: Constraints) -> None:
        """Forbid a jump where the conductance would magnify its rounding, or the lifting."""
        # In 3D the lifting of the boundary values reaches the contacts along their edges.
        is_reached = self.region.dim == 2 and constraints.needs_lifting
        limit = min(_STIFF, constraints.oscillation_limit) if is_reached else _STIFF
        biot = self._biot_of_sides(constraints.resistances) * constraints.may_hold
        constraints.held |= self.region[self._pairs.on_both(biot) > limit].marks()
        joined = self._pairs.facets[self._pairs.on_facets(biot) > limit]
        constraints.joined = np.union1d(constraints.joined, joined)

    def add_fit(self, fit: PotentialFit) -> None:
        """Add ∫ (σ·n + α a)² / α, which couples the two sides."""
        s = fit.start.potential
        cells = self.region.cells
        degree = s.basis.degree
        shares = (self._shares * ~self.region.among(s.held))[:, None]
        masses, misfits = self.normal_equations(fit, np.ones(len(cells), bool))
        np.add.at(fit.load, cells, -self._from_twin(shares * misfits, degree))

        def apply(local: np.ndarray) -> np.ndarray:
            flows = batched.multiply(masses, shares * self._from_twin(local[cells], degree))
            image = np.zeros_like(local)
            np.add.at(image, cells, self._from_twin(shares * flows, degree))
            return image

        biot = self._biot_of_sides(fit.resistances)
        strong = self._pairs.facets[self._pairs.on_facets(biot) > _WEAK]
        is_weak = self._pairs.on_both(biot) <= _WEAK
        diagonals = shares * batched.diagonals(masses)
        nodes = self._matching_nodes(degree)
        fit.couplings.append(Coupling(self.region, nodes, apply, diagonals, strong, is_weak))

    @functools.cached_property
    def _pairs(self) -> Contacts:
        return Contacts(self.region)

    @functools.cached_property
    def _shares(self) -> np.ndarray:
        """(side) Its share of the jump, which is its share of the contact's resistance."""
        resistances = 1 / (abs(self.transfer.datum.integrals[:, 0, 0]) + NO_MASS)
        return resistances / self._pairs.on_both(resistances)

    def _biot_of_sides(self, resistances: np.ndarray) -> np.ndarray:
        """(side) Parts that add up to a facet's Biot number, over its two sides."""
        return self.biot_numbers(resistances) * self._shares * self.transfer.steady

    def _matching_nodes(self, degree: int) -> np.ndarray:
        """(side, i) The cell's Lagrange nodes on the side, in an order that both sides share."""
        if degree not in self._nodes:
            cell = self.spaces.reference
            joined = DofMap.of(self.spaces.boundary.joined_space("Lagrange", degree))
            closures = np.array(cell.lagrange(degree).entity_closure_dofs[cell.dim - 1])
            nodes = closures[self.region.sides]
            names = joined.numbers[self.region.cells[:, None], nodes]
            order = topology.to_global(joined.index_map, names).argsort(axis=1)
            self._nodes[degree] = np.take_along_axis(nodes, order, axis=1)
        return self._nodes[degree]

    def _from_twin(self, values: np.ndarray, degree: int) -> np.ndarray:
        """(side, node) The other side's values[side, node] less its own; zero off the side."""
        nodes = self._matching_nodes(degree)
        own = np.take_along_axis(values, nodes, axis=1)
        differences = np.zeros_like(values)
        np.put_along_axis(differences, nodes, self._pairs.on_both(own) - 2 * own, axis=1)
        return differences
