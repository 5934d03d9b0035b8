"""Fit the exponents of the paper's (α, β) condition to a sequence of meshes."""

import itertools
from collections.abc import Iterable

import numpy as np
from dolfinx.mesh import Mesh

from ..parallel.errors import collective, together
from ..parallel.quantiles import weighted_quantile
from .structure import mesh_structure

_ROUNDING = 1e-6  # A defect below this share of its edge may come from single precision.
_OUTLIER = 10  # An edge whose defect is an order of magnitude above the median is an exception.


@collective
def fit_alpha_beta(meshes: Iterable[Mesh]) -> tuple[float, float]:
    """Fit the exponents (α, β) of Bank and Li's condition on a family of meshes. Collective.

    The condition says that adjacent triangles form parallelograms up to a defect of O(h^(1+α)),
    except on a region of area O(h^β).

    The paper leaves open which edges are the exceptions. Here they are those whose defect,
    relative to their length, is over ten times the median. α is then fitted to that median, and
    β to the exceptions' area. An exponent is infinite if its quantity vanishes on the finest mesh.

    Args:
        meshes: Two or more meshes of triangles on one domain, of different sizes. The condition is
            about triangles, so other cells are refused.

    Example:
        >>> grids = [mesh.create_unit_square(MPI.COMM_WORLD, n, n) for n in (4, 8)]
        >>> rtrecover.fit_alpha_beta(grids)  # all pairs are parallelograms
        (inf, inf)
    """
    levels = []
    remaining = iter(meshes)
    for first in itertools.islice(remaining, 1):
        levels.append(_measure(first))
        with together(first.comm):  # A generator of meshes may fail on one rank.
            levels += map(_measure, remaining)
    levels.sort(reverse=True)
    if len({h for h, _, _ in levels}) < 2:
        raise ValueError("Fitting α and β takes at least two meshes of different sizes.")
    h, medians, areas = np.array(levels).T
    return _exponent(h, medians), _exponent(h, areas)


def _measure(msh: Mesh) -> tuple[float, float, float]:
    """A multiple of h, the median of the relative defects, and the area of the exceptions."""
    structure = mesh_structure(msh)
    relative = structure.defects / structure.lengths
    relative[relative < _ROUNDING] = 0
    median = weighted_quantile(msh.comm, relative, structure.areas, 0.5)
    area = msh.comm.allreduce(structure.areas[relative > _OUTLIER * median].sum())
    return msh.topology.index_map(2).size_global ** -0.5, median, area


def _exponent(h: np.ndarray, values: np.ndarray) -> float:
    """The p for which values ≈ C hᵖ, by least squares in the logarithms."""
    if values[-1] == 0:
        return np.inf
    seen = values > 0
    if seen.sum() < 2:
        return 0.0  # It appears on the finest mesh only, so it does not decay.
    return float(np.polyfit(np.log(h[seen]), np.log(values[seen]), 1)[0])
