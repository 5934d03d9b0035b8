"""Bernstein's polynomials of one degree, and a plan by which the kernel evaluates them."""

import functools

import numpy as np

from ..reference import bernstein as general
from ..reference.cell import ReferenceCell
from ..reference.rules import Rule


def partners(cell: ReferenceCell) -> np.ndarray:
    """(side, i) For each side, the sides whose heights add up to one with its own.

    A cell is a product of simplices, and these are the sides of one factor. The side itself is
    among them.
    """
    factors = cell.height_gradients[:, cell.factors].any(axis=2).argmax(axis=1)
    return np.nonzero(factors[:, None] == factors)[1].reshape(len(factors), -1)


class Bernstein(general.Bernstein):
    """Bernstein's basis with one degree in all of a reference cell's factors.

    Its terms are positive in the cell, add up to one, and all have the same integral.
    """

    def __init__(self, cell: ReferenceCell, degree: int) -> None:
        super().__init__(cell, len(cell.factors) * (degree,))
        self.degree = degree

    def fit(self, rule: Rule) -> np.ndarray:
        """(point, term) The matrix from values at a rule's points to coefficients in this basis.

        It gives the polynomial that is nearest to the values in the rule's weighted norm.
        """
        roots = np.sqrt(rule.weights)[:, None]
        return roots * np.linalg.pinv(roots * self(self.reference.heights(rule.points))).T


bernstein = functools.cache(Bernstein)


def nodal_rule(cell: ReferenceCell, points: np.ndarray) -> Rule:
    """The nodes of a Lagrange element as a rule, at which `Bernstein.fit` interpolates."""
    return Rule(cell, points, np.full(len(points), 1 / len(points)))


def multiplications(*bases: Bernstein) -> tuple[np.ndarray, list[np.ndarray]]:
    """A plan that builds the bases' terms, but for their multiples, in a list of numbers.

    The list starts with the heights, the clock and the number one. Each further entry is the
    product of two earlier ones.

    Returns:
        The places (entry, 2) of those two, and for each basis the places of its terms.
    """
    groups = partners(bases[0].reference)
    sides = len(groups)
    places = {tuple(unit): side for side, unit in enumerate(np.eye(sides, dtype=int))}
    places[sides * (0,)] = sides + 1
    pairs: list[tuple[int, int]] = []

    def place(exponents: np.ndarray) -> int:
        if tuple(exponents) not in places:
            first = exponents.nonzero()[0][0]
            part = exponents * np.isin(range(sides), groups[first])
            if (part == exponents).all():
                part = np.eye(sides, dtype=int)[first]
            pairs.append((place(part), place(exponents - part)))
            places[tuple(exponents)] = sides + 1 + len(pairs)
        return places[tuple(exponents)]

    terms = [np.array([place(each) for each in basis.exponents]) for basis in bases]
    return np.array(pairs, int).reshape(-1, 2), terms
