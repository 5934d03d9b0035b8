"""Notice where the mass matrices are too inexact for the flow: by rounding, or by quadrature.

In a flat cell, a flux across it is the small difference of basis functions that all run along it.
So its energy is lost in the rounding of the mass matrix, by the square of the aspect ratio. The
residual cannot show this, since it is computed with the same matrix.
"""

from mpi4py import MPI

import numpy as np

from ..model.datum import Datum
from ..parallel.warning import warn
from .system import System

_DOUBTFUL = 1e-7  # From this relative rounding of the flux's energy, half of its digits are lost.
_WORST = 10  # A warning names the cells that are within this factor of the worst.
_COARSE = 1e-5  # From this relative error in the integrals of K⁻¹, a flow rate may show it.


def warn_of_flat_cells(system: System, flux: np.ndarray) -> None:
    """Warn if the rounding of the mass matrices matters for flux[cell, function]. Collective."""
    mass = system.matrices.mass
    comm = system.comm
    energies = system.cell_energies(flux)
    roundings = np.finfo(float).eps * np.einsum("ci,ci->c", abs(mass.diagonals()), abs(flux) ** 2)
    rounding, energy = comm.allreduce(np.array([roundings.sum(), energies.sum()]))
    if rounding > _DOUBTFUL * energy:
        worst = _worst_cells(system, roundings)
        warn(
            comm,
            "flat cells",
            f"Rounding may change the flow by about {rounding / energy:.0e} of its size. It "
            f"crosses very flat or very anisotropic cells: {worst}. Make a thin "
            "layer thicker, and its diffusion across larger by the same factor.",
        )


def warn_of_rough_diffusion(
    system: System, diffusion: Datum, flux: np.ndarray, error: float
) -> None:
    """Warn if quadrature of K⁻¹ spoils a flow rate more than the flux's error does. Collective.

    Args:
        system: The system that was solved.
        diffusion: K, with the relative errors of its integrals.
        flux: (cell, function) The solution's flux.
        error: A lower bound of that flux's error in the energy norm.
    """
    comm = system.comm
    if not comm.allreduce(diffusion.errors.max(initial=0) > _COARSE):
        return
    energies = system.cell_energies(flux)
    missed = diffusion.errors * energies
    squares, energy = comm.allreduce(np.array([missed @ missed, energies.sum()]))
    if np.sqrt(squares) > max(error**2, _COARSE * energy):
        worst = _worst_cells(system, missed)
        warn(
            comm,
            "quadrature",
            "The inverse of the diffusion is integrated only to about "
            f"{np.sqrt(squares) / energy:.0e}, worst in {worst}. The bounds allow for "
            "that, but flow rates may be off by as much. Let the mesh follow the diffusion's "
            "jumps.",
        )


def _worst_cells(system: System, flaws: np.ndarray) -> str:
    """Words for the cells whose flaws[cell] come near the largest on any rank. Collective."""
    largest = system.comm.allreduce(flaws.max(initial=0), op=MPI.MAX)
    return system.spaces.cells[flaws > largest / _WORST].describe()
