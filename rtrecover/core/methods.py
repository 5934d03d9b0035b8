"""The recovery methods. Each is a set of constants for the same pipeline."""

from collections.abc import Callable
from typing import NamedTuple


class Weights(NamedTuple):
    """Row weights, by where the facet or cell lies in the patch."""

    facet_at_vertex: float = 1.0
    facet_of_star: float = 1.0
    facet_beyond: float = 1.0
    cell_of_star: float = 1.0
    cell_beyond: float = 1.0


class Method(NamedTuple):
    """The constants of a method, for one dimension and degree.

    Attributes:
        extra_degree: How far the fitted polynomials go beyond the flux's degree.
        ridge: The penalty on their coefficients beyond that degree.
        weights: The weights of the rows.
        nodal_moments: Whether to take moments against nodal bases rather than orthonormal ones.
        interior_cells: The fewest cells in the patch of an interior vertex.
        boundary_cells: The fewest cells in the patch of a vertex on a boundary or an interface.
        amplification_limit: A fit that amplifies noise by more counts as singular.
    """

    extra_degree: int
    ridge: float
    weights: Weights
    nodal_moments: bool
    facet_gain: float
    cell_gain: float
    interior_cells: int
    boundary_cells: int
    amplification_limit: float


def bank_li(dim: int, degree: int) -> Method:
    """The operator of the paper's section 4, with the patches of its section 6."""
    return Method(
        extra_degree=0,
        ridge=0.0,
        weights=Weights(),
        nodal_moments=True,
        facet_gain=1.0,
        cell_gain=1.0,
        interior_cells=1,
        boundary_cells=8 if dim == 2 else 20,
        amplification_limit=1e3,
    )


def enriched(dim: int, degree: int) -> Method:
    """A weighted fit of one degree more."""
    return Method(
        extra_degree=1,
        ridge=[0.3, 0.06, 0.03, 0.003][min(degree, 4) - 1],
        weights=Weights(1.0, 0.4, 0.15, 3.0, 0.45),
        nodal_moments=False,
        facet_gain=1.0,
        cell_gain=1.0,
        interior_cells=1,
        boundary_cells=8 if dim == 2 else 20,
        amplification_limit=1e3,
    )


METHODS: dict[str, Callable[[int, int], Method]] = {"enriched": enriched, "bank-li": bank_li}
