"""Notice a drift that dominates the diffusion within a cell. The method has no upwinding."""

from mpi4py import MPI

import numpy as np

from ..equation.spaces import Spaces
from ..parallel.warning import warn

# Layers begin to oscillate at 1, where a uniform grid may lie up to rounding.
_LARGEST_PECLET = 1.01


def cell_peclet(spaces: Spaces, drift: np.ndarray) -> np.ndarray:
    """(cell) Half the largest |K⁻¹ b · e| over the edges e, with the cell's mean of K⁻¹ b.

    For a scalar K this is |b| h / 2K, where h is the longest edge's length along the drift.

    Args:
        spaces: Gives the basis.
        drift: (cell, flux function, scalar) The matrices (K⁻¹ b u, q).
    """
    functions = spaces.rt.functions.coefficients
    cell = spaces.reference
    # These combinations of the flux functions are the reference cell's unit vectors. Testing with
    # them and with u = 1 gives the mean of K⁻¹ b · e for the images e of those vectors.
    units = np.linalg.pinv(functions.reshape(-1, functions.shape[2]))[:, : cell.dim]
    edges = cell.corners[cell.edges[:, 1]] - cell.corners[cell.edges[:, 0]]
    return abs((drift[:, :, 0] @ units @ edges.T).real).max(axis=1) / 2


def warn_of_dominant_drift(spaces: Spaces, drift: np.ndarray | None) -> None:
    """Warn if some cell's Péclet number is above 1. Collective."""
    if drift is None:
        return
    comm = spaces.mesh.comm
    numbers = cell_peclet(spaces, drift)
    largest = comm.allreduce(numbers.max(initial=0), op=MPI.MAX)
    if largest > _LARGEST_PECLET:
        dominated = spaces.cells[numbers > _LARGEST_PECLET]
        warn(
            comm,
            "dominant drift",
            f"The cell Péclet number |drift| h / (2 diffusion) reaches {largest:.3g}, and is above "
            f"1 in {dominated.describe()}. There is no upwinding, so u "
            "may oscillate and be far off. Refine the mesh there, or carry u by an upwind scheme, "
            "as the demo solute.py does.",
        )
