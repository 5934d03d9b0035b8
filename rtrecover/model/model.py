"""The model: a frozen list of terms, and what they add up to."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..cellwise.integrals import Integral, sum_on_cells
from ..equation.spaces import Spaces
from ..reference.fluxes import FluxBasis
from .datum import Datum
from .equilibration import dual_norm
from .floating import FloatingParts
from .gap import Gap
from .mixed import Loads, Matrices
from .network import Links, resistances_to_ground
from .properties import Properties, no_bound_with
from .term import Load, Term
from .terms.compensation import Compensation
from .terms.diffusion import Diffusion
from .terms.wells import Wells
from .trial import Potential, Trial


class Grounding(NamedTuple):
    """How the cells are tied to given values of u: the parts that are not, and each cell's R_T."""

    floating: FloatingParts
    resistances: np.ndarray


@dataclass(frozen=True, eq=False)
class Model:
    """A problem for the data of one moment. All methods are collective.

    Attributes:
        spaces: The mesh and the bases.
        diffusion: The first term.
        others: The other terms.
        fingerprint: It is the same on every rank for two models only if their data is.
        origin: The model that has the same coefficients, and from which this one was made.
    """

    spaces: Spaces
    diffusion: Diffusion
    others: tuple[Term, ...]
    fingerprint: bytes = b""
    origin: "Model | None" = None

    @property
    def terms(self) -> tuple[Term, ...]:
        """All terms, the diffusion first."""
        return (self.diffusion, *self.others)

    @property
    def data(self) -> list[Datum]:
        """The approximations of all of the user's data."""
        return [datum for term in self.terms for datum in term.data]

    @property
    def wells(self) -> Wells | None:
        """The term of the wells or of a sensor, if there is one."""
        return next((term for term in self.others if isinstance(term, Wells)), None)

    def dual(
        self, *loads: Load, values: np.ndarray | None = None, force: Datum | None = None
    ) -> "Model":
        """The model with the same coefficients, and no other loads than these.

        Args:
            loads: Its sources and wells.
            values: (cell, side) Its Dirichlet data and ambients; by default zero.
            force: Its body force.
        """
        if values is None:
            values = np.broadcast_to(0.0, self.spaces.no_sides().shape)
        kept = filter(None, (term.dual(values) for term in self.others))
        diffusion = Diffusion(self.diffusion.conductivity, force)
        return Model(self.spaces, diffusion, (*kept, *loads), origin=self.origin or self)

    # The mixed method

    @functools.cached_property
    def matrices(self) -> Matrices:
        """The matrices of the mixed method."""
        if self.origin:
            return self.origin.matrices
        matrices = Matrices.empty(self.spaces)
        for term in self.terms:
            term.add_matrix(matrices)
        return matrices

    def loads(self, basis: FluxBasis) -> Loads:
        """The right-hand sides of the mixed method, for RT_k or for the extended basis."""
        loads = Loads(self.spaces, basis)
        for term in self.terms:
            term.add_load(loads)
        return loads

    def side_resistances(self) -> np.ndarray:
        """(cell, side) Roughly the resistance between a cell's middle and its side."""
        return self.matrices.side_resistances(self.spaces.rt)

    # What can be proved

    def why_no_energy_norm(self) -> str | None:
        """What the problem has, if anything, that no argument in the flux's energy norm covers."""
        matrices = self.matrices
        properties = matrices.diffusion_properties | matrices.reaction_properties
        reasons = {
            "a drift": matrices.drift is not None,
            "complex coefficients": properties & Properties.COMPLEX,
            "a diffusion that is not symmetric": properties & Properties.NONSYMMETRIC,
            "a diffusion that is not definite": not matrices.diffusion_properties.sign,
        }
        return next((reason for reason, found in reasons.items() if found), None)

    def why_unproved(self) -> str | None:
        """The reason, with the cure, if the problem is not of the kind that the proof covers."""
        for datum in self.data:
            if datum.field.own_rule:
                return (
                    f"{datum.field.name} is known at quadrature points only, so no error bound is "
                    'proved. Interpolate it into a ("DG", k) space.'
                )
        reason = self.why_no_energy_norm() or (not self.matrices.sign and "a negative reaction")
        return no_bound_with(reason) if reason else None

    def unresolved_cells(self) -> np.ndarray:
        """(cell) Where a datum has no proof and no rule resolves it, in the cell or on a side."""
        return np.any([sum_on_cells(each.region, each.unresolved()) for each in self.data], axis=0)

    def rough_cells(self) -> np.ndarray:
        """(cell) Where some datum jumps or has a narrow part, in the cell or on its sides."""
        return np.any(
            [sum_on_cells(each.region, each.sampling.distance) for each in self.data], axis=0
        )

    # The parts of the proof

    @functools.cached_property
    def grounding(self) -> Grounding:
        """The floating parts, and the least resistance from each cell to the ground."""
        if self.origin:
            return self.origin.grounding
        inequalities = self.diffusion.conductivity.inequalities
        nowhere = self.spaces.no_sides()
        count = len(nowhere)
        links = Links(
            0.0 * nowhere, nowhere, nowhere.copy(), np.full(count, np.inf), np.zeros(count, bool)
        )
        for term in self.terms:
            term.add_links(links, inequalities)
        anchored = links.is_anchored | links.is_ground.any(axis=1)
        conductances = 1 / inequalities.to_sides.max(axis=1)
        floating = FloatingParts(self.spaces, links.is_cut, anchored, conductances)
        return Grounding(floating, resistances_to_ground(self.spaces, links, floating.pins))

    def balanced(self) -> "Model":
        """The model whose sources are compensated in each floating part. It has a solution."""
        floating = self.grounding.floating
        if not floating.count:
            return self
        compensation = Compensation.of(self.spaces, self.work, floating.uniform, floating.sums)
        others = (*self.others, compensation)
        return Model(self.spaces, self.diffusion, others, self.fingerprint, self.origin or self)

    def work(self, s: Potential, test: Trial) -> Integral:
        """(cell) ℓ(t) − ⟨given values − s, τ·n⟩, for the test (t, τ)."""
        return sum((term.work(s, test) for term in self.terms), Integral())

    def energy(self, s: Potential, dual: "Model", t: Potential) -> Integral:
        """(cell) Σ (W · drop of s, drop of t), where t has the data of a dual model."""
        return sum((own.energy(s, other, t) for own, other in self._with(dual)), Integral())

    def misfit(self, trial: Trial, dual: "Model", test: Trial) -> Integral:
        """(cell) The product of a trial's misfit with that of a dual model's trial."""
        return sum((own.misfit(trial, other, test) for own, other in self._with(dual)), Integral())

    def gap(self, trial: Trial) -> Gap:
        """How far a trial is from solving this model, which must be `balanced`."""
        conductivity = self.diffusion.conductivity
        resistances = self.grounding.resistances
        gap = Gap(self.spaces.cells, conductivity.inequalities, resistances, self.matrices.sign)
        for term in self.terms:
            term.add_residual(gap, trial)
        for term in self.terms:
            term.add_share(gap, trial)
        gap.close(trial.potential.lifting, dual_norm(conductivity, gap.residual, gap.misfit))
        return gap

    def _with(self, dual: "Model") -> Iterator[tuple[Term, Term]]:
        """Each term that has an energy, and the same term of a dual model."""
        own, others = ([t for t in each.terms if not isinstance(t, Load)] for each in (self, dual))
        return zip(own, others, strict=True)
