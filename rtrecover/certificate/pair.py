"""A potential and a flux for a model, with the gap between them."""

from typing import NamedTuple

import numpy as np

from ..bridge.validity.verdict import verdict_on
from ..cellwise.dofmaps import DofMap
from ..model.constraints import Constraints
from ..model.gap import Gap
from ..model.lifting.expansion import lift
from ..model.lifting.lifting import Lifting
from ..model.model import Model
from ..model.radial.split import Split
from ..model.trial import Flux, Potential, Trial
from .certificate import Flaw


class Potentials(NamedTuple):
    """The potentials that a model admits: continuous across its facets, with its boundary values.

    Attributes:
        model: The model that admits them.
        nodes: Numbers their nodes. Cells that touch only at a corner or an edge share none.
        held: (cell, side) The films on which they have no drop; see `Constraints`.
        lifting: The boundary values.
    """

    model: Model
    nodes: DofMap
    held: np.ndarray
    lifting: Lifting

    @classmethod
    def of(cls, model: Model, u: np.ndarray) -> "Potentials":
        """The potentials of a model. Its rough solution u[cell] sets the rounding. Collective.

        No film holds the potential if that would make its boundary values jump.
        """
        spaces = model.spaces
        degree = spaces.potentials.degree
        resistances = model.side_resistances()
        for may_hold in (True, False):
            constraints = Constraints(degree, resistances, may_hold, spaces.no_sides())
            for term in model.terms:
                term.add_constraints(constraints)
            nodes = spaces.boundary.potential_nodes(degree, constraints.joined)
            lifting = lift(constraints.values, nodes, degree, u, 1 / resistances.min(axis=1))
            is_held = spaces.comm.allreduce(constraints.held.any())
            if not (is_held and spaces.comm.allreduce(len(lifting.jumps))):
                break
        return cls(model, nodes, constraints.held, lifting)

    def nearest(self, local: np.ndarray, weights: np.ndarray | float = 1.0) -> Potential:
        """The potential whose free nodes have the weighted means of local[cell, node]."""
        weights = np.broadcast_to(weights, local.shape).astype(float)
        means = self.nodes.assemble(weights * local) / self.nodes.assemble(weights)
        return self.with_values(means)

    def with_values(self, values: np.ndarray) -> Potential:
        """The potential with these values[node] at its free nodes, and the given ones elsewhere."""
        local = self.nodes.gather(np.where(self.lifting.fixed, self.lifting.values, values))
        return Potential(self.model.spaces.potentials, local, self.held, self.lifting, self.nodes)


class Pair(NamedTuple):
    """A trial of a model, and how far it is from the exact solution.

    Attributes:
        model: The model, balanced in its floating parts.
        trial: The potential s and the flux σ.
        gap: The norms of the gap's parts.
        flaw: The first assumption of the proof that fails, if any does.
        split: If the model is the rest of one with wells, that one and its radial part.
    """

    model: Model
    trial: Trial
    gap: Gap
    flaw: Flaw | None
    split: Split | None = None

    def with_split(self, split: Split) -> "Pair":
        """The pair of a split's rest, as that of the whole model. Collective."""
        return self._replace(flaw=self.flaw or _split_flaw(split), split=split)


def make_pair(model: Model, potential: Potential, flux: Flux) -> Pair:
    """Measure the gap between one of the model's `Potentials` and any flux. Collective.

    The flux lies in the model's extended basis or in a part of it, and is continuous across all
    facets but the boundary's and the slits.

    Raises:
        ValueError: If the proof does not cover the model.
    """
    refuse_if_unproved(model)
    model = model.balanced()
    trial = Trial(potential, flux)
    assert potential.lifting
    return Pair(model, trial, model.gap(trial), find_flaw(model, potential.lifting.jumps))


def refuse_if_unproved(model: Model) -> None:
    """Raise a ``ValueError`` with the reason and the cure, if no proof covers the model."""
    if reason := model.why_unproved():
        raise ValueError(reason)


def mesh_flaw(model: Model) -> Flaw | None:
    """The flaw, if the mesh has invalid cells. Refinement does not cure those. Collective."""
    verdict = verdict_on(model.spaces.mesh)
    return Flaw(np.zeros_like(verdict.at_fault), verdict.reason) if verdict.reason else None


def find_flaw(model: Model, jumps: np.ndarray) -> Flaw | None:
    """The first assumption that fails, given the cells where boundary values jump. Collective."""
    if flaw := mesh_flaw(model):
        return flaw
    cells = model.spaces.cells
    unresolved = model.unresolved_cells()
    at_jumps = np.isin(cells.cells, jumps)
    at_fault = unresolved | at_jumps
    vanishing = cells[model.diffusion.conductivity.vanishing]
    if cells[unresolved].count():
        return Flaw(at_fault, None)
    if cells[at_jumps].count():
        return Flaw(
            at_fault,
            "the Dirichlet data jumps, or varies too fast for the mesh, at "
            f"{cells[at_jumps].describe()}. At a jump the exact flux has infinite energy; put a "
            "wall or a ramp between the two values, or use rtrecover.estimate. If two formulas "
            "agree only on a curved edge, give one for both parts. Otherwise refine the boundary "
            "there.",
        )
    if vanishing.count():
        return Flaw(
            at_fault,
            f"the diffusion falls to zero at the edge of {vanishing.describe()}, where the "
            "computed flux then has infinite energy. On an axis of symmetry, let the mesh begin at "
            "a small radius, such as a millionth of a cell. Otherwise keep the diffusion's range "
            "within each cell below 1e8.",
        )
    return None


def _split_flaw(split: Split) -> Flaw | None:
    """The first assumption about a radial part that fails. Collective."""
    cells = split.whole.spaces.cells
    if cells[split.at_seam].count():
        return Flaw(
            split.at_seam,
            "a well or a point is too near to a periodic seam, in "
            f"{cells[split.at_seam].describe()}. Move a point that lies on the seam a little "
            "inward. Otherwise shift the seam, or make a finer mesh, so that the seam touches none "
            "of those cells.",
        )
    if cells[split.at_jump].count():
        return Flaw(
            split.at_jump,
            f"the point lies in {cells[split.at_jump].describe()}, in which the diffusion jumps. "
            "Refine the mesh there, or let it follow the jump.",
        )
    return None
