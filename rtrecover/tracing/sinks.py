"""Tell the cells that hold a well from those under areal recharge, by their balance alone."""

import numpy as np

from ..cellwise.regions import Region
from ..parallel.quantiles import weighted_quantile
from ..reference.rules import gauss
from .kernels.particles import AREAL_SINK, STRONG_SINK, WEAK_SINK

_SUMMED_NOISE = 100  # A cell's balance adds up the noise of all its sides and terms.
# A well's density is several times the largest that the greater part of the mesh has.
_GREATER_PART = 0.8
_CONTRAST = 4
# A smaller share of the flow through a cell is taken for an error: that of the solver in a flux,
# and that of the discretisation in any other velocity.
_ERROR_OF_FLUX = 1e-5
_ERROR_OF_OTHERS = 0.1


def find_sinks(
    cells: Region, inflows: np.ndarray, noise: np.ndarray, is_flux: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Find the cells that drain, and those in which a well injects. Collective.

    Args:
        cells: The owned cells.
        inflows: (cell, side) What enters through each side.
        noise: (cell) The rounding of those flows.
        is_flux: Whether the velocity lies in H(div).

    Returns:
        For each cell its kind of sink, or 0; and whether it holds a source like a well.
    """
    taken = inflows.sum(axis=1)
    taken[abs(taken) <= _SUMMED_NOISE * noise] = 0
    volumes = cells.map(gauss(cells.reference, 0), lambda qp: qp.volume[:, 0])
    densities = abs(taken) / volumes
    usual = weighted_quantile(cells.mesh.comm, densities, volumes, _GREATER_PART)
    error = (_ERROR_OF_FLUX if is_flux else _ERROR_OF_OTHERS) * abs(inflows).sum(axis=1) / 2
    is_well = (densities > _CONTRAST * usual) & (abs(taken) > error)
    is_strong = 2 * taken > inflows.clip(min=0).sum(axis=1)
    kinds = np.where(is_well, np.where(is_strong, STRONG_SINK, WEAK_SINK), AREAL_SINK)
    return kinds * (taken > 0), is_well & (taken < 0)
