"""The recovery methods. Each is a set of constants for the same pipeline."""

import math
from collections.abc import Callable
from typing import NamedTuple

# Beyond this, monomials are so nearly dependent that a fit keeps only about six digits.
HIGHEST_ACCURATE_DEGREE = 10


class RowWeights(NamedTuple):
    """The weights of a fit's rows, by where their entity lies in the patch.

    An entity touches the patch's vertex, or belongs to its star, or lies beyond the star. Edges
    count as facets.
    """

    facet_at_vertex: float = 1.0
    facet_of_star: float = 1.0
    facet_beyond: float = 1.0
    cell_of_star: float = 1.0
    cell_beyond: float = 1.0


class Method(NamedTuple):
    """The constants of a method, for one kind of cell and one degree.

    Attributes:
        extra_degree: How far the fitted polynomials go beyond the flux's degree.
        ridge: The penalty on their coefficients beyond that degree.
        stretched: The aspect ratio from which the penalty grows: such cells magnify noise.
        weights: The weights of the rows.
        facet_mean: The weight of a facet's mean flux, relative to its higher moments.
        nodal_moments: Whether to take moments against nodal bases rather than orthonormal ones.
        interior_cells: The fewest cells in the patch of an interior vertex.
        boundary_cells: The fewest cells in the patch of a vertex on a boundary or an interface.
        conditioning_limit: A fit that amplifies noise by more than this counts as singular.
        overshoot: For degree 1, the multiple of the fit's Laplacian, in the patch's own
            coordinates, that is taken from its value. The best linear approximation of a parabola
            does not interpolate it, but overshoots at the vertices.
        with_rim: Whether facets that lead out of the layers around an interior vertex have rows.
    """

    extra_degree: int
    ridge: float
    stretched: float
    weights: RowWeights
    facet_mean: float
    nodal_moments: bool
    interior_cells: int
    boundary_cells: int
    conditioning_limit: float
    overshoot: float = 0.0
    with_rim: bool = True


def _limit(degree: int) -> float:
    """The conditioning above which a fit of this degree counts as singular.

    It is about thirty times that of the paper's worst patch on a good mesh, which grows about
    fivefold with each degree.
    """
    lower_for_rounding = {9: 1e6, 10: 1e5}  # Above these, refinement would not converge.
    return lower_for_rounding.get(degree, 100.0 * 5 ** (degree - 1))


def refinements(degree: int) -> int:
    """The steps of iterative refinement for an ill-conditioned fit of this degree.

    High degrees need several. Beyond the highest accurate degree, more steps would not converge.
    """
    return 6 if 7 <= degree <= HIGHEST_ACCURATE_DEGREE else 1


# The fewest cells in the paper's patch at a boundary. Bricks take those of an interior star.
_BOUNDARY_CELLS = {"triangle": 8, "tetrahedron": 20, "quadrilateral": 4, "hexahedron": 8}
# The fewest cells in a wide patch: inside the mesh, and at a boundary.
_WIDE_CELLS = {
    "triangle": (9, 12),
    "tetrahedron": (36, 36),
    "quadrilateral": (4, 4),
    "hexahedron": (8, 8),
}


def bank_li(cell: str, degree: int, is_covariant: bool = False) -> Method:
    """The constants of Bank and Li's own method: an unweighted fit of the flux's degree.

    It is the operator of the paper's section 4, with the patches of its section 6.
    """
    return Method(
        extra_degree=0,
        ridge=0.0,
        stretched=math.inf,
        weights=RowWeights(),
        facet_mean=1.0,
        nodal_moments=True,
        interior_cells=5 if (cell, degree) == ("triangle", 1) else 1,  # fewer are singular
        boundary_cells=_BOUNDARY_CELLS[cell],
        conditioning_limit=_limit(degree),
    )


# Found by a pattern search on the errors of smooth solutions; see docs/method.md.
# For the degrees 1, 2, ...: extra degree, ridge, weights, facet mean, interior and boundary cells.
_ENRICHED = {
    "triangle": [
        (1, 0.6, RowWeights(1.0, 0.15, 0.18), 1.0, 5, 12),
        (1, 0.014, RowWeights(1.0, 1.2, 0.7, 2.0, 1.5), 0.9, 6, 8),
        (1, 0.08, RowWeights(1.0, 1.8, 0.07, 3.3, 0.7), 1.2, 6, 6),
        (2, 0.015, RowWeights(1.0, 0.8, 0.05, 7.0, 0.2), 1.0, 6, 8),
    ],
    "tetrahedron": [
        (1, 0.15, RowWeights(1.0, 0.02, 0.38), 1.0, 1, 30),
        (1, 0.03, RowWeights(1.0, 0.08, 0.2, 0.65, 0.65), 1.8, 1, 12),
        (1, 0.018, RowWeights(1.0, 0.4, 0.15, 1.8, 0.25), 0.3, 1, 12),
    ],
    "quadrilateral": [
        (1, 0.066, RowWeights(1.0, 0.043, 0.032), 1.0, 5, 4),
        (2, 0.033, RowWeights(1.0, 1.0, 0.11, 2.7, 0.3), 0.37, 1, 4),
        (2, 3e-4, RowWeights(1.0, 1.0, 0.12, 5.4, 0.3), 0.6, 1, 4),
        (3, 1e-4, RowWeights(1.0, 0.6, 0.07, 15.0, 0.3), 1.6, 1, 4),
        (3, 1e-4, RowWeights(1.0, 0.6, 0.07, 15.0, 0.3), 1.6, 1, 4),
        (4, 1e-4, RowWeights(1.0, 0.6, 0.07, 15.0, 0.3), 1.6, 1, 4),
    ],
    "hexahedron": [
        (1, 0.07, RowWeights(1.0, 0.018, 0.04), 1.0, 9, 8),
        (1, 0.03, RowWeights(1.0, 0.095, 0.0055, 0.54, 0.04), 0.6, 1, 8),
        (2, 0.003, RowWeights(1.0, 0.5, 0.05, 3.0, 0.15), 0.6, 1, 8),
    ],
}

# Nédélec's fields share those constants from degree 2. For degree 1, the last is the overshoot.
_LOWEST_COVARIANT = {
    "triangle": (1, 0.21, RowWeights(1.0, 0.15, 0.57), 1.0, 9, 8, 0.16),
    "tetrahedron": (1, 0.095, RowWeights(1.0, 0.02, 0.95), 1.0, 25, 12, 0.2),
    "quadrilateral": (1, 0.066, RowWeights(1.0, 0.043, 0.08), 1.0, 5, 4, 0.1),
    "hexahedron": (1, 0.11, RowWeights(1.0, 0.11, 0.25), 1.0, 9, 8, 0.1),
}


def _enriched_limit(cell: str, degree: int) -> float:
    """The conditioning above which an enriched fit counts as singular."""
    if (cell, degree) == ("triangle", 2):
        return 130.0  # stretched stars barely determine this fit, and are better enlarged
    if cell in ("quadrilateral", "hexahedron") and degree <= 6:
        return 10 * _limit(degree)  # small weights and ridges bring sound fits near the usual one
    return _limit(degree)


def enriched(cell: str, degree: int, is_covariant: bool = False) -> Method:
    """The constants of the default method: a weighted fit of higher degree, with a ridge.

    Args:
        cell: The name of the kind of cell.
        degree: The flux's degree. One beyond the table takes the table's last constants.
        is_covariant: Whether the field is Nédélec's, or a gradient.
    """
    if is_covariant and degree == 1:
        constants = _LOWEST_COVARIANT[cell]
    else:
        table = _ENRICHED[cell]
        constants = (*table[min(degree, len(table)) - 1], 0.0)  # These have no overshoot.
    extra_degree, ridge, weights, facet_mean, interior_cells, boundary_cells, overshoot = constants
    method = Method(
        extra_degree=extra_degree,
        ridge=ridge,
        # The tables' ridge is weak from degree 3, and needs help on very stretched cells.
        stretched=200.0 if degree > 2 else math.inf,
        weights=weights,
        facet_mean=facet_mean,
        nodal_moments=False,
        interior_cells=interior_cells,
        boundary_cells=boundary_cells,
        conditioning_limit=_enriched_limit(cell, degree),
        overshoot=overshoot,
    )
    if (cell, degree) == ("hexahedron", 1) and not is_covariant:
        # The rim would have 72 of 132 rows, and gain less than this small overshoot does.
        return method._replace(overshoot=0.03, with_rim=False)
    return method


def wide(cell: str, degree: int, is_covariant: bool = False) -> Method:
    """The constants of the paper's fit on larger patches.

    Its values are worse, but its highest derivatives carry less noise.
    """
    interior, boundary = _WIDE_CELLS[cell]
    return bank_li(cell, degree)._replace(interior_cells=interior, boundary_cells=boundary)


# A factory takes the cell's name, the degree, and whether the field is Nédélec's or a gradient.
MethodFactory = Callable[[str, int, bool], Method]
METHODS: dict[str, MethodFactory] = {"enriched": enriched, "bank-li": bank_li}
