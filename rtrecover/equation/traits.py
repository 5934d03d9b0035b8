"""What kind of numbers a coefficient takes: that decides the solver, and what can be proved."""

from enum import IntFlag, auto

from mpi4py import MPI

import numpy as np

from ..algebra import tensors
from ..cellwise.fields import Unsolvable
from ..cellwise.regions import Region
from ..parallel.warning import warn


class Traits(IntFlag):
    """Each is set if it holds at some quadrature point. Signs are those of real parts."""

    POSITIVE = auto()
    NEGATIVE = auto()
    INDEFINITE = auto()
    SINGULAR = auto()
    SKEW = auto()
    COMPLEX = auto()

    @property
    def sign(self) -> int:
        """1 or −1 if that is the sign wherever the coefficient is not singular; else 0."""
        signs = self & (Traits.POSITIVE | Traits.NEGATIVE | Traits.INDEFINITE)
        return {Traits.POSITIVE: 1, Traits.NEGATIVE: -1}.get(signs, 0)


def traits_of(values: np.ndarray) -> np.ndarray:
    """(cell) The traits of a scalar or tensor coefficient."""
    signs, singular = tensors.sign(values), tensors.determinant(values) == 0
    found = {
        Traits.POSITIVE: signs > 0,
        Traits.NEGATIVE: signs < 0,
        Traits.INDEFINITE: (signs == 0) & ~singular,
        Traits.SINGULAR: singular,
        Traits.SKEW: tensors.is_skew(values),
    }
    if np.iscomplexobj(values):
        found[Traits.COMPLEX] = tensors.size(values.imag) > 0
    return np.add.reduce([int(bit) * where.any(axis=1) for bit, where in found.items()])


def overall(comm: MPI.Comm, traits: np.ndarray) -> Traits:
    """The traits of any cell on any rank. Collective."""
    return Traits(comm.allreduce(int(np.bitwise_or.reduce(traits, initial=0)), op=MPI.BOR))


def judge_diffusion(cells: Region, traits: np.ndarray) -> Traits:
    """Refuse a singular diffusion, and warn of one that is not definite. Collective."""
    found = overall(cells.mesh.comm, traits)
    if found & Traits.SINGULAR:
        raise Unsolvable(
            "The solve failed: the diffusion is zero or singular in "
            f"{cells[traits & Traits.SINGULAR > 0].describe()}. Leave impermeable cells out of the "
            "mesh, with dolfinx.mesh.create_submesh on the others, and set neumann=0 there."
        )
    if not found.sign and not found & Traits.COMPLEX:
        wrong = Traits.INDEFINITE | (Traits.NEGATIVE if found & Traits.POSITIVE else 0)
        warn(
            cells.mesh.comm,
            "indefinite diffusion",
            f"The diffusion is not positive definite in {cells[traits & wrong > 0].describe()}, so "
            'the problem is ill posed. Look there for "no data" values, or a tensor whose '
            "off-diagonal entries are too large.",
        )
    return found
