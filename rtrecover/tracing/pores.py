"""The density of the pore volume in each cell, which turns a flow into a pace."""

import numpy as np

from ..algebra import tensors
from ..cellwise.fields import Field
from ..cellwise.points import QuadraturePoints
from ..cellwise.regions import Region
from ..reference.rules import gauss
from .bernstein import Bernstein, bernstein
from .velocity import MOST_EXTRA_DEGREES

_EXTRA_DEGREES = 2  # beyond the velocity's, for data that is no polynomial
_HIGHEST_SAMPLED = 24  # A rule beyond this degree has thousands of points in a brick.
BACKWARDS = "To trace backwards, turn the velocity's sign, or give problem.trace backward=True."


def pore_densities(
    cells: Region, porosity: Field, factor: Field | None, velocity_degree: int
) -> tuple[Bernstein, np.ndarray]:
    """Expand the pore volume for a unit of reference volume in Bernstein's basis. Collective.

    The density is |det J| porosity / |factor|. Data that is no polynomial of a low degree is
    projected onto one, which keeps each cell's pore volume.

    Args:
        cells: The owned cells.
        porosity: The porosity.
        factor: The scalar that `split_factor` took out of the velocity, if any.
        velocity_degree: The degree of the velocity's basis.

    Returns:
        The basis, and the coefficients (cell, term).
    """
    cell = cells.reference
    geometry = cells.geometry
    is_low = porosity.degree is not None and porosity.degree <= velocity_degree + MOST_EXTRA_DEGREES
    is_polynomial = is_low and (factor is None or factor.degree == 0)
    own_degree = porosity.degree or 0
    degree = own_degree if is_polynomial else velocity_degree + _EXTRA_DEGREES
    if not geometry.is_affine:  # in each factor, that many of J's columns have lost a degree
        degree += cell.dim * geometry.degree - cell.factors.shape[1]
    basis = bernstein(cell, degree)
    sampled = max(degree + 2 * (not is_polynomial), min(own_degree, _HIGHEST_SAMPLED))
    rule = gauss(cell, degree + sampled)
    lattice = basis.exponents / max(degree, 1)
    fit = basis.fit(rule)
    on_lattice = basis(np.vstack([lattice, cell.heights(rule.points)])).T

    def densities(qp: QuadraturePoints, pores: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
        if (wrong := (pores.imag != 0) | (pores.real < 0)).any():
            row, point = np.argwhere(wrong)[0]
            place = ", ".join(f"{x:.6g}" for x in qp.x[: qp.dim, row, point])
            raise ValueError(
                f"porosity is {pores[row, point]:.6g} near ({place}). Pass real values from zero. "
                + BACKWARDS
            )
        values = abs(tensors.determinant(qp.jacobian) * pores / (1 if scale is None else scale))
        terms = np.broadcast_to(values, (len(qp.cells), len(fit))) @ fit
        return terms if is_polynomial else _without_undershoot(terms, on_lattice)

    return basis, cells.map(rule, densities, porosity, factor)


def _without_undershoot(terms: np.ndarray, on_lattice: np.ndarray) -> np.ndarray:
    """Draw polynomials towards their mean where they are negative, as beside a jump in a cell."""
    means = terms.mean(axis=1, keepdims=True)
    least = (terms @ on_lattice).min(axis=1)[:, None]
    shares = np.divide(means, means - least, out=np.ones_like(means), where=least < 0)
    return means + shares * (terms - means)
