"""Notice a drift that dominates the diffusion within a cell. The method has no upwinding."""

from mpi4py import MPI

import numpy as np

from ..equation.equation import Equation
from ..parallel.warning import warn

_LARGEST = 1.01  # layers begin to oscillate at 1, where a uniform grid may lie up to rounding


def cell_peclet(equation: Equation, drift: np.ndarray) -> np.ndarray:
    """(cell) Half the largest |K⁻¹ b · e| over the edges e, with the cell's mean of K⁻¹ b.

    For a scalar K this is |b| h / 2K, where h is the cell's length along the drift.

    Args:
        equation: Gives the basis.
        drift: (cell, flux function, scalar) The matrices (K⁻¹ b u, q).
    """
    functions, dim = equation.rt.functions.coefficients, equation.cells.dim
    # Tested with u = 1 and the reference cell's unit vectors, they give the edges from corner 0.
    units = np.linalg.pinv(functions.reshape(-1, functions.shape[2]))[:, :dim]
    along = (drift[:, :, 0] @ units).real
    return (along.max(axis=1, initial=0) - along.min(axis=1, initial=0)) / 2


def warn_of_dominant_drift(equation: Equation, drift: np.ndarray | None) -> None:
    """Warn if some cell's Péclet number is above 1. Collective."""
    if drift is None:
        return
    comm, numbers = equation.mesh.comm, cell_peclet(equation, drift)
    largest = comm.allreduce(numbers.max(initial=0), op=MPI.MAX)
    if largest > _LARGEST:
        warn(
            comm,
            "dominant drift",
            f"The cell Péclet number |drift| h / (2 diffusion) reaches {largest:.3g}, and is above "
            f"1 in {equation.cells[numbers > _LARGEST].describe()}. There is no upwinding, so u "
            "may oscillate and be far off. Refine the mesh there, or raise the diffusion to "
            "|drift| h / 2.",
        )
