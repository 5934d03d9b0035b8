"""Carry a certificate from the mesh to the true shape, by a perturbation lemma.

Let a be the drops of the exact solution u on the mesh. With the `Distortion`'s lifting χ, the true
solution is u + χ + w. The *shift* Δ bounds the energy norm of w, and an enclosure grows by

    |δℓ(u*)| + |δℓ*(u)| + |ℓ(χ*)| + |ℓ*(χ)| + |δ[a, a*]| + Δ Δ*,

where δ is the change from the mesh to the true shape. The pairs stand in for u and u*.
"""

import dataclasses

from mpi4py import MPI

import numpy as np

from ..bridge.shapes import Deviation
from ..cellwise.integrals import TRUE_SHAPE, Integral, fractions, sum_on_cells
from ..model.distortion import Distortion, displacement
from ..model.gap import Gap
from ..model.radial.norms import potential_energy
from ..model.radial.products import largest_values
from ..model.radial.split import Split
from ..model.trial import Potential
from ..reference.bernstein import in_bernstein_basis
from .certificate import Certificate, Flaw
from .pair import Pair

_LARGEST_CHANGE = 0.5  # The lemma needs weights that change by less than 1; near that it is void.


class _Perturbation:
    """What the true shape does to the exact solution of one pair's model. Collective.

    Attributes:
        distortion: The changes of the model's terms.
        error: A bound of the energy norm of u − s.
        flaw: The cells whose weights change too much for the lemma, if there are any.
        stretch: The factor ϑ by which the energy norms on the mesh and the true shape may differ.
        shifts: (cell) Shares of Δ.
    """

    def __init__(self, pair: Pair, deviation: Deviation) -> None:
        cells = pair.model.spaces.cells
        comm = cells.mesh.comm
        self._potential = pair.trial.potential
        self.distortion = Distortion(deviation)
        self._split = split = pair.split
        for term in (split.whole.balanced() if split else pair.model).terms:
            term.add_distortion(self.distortion, self._potential)
        self.error = pair.gap.potential_error()

        weights = self.distortion.weights
        at_fault = ~(weights < _LARGEST_CHANGE)
        self.flaw = self._add_radial_part(split) if split else None
        if cells[at_fault].count():
            cause = (
                f"the mesh is too far from its true shape in {cells[at_fault].describe()}. Refine "
                "it there, or pass a higher degree to rtrecover.curve."
            )
            self.flaw = Flaw(at_fault, cause)
        weights[at_fault] = _LARGEST_CHANGE
        largest = comm.allreduce(weights.max(initial=0), op=MPI.MAX)
        self.stretch = 1 / np.sqrt(1 - largest)

        loads = Gap(cells, pair.gap.inequalities, pair.gap.resistances, pair.gap.sign)
        for change in self.distortion.load_changes:
            loads.add_residual(change)
        loads.close(None, loads.inequalities.dual_norm(loads.residual))
        shifts = _norm_shares(comm, self.distortion.flux_changes)
        shifts += _norm_shares(comm, loads.oscillation) + loads.drains
        shifts += largest * self.error * fractions(comm, weights**2)
        self.shifts = self.stretch * shifts

    def _add_radial_part(self, split: Split) -> Flaw | None:
        """Add φ to the potential's energy. A point's is infinite, if its cell moves."""
        spaces = split.whole.spaces
        is_moved = self.distortion.deviation.strain > 0
        of_parts = potential_energy(split, Potential.constant(spaces), is_moved).most
        self.distortion.energy = (np.sqrt(self.distortion.energy) + np.sqrt(of_parts)) ** 2
        at_fault = is_moved & split.parts.wells.patches.holds_point
        if not spaces.cells[at_fault].count():
            return None
        cause = (
            f"the point lies in {spaces.cells[at_fault].describe()}, which only approximate the "
            "true shape. Refine the mesh there, or give the point a small radius."
        )
        return Flaw(at_fault, cause)

    def work_change(self, other: "_Perturbation") -> np.ndarray:
        """(cell) A bound of δℓ(t + z) + ℓ(χ), for the other's potential t and its two liftings."""
        changes = self.distortion.flow_changes
        chi = other.distortion.slope * other.distortion.deviation.distance
        t = other._potential
        values = abs(t.local @ in_bernstein_basis(t.basis)).max(axis=1)
        if other._split:
            values += largest_values(other._split.parts, changes > 0)
        work = changes * values + (self.distortion.flows + changes) * chi
        if lifting := t.lifting:
            for change in self.distortion.load_changes:
                sizes = np.sqrt(lifting.squares(change.region)).sum(axis=1)
                work += sum_on_cells(change.region, (change.imbalance + change.oscillation) * sizes)
        return work


def shape_doubt(primal: Pair, dual: Pair) -> tuple[Integral, Flaw | None]:
    """(cell) How far the true shape may change a quantity, and the lemma's flaw. Collective."""
    deviation = displacement(primal.model.spaces.cells)
    if deviation is None:
        return Integral(), None
    comm = primal.model.spaces.comm
    one = _Perturbation(primal, deviation)
    other = _Perturbation(dual, deviation)

    shares = one.work_change(other) + other.work_change(one)
    shares += one.distortion.product_change(other.distortion)

    # These products are of second order. Two of them make up for taking s in the place of u.
    shares += one.shifts * (other.error + comm.allreduce(other.shifts.sum()))
    shares += other.shifts * one.error
    return Integral(0.0, shares, sampled=TRUE_SHAPE), one.flaw or other.flaw


def on_true_shape(pair: Pair, bound: Certificate) -> Certificate:
    """The bounds of an error on the true shape, from those on the pair's mesh. Collective.

    The exact flux and the exact solution each move by at most 2 Δ.
    """
    deviation = displacement(pair.model.spaces.cells)
    if deviation is None:
        return bound
    comm = pair.model.spaces.comm
    change = _Perturbation(pair, deviation)
    move = 2 * comm.allreduce(change.shifts.sum())
    upper = change.stretch * bound.upper + move
    shares = change.stretch * bound.upper * fractions(comm, bound.shares) + 2 * change.shifts
    return dataclasses.replace(
        bound,
        lower=max(bound.lower / change.stretch - move, 0.0),
        upper=upper,
        shares=upper * shares,
        sampled=bound.sampled | TRUE_SHAPE,
        flaw=bound.flaw or change.flaw,
    )


def _norm_shares(comm: MPI.Comm, norms: np.ndarray) -> np.ndarray:
    """(cell) Shares that add up to the norm on all cells, from norms[cell]. Collective."""
    return norms**2 / (np.sqrt(comm.allreduce(norms @ norms)) or 1)
