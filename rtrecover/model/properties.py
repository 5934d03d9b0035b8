"""A coefficient's definiteness and symmetry, which decide the solver and what can be proved."""

from enum import IntFlag, auto

from mpi4py import MPI

import numpy as np

from ..algebra import tensors
from ..cellwise.fields import Unsolvable
from ..cellwise.regions import Region
from ..parallel.warning import warn


class Properties(IntFlag):
    """What a coefficient is like at one quadrature point or more. Signs are of real parts."""

    POSITIVE = auto()
    NEGATIVE = auto()
    INDEFINITE = auto()
    SINGULAR = auto()
    NONSYMMETRIC = auto()
    COMPLEX = auto()

    @property
    def sign(self) -> int:
        """1 or −1 if that is the sign wherever the coefficient is not singular; else 0."""
        signs = self & (Properties.POSITIVE | Properties.NEGATIVE | Properties.INDEFINITE)
        return {Properties.POSITIVE: 1, Properties.NEGATIVE: -1}.get(signs, 0)


def no_bound_with(feature: str) -> str:
    """The refusal of a problem with a feature, such as "a drift", that no proof covers."""
    return (
        f"No error bound is proved for a problem with {feature}, which minimises no energy. "
        "Use rtrecover.estimate(flux), and let adapt's solve return the flux."
    )


def properties_of(values: np.ndarray) -> np.ndarray:
    """(cell) The bits of `Properties` for a coefficient's values[cell, point, ...]."""
    signs = tensors.definiteness(values)
    singular = tensors.determinant(values) == 0
    found = {
        Properties.POSITIVE: signs > 0,
        Properties.NEGATIVE: signs < 0,
        Properties.INDEFINITE: (signs == 0) & ~singular,
        Properties.SINGULAR: singular,
        Properties.NONSYMMETRIC: tensors.is_skew(values),
    }
    if np.iscomplexobj(values):
        found[Properties.COMPLEX] = tensors.magnitude(values.imag) > 0
    return np.add.reduce([int(bit) * where.any(axis=1) for bit, where in found.items()])


def combined(comm: MPI.Comm, properties: np.ndarray) -> Properties:
    """The union of properties[cell] over the cells of all ranks. Collective."""
    return Properties(comm.allreduce(int(np.bitwise_or.reduce(properties, initial=0)), op=MPI.BOR))


def check_diffusion(cells: Region, properties: np.ndarray) -> Properties:
    """Refuse a singular diffusion, and warn of one that is not definite. Collective."""
    found = combined(cells.mesh.comm, properties)
    if found & Properties.SINGULAR:
        place = cells[properties & Properties.SINGULAR > 0].describe()
        raise Unsolvable(
            f"The solve failed: the diffusion is zero or singular in {place}. Leave impermeable "
            "cells out of the mesh, with dolfinx.mesh.create_submesh on the others, and set "
            "neumann=0 there."
        )
    if not found.sign and not found & Properties.COMPLEX:
        wrong = Properties.INDEFINITE | (Properties.NEGATIVE if found & Properties.POSITIVE else 0)
        place = cells[properties & wrong > 0].describe()
        warn(
            cells.mesh.comm,
            "indefinite diffusion",
            f"The diffusion is not positive definite in {place}, so the problem is ill posed. Look "
            'there for "no data" values, or a tensor whose off-diagonal entries are too large.',
        )
    return found
