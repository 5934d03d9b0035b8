"""Notice cells so flat that rounding spoils the flow across them.

In a flat cell, a flux across it is the small difference of basis functions that all run along it.
So its energy is lost in the rounding of the mass matrix, by the square of the aspect ratio. The
residual cannot show this, since it is computed with the same matrix.
"""

from mpi4py import MPI

import numpy as np

from ..parallel.warning import warn
from .system import System

_DOUBTFUL = 1e-7  # the rounding of the flux's energy, relative to that energy


def warn_of_flat_cells(system: System, flux: np.ndarray) -> None:
    """Warn if the rounding of the mass matrices matters for flux[cell, function]. Collective."""
    mass, comm, energies = system.matrices.mass, system.comm, system.cell_energies(flux)
    roundings = np.finfo(float).eps * np.einsum("ci,ci->c", abs(mass.diagonals()), abs(flux) ** 2)
    rounding, energy = comm.allreduce(np.array([roundings.sum(), energies.sum()]))
    if rounding > _DOUBTFUL * energy:
        largest = comm.allreduce(roundings.max(initial=0), op=MPI.MAX)
        worst = system.equation.cells[roundings > largest / 10]
        warn(
            comm,
            "flat cells",
            f"Rounding may change the flow by about {rounding / energy:.0e} of its size. It "
            f"crosses very flat or very anisotropic cells: {worst.describe()}. Make a thin "
            "layer thicker, and its diffusion across larger by the same factor.",
        )
