"""The potential at contacts, where it may jump.

Its mid value is the mean of its two sides, weighted by their conductances. On each side the bound
then has the terms of a Robin condition, with the *drop* from the mid value to s.
"""

from collections.abc import Callable

import numpy as np

from ...algebra import batched
from ...algebra.descent import Map
from ...bridge import topology
from ...cellwise.fields import Field, Sampler
from ...cellwise.gluing import Gluing
from ...cellwise.points import QuadraturePoints
from ...reference.polynomials import Polynomials, lagrange
from ...reference.rules import Rule
from ...solver.discretisation import Solution

# From this Biot number on, s does not jump: rounding in a jump would cost more than it gains.
_STIFF = 1e9
_WEAK = 0.03  # Below this one, the coarse functions may jump too.


class MidValues:
    """The mid values of potentials of some degree, and where those do not jump. Collective.

    Args:
        solution: Its problem has contacts.
        degree: Of the potential.
        biot: (side of the boundary) See `Potential`.
        may_be_stiff: Whether a contact may be left without a jump.

    Attributes:
        sides: Those of the contacts.
        stiff: (cell, side) The contacts across which s is continuous.
        joined: Their facets.
        strong: The facets across which the coarse functions are continuous.
        at_weak: (cell) Whether it has a contact, and none of those.
    """

    def __init__(
        self, solution: Solution, degree: int, biot: np.ndarray, may_be_stiff: bool
    ) -> None:
        boundary, cell = solution.equation.boundary, solution.equation.reference
        assert boundary.contacts
        self._contacts, rows = boundary.contacts, boundary.is_contact
        self.sides, self._basis = boundary.region[rows], lagrange(cell, degree)

        # A side's share of the jump is its share of the contact's resistance.
        conditions = solution.loads.conditions
        own = abs(conditions.transfer[rows, 0, 0]) + 1e-300
        self._shares = self._contacts.on_both(1 / own) ** -1 / own
        of_sides = np.where(conditions.neumann[rows], 0, biot[rows] * self._shares)
        limit = _stiff_limit(solution, degree) if may_be_stiff else np.inf
        self.joined = self._contacts.facets[self._contacts.on_facets(of_sides) > limit]
        self.strong = self._contacts.facets[self._contacts.on_facets(of_sides) > _WEAK]
        is_weak = self._contacts.on_both(of_sides) <= _WEAK
        self.at_weak = self.sides.marks().any(axis=1) & ~self.sides[~is_weak].marks().any(axis=1)
        is_stiff = self._contacts.on_both(of_sides) > limit
        self.stiff, self._shares = self.sides[is_stiff].marks(), self._shares * ~is_stiff

        # Both sides list their nodes in the order of a space that joins them.
        self._merged = Gluing.of(boundary.joined_space("Lagrange", degree))
        nodes = np.array(cell.lagrange(degree).entity_closure_dofs[cell.dim - 1])[self.sides.sides]
        names = self._merged.numbers[self.sides.cells[:, None], nodes]
        order = topology.to_global(self._merged.index_map, names).argsort(axis=1)
        self._nodes = np.take_along_axis(nodes, order, axis=1)
        self._rows = np.zeros(self.stiff.shape, np.int32)
        self._rows[self.sides.cells, self.sides.sides] = np.arange(len(self.sides))

    def _from_twin(self, values: np.ndarray) -> np.ndarray:
        """(side, node) The other side's values[side, node] less its own; zero off the side."""
        own, out = np.take_along_axis(values, self._nodes, axis=1), np.zeros_like(values)
        np.put_along_axis(out, self._nodes, self._contacts.on_both(own) - 2 * own, axis=1)
        return out

    def _drops(self, local: np.ndarray) -> np.ndarray:
        return self._shares[:, None] * self._from_twin(local[self.sides.cells])

    def drop(self, local: np.ndarray) -> Field:
        """The mid value less the potential with local[cell, node], to be sampled on contacts."""
        return _OnSides(self._basis, self._drops(local), self._rows)

    def field(self, local: np.ndarray) -> Field:
        """The mid value itself."""
        return _OnSides(self._basis, self._drops(local) + local[self.sides.cells], self._rows)

    def as_load(self, products: np.ndarray, load: np.ndarray) -> None:
        """Add to load[cell, node] the functional that has products[side, node] with the drops."""
        np.add.at(load, self.sides.cells, self._from_twin(self._shares[:, None] * products))

    def coupling(self, masses: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The product with the matrix of ∫ α drop², from the sides' mass matrices with α."""

        def apply(local: np.ndarray) -> np.ndarray:
            image = np.zeros_like(local)
            self.as_load(batched.multiply(masses, self._drops(local)), image)
            return image

        return apply

    def diagonals(self, masses: np.ndarray) -> np.ndarray:
        """(side, node) About the diagonal of that matrix."""
        return self._shares[:, None] * batched.diagonals(masses)

    def continuous_smoother(self, free: Gluing, diagonals: np.ndarray) -> Map:
        """Jacobi's step for the functions that do not jump, which a large α would hold fast."""
        at_contact = np.zeros(diagonals.shape)
        at_contact[self.sides.cells[:, None], self._nodes] = 1
        merged, shares = self._merged, 1 / free.assemble(np.ones(diagonals.shape)).clip(min=1)
        inverses = (merged.assemble(at_contact) > 0) / merged.assemble(diagonals)

        def smooth(residual: np.ndarray) -> np.ndarray:
            step = inverses * merged.assemble(free.gather(shares * residual))
            return shares * free.assemble(merged.gather(step))

        return smooth


def _stiff_limit(solution: Solution, degree: int) -> float:
    """In 3D the Dirichlet data's higher terms reach the contacts, and a large α magnifies them."""
    equation = solution.equation
    degrees = [part.value.degree for part in equation.boundary.of_kind("dirichlet")]
    has_higher_terms = any(each is None or each > degree for each in degrees)
    return min(_STIFF, 100.0**degree) if equation.cells.dim == 3 and has_higher_terms else _STIFF


class _OnSides(Field):
    """A polynomial for each of some sides: coefficients[rows[cell, side]] in a cell's basis."""

    def __init__(self, basis: Polynomials, coefficients: np.ndarray, rows: np.ndarray) -> None:
        self._basis, self._coefficients, self._rows = basis, coefficients, rows
        self.degree = basis.degree

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        def sample(qp: QuadraturePoints) -> np.ndarray:
            return self._basis.combine(self._coefficients[self._rows[qp.cells, qp.side]], qp.points)

        return sample
