"""Split a model's solution into its radial part φ and a rest, which solves a model without wells.

The mixed method takes the low moments of the loads that φ leaves. Those on the sides are the
outflow of a flux inside the cells, so a source and a body force stand for them all. The tails go
into the gap.
"""

from typing import Any

import numpy as np

from ...algebra import tensors
from ...cellwise.fields import Combination, Field
from ...cellwise.integrals import AT_WELLS, sum_on_cells
from ...cellwise.points import QuadraturePoints
from ...equation.composite import resisted, sum_of
from ...reference.polynomials import Polynomials
from ..density import Density
from ..mixed import side_dofs
from ..model import Model
from ..term import Term
from ..terms.diffusion import Diffusion, approximate_force
from ..terms.dirichlet import Dirichlet
from ..terms.remainder import Remainder
from ..terms.robin import Robin
from ..terms.wells import Wells
from ..trial import Flux, Trial
from .expansions import Expansion, Integrand, expand
from .loads import KeptLoads
from .samples import Sample
from .traces import dirichlet_of_rest, less_parts, trace_on


class _Carried(Combination):
    """The flux Γ. It comes from samples, so no proof of its integrals would make a result surer."""

    without_ranges: Any = min(AT_WELLS)  # The set has one clause.


class Split:
    """A model with wells, as its radial part and the model of the rest. Collective.

    Args:
        whole: The model.
        wells: Its term to take out.
        kept: The loads of earlier models, which may serve again.

    Attributes:
        whole: The model with the wells.
        loads: What each well leaves, for a unit rate.
        parts: φ and Φ.
        carried: The polynomial flux Γ that stands for the low moments. The whole flux is the
            rest's plus Γ + K∇φ.
        rest: The model of u − φ.
    """

    def __init__(self, whole: Model, wells: Wells, kept: KeptLoads) -> None:
        spaces = whole.spaces
        self.whole = whole
        self.loads = kept.of(whole, wells)
        self.parts = self.loads.parts.with_rates(wells)

        remainder, self.carried = self._remainder()
        conductivity = whole.diffusion.conductivity
        own = whole.diffusion.force
        force = sum_of(own and own.field, resisted(conductivity.datum.field, self.carried))
        assert force
        diffusion = Diffusion(conductivity, approximate_force(spaces, force))
        others = (self._less_parts(term) for term in whole.others if term is not wells)
        self.rest = Model(spaces, diffusion, (*others, remainder), origin=whole.origin or whole)

    @property
    def at_seam(self) -> np.ndarray:
        """(cell) Where φ jumps across a periodic seam, which the proof does not allow."""
        return self.parts.wells.patches.cutoffs.at_seam

    @property
    def at_jump(self) -> np.ndarray:
        """(cell) Where K may jump beside a point, so that the rest may have infinite energy."""
        rough = self.whole.diffusion.conductivity.datum.sampling.distance > 0
        return self.parts.wells.patches.holds_point & rough

    def projected(self, trial: Trial, chosen: np.ndarray) -> Trial:
        """A trial of the rest, with polynomials near the radial part added on the chosen[cell].

        The result jumps between cells, so it serves estimates only. Collective.
        """
        cells = self.whole.spaces.cells[chosen & self.parts.covered]

        def values(qp: QuadraturePoints, phi: Sample, K: np.ndarray, own: np.ndarray) -> np.ndarray:
            flux = tensors.apply(qp.inverse_jacobian, own + tensors.apply(K, phi.gradient))
            return np.dstack([phi.potential, flux * qp.volume[..., None]])

        fields = self.whole.diffusion.conductivity.datum.field, self.carried
        s, flux = trial
        found = expand(Integrand(cells, values, fields), s.basis.degree, self.parts).moments
        nodal = found[:, 0] @ np.linalg.inv(s.basis.coefficients).T
        table = flux.basis.functions.coefficients
        inverse = np.linalg.pinv(table.reshape(-1, len(flux.basis))).reshape(-1, *table.shape[:2])
        local = np.einsum("fma,cam->cf", inverse, found[:, 1:, : len(table)])
        potential = s._replace(local=s.local + sum_on_cells(cells, nodal))
        return Trial(potential, Flux(flux.basis, flux.local + sum_on_cells(cells, local)))

    def _remainder(self) -> tuple[Remainder, Field]:
        """The term of the sources and of the tails, and the flux Γ."""
        spaces = self.whole.spaces
        basis = spaces.extended
        rates = self.parts.wells.rates
        factors = [rates[load.alone] for load in self.loads.integrands]
        in_cells, *on_sides = self.loads.expansions
        on_sides = [each.scaled(own) for each, own in zip(on_sides, factors[1:], strict=True)]
        # The low moments on the sides move from their expansions into the outflow of a flux.
        lifted = np.zeros((len(spaces.cells), len(basis)), spaces.dtype)
        for found in on_sides:
            met = found.moments[:, 0, : basis.on_sides.shape[1]]
            np.add.at(lifted, side_dofs(basis, found.region), met)
            met[:] = 0

        cells = in_cells.region.cells
        _, moments, errors, tails, _, peaks = Expansion.of_sums(
            spaces.cells, in_cells[1:], cells, np.arange(len(cells)), factors[0]
        )
        source = Density(
            spaces.cells, moments[:, 0], errors[:, 0], tails[:, 0], peaks[:, 0], AT_WELLS
        )
        source += Flux(basis, lifted).divergence(spaces.cells) + self.parts.wells.doubt
        norms = np.hypot(
            np.linalg.norm(tails[:, 1:], axis=1), self._beyond_the_basis(moments[:, 1:])
        )
        remainder = Remainder(
            [source, *(each.density() for each in on_sides)], norms, errors[:, 1:]
        )

        # The extended basis has at least the degree of a potential's gradient.
        table = basis.functions.coefficients
        local = moments[:, 1:, : len(table)].swapaxes(1, 2) + np.tensordot(lifted, table, (1, 2))
        count = table[..., 0].size
        units = Polynomials(
            spaces.reference,
            basis.functions.degree,
            np.eye(count).reshape(-1, spaces.cells.dim, count),
        )
        return remainder, _Carried(units, local.reshape(len(local), count))

    def _beyond_the_basis(self, moments: np.ndarray) -> np.ndarray:
        """(cell) The energy norm of a flux's moments[cell, axis, function] that Γ does not take."""
        inequalities = self.whole.diffusion.conductivity.inequalities
        top = moments[..., len(self.whole.spaces.extended.functions.coefficients) :]
        squares = np.einsum("cam,cab,cbm->c", top, inequalities.mean, top.conj()).real
        return np.sqrt(np.where(top.any(axis=(1, 2)), inequalities.peak * squares, 0))

    def _less_parts(self, term: Term) -> Term:
        """A term whose given values or stiff ambients lack φ."""
        if isinstance(term, Dirichlet):
            return dirichlet_of_rest(term, self.parts)
        if isinstance(term, Robin):
            sides = trace_on(term.region[term.region.among(self.loads.stiff)], self.parts).region
            if sides.count():
                ambient = less_parts(term.ambient.field, self.parts, sides.marks())
                return term.with_ambient(self.whole.spaces, ambient)
        return term
