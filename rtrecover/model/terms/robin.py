"""The Robin condition p·n = α (ambient − u): a film whose drop is s less the ambient.

Where α fades on a side, the mixed method tests the condition as it is written here. The flux's
energy norm has no term on such a side, and the film absorbs the residual as a reaction does.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ...cellwise.displaced import Change
from ...cellwise.exactness import exactness
from ...cellwise.fields import Field, PerSide
from ...cellwise.integrals import ROUNDING, Integral, sum_on_cells
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...equation.data import Data, Reader
from ...equation.spaces import Spaces
from ..constraints import Constraints
from ..datum import Datum
from ..distortion import Distortion
from ..fit import PotentialFit
from ..gap import Gap
from ..inequalities import Inequalities
from ..lifting.sides import BoundaryValues
from ..mixed import Loads, Matrices
from ..network import Links
from ..trial import Potential, Trial
from .dirichlet import mismatch_work
from .exchange import Exchange, Transfer, approximate_transfer
from .mass import NO_MASS, Drop, Weight

_WIDEST_RANGE = 100  # If α varies more on a side, its least value would throttle the whole side.
# From this Biot number on, α magnifies the rounding of a drop beyond any discretisation's error.
_STIFF = 1e14


@dataclass(frozen=True, eq=False)
class Robin(Exchange):
    """The term ⟨α (u − ambient), v⟩ on some sides.

    Attributes:
        resistances: (side, moment, moment) The drop for a unit of flow, as the mixed method has it.
        ambient: Its integrals are the moments that the mixed method takes for the ambient's.
    """

    resistances: np.ndarray
    ambient: Datum

    @staticmethod
    def read(read: Reader, value: Data, name: str) -> tuple[Field, ...]:
        """Check the user's pair (coefficient, ambient)."""
        if not (isinstance(value, list | tuple) and len(value) == 2):
            raise TypeError(f"{name} must be a pair (coefficient, ambient), not {value!r}.")
        coefficient = read(value[0], f"the coefficient of {name}")
        return coefficient, read(value[1], f"the ambient of {name}")

    @classmethod
    def approximate(cls, spaces: Spaces, sides: Region, alpha: Field, ambient: Field) -> "Robin":
        """The term for the fields' present values. Collective."""
        return cls._of(spaces, approximate_transfer(spaces, sides, alpha, ambient, _WIDEST_RANGE))

    def with_ambient(self, spaces: Spaces, ambient: Field) -> "Robin":
        """The same film, for an ambient that differs by a part which rules resolve. Collective."""
        data = self.region, self.weight.datum.field, ambient, _WIDEST_RANGE
        return self._of(spaces, approximate_transfer(spaces, *data, self.ambient.unresolved))

    @classmethod
    def _of(cls, spaces: Spaces, transfer: Transfer) -> "Robin":
        fading = transfer.fading
        count = spaces.rt.on_sides.shape[1]
        inverses = np.linalg.inv(transfer.datum.integrals[fading, :count, :count])
        resistances = transfer.resistances.astype(np.result_type(transfer.resistances, inverses))
        resistances[fading, :count, :count] = inverses
        moments = transfer.ambient.integrals.astype(spaces.dtype)
        moments[fading] = np.einsum("sij,sj->si", resistances[fading], moments[fading])
        given = transfer.ambient._replace(integrals=moments)
        return cls(Weight(transfer.datum), transfer, spaces.rt, resistances, given)

    @property
    def data(self) -> tuple[Datum, ...]:
        """α and the ambient."""
        return self.weight.datum, self.ambient

    def drop(self, s: Potential) -> Drop:
        """The potential less the ambient."""
        return Drop(s, self.ambient.field)

    def add_matrix(self, matrices: Matrices) -> None:
        """Add ⟨p·n / α, q·n⟩, and close the sides on which α is zero."""
        self.add_film(matrices, self._is_open, self.resistances)
        matrices.closed |= self.region[~self._is_open].marks()
        matrices.grounded |= self.region[self._is_open].marks()
        matrices.unmeasured |= self.region[self.transfer.fading].marks()

    def add_load(self, loads: Loads) -> None:
        """Add ⟨ambient, q·n⟩."""
        is_open = self._is_open
        ambient = self.ambient
        loads.add_values(self.region[is_open], ambient.integrals[is_open], ambient.errors[is_open])

    def dual(self, values: np.ndarray) -> "Robin":
        """The same film, with the ambient values[cell, side]."""
        constants = self.region.among(values)
        return replace(self, ambient=self.ambient.with_constants(PerSide(values), constants))

    def work(self, s: Potential, test: Trial) -> Integral:
        """−⟨ambient − s, τ·n⟩ on the sides that hold s."""
        held = self.ambient.sampling[self.region.among(s.held)]
        if not held.region.count():
            return Integral()
        return mismatch_work(held, self.ambient.field, s, test)

    def add_residual(self, gap: Gap, trial: Trial) -> None:
        """Add what the sides that are not steady cannot absorb of −σ·n − α a."""
        rows = np.flatnonzero(~self.transfer.steady)
        if self.region[rows].count():
            inflow = trial.flux.inflow(self.region[rows])
            gap.add_residual(self.absorb(gap, trial.potential, inflow, rows))

    def add_share(self, gap: Gap, trial: Trial) -> None:
        """Add the misfit on the steady sides, the lifting, and the drops that holding hides."""
        s = trial.potential
        gap.film += self.misfit(trial, self, trial)
        self.add_lifting(gap, s)
        held = self.weight.datum.sampling[self.region.among(s.held)]
        if held.region.count():
            gap.held += self.drop_product(held, s.released, self, s.released).most

    def add_distortion(self, distortion: Distortion, s: Potential) -> None:
        """Add the change of the film, and that of the ambient."""
        super().add_distortion(distortion, s)

        def work(qp: QuadraturePoints, alpha: np.ndarray, change: np.ndarray) -> np.ndarray:
            return qp.integral(abs(alpha) * change[..., 0] ** 2)

        moved = distortion.moved(self.weight.datum.sampling)
        fields = self.weight.datum.field, Change(self.ambient.field, distortion.deviation)
        distortion.offsets += sum_on_cells(moved.region, moved.map([None], work, *fields))

    def add_links(self, links: Links, inequalities: Inequalities) -> None:
        """Ground the sides on which α is not zero, through the film."""
        masses = self.weight.extremes.mean.most
        largest = self.region.mesh.comm.allreduce(masses.max(initial=0), op=MPI.MAX)
        # The mixed method's samples may have missed all of α on a side.
        is_open = self._is_open | (masses > max(ROUNDING * largest, NO_MASS))
        sides = self.region[is_open]
        links.to_sides[sides.cells, sides.sides] += self.weight.lengths(inequalities)[is_open]
        links.is_ground |= sides.marks()

    def add_constraints(self, constraints: Constraints) -> None:
        """Hold the potential at the ambient where α would magnify what polynomials miss of that."""
        found = exactness(self.region, constraints.degree, self.ambient.field.affine_degree)
        is_met = found.exact and found.degree <= constraints.degree
        limit = _STIFF if is_met else min(_STIFF, constraints.oscillation_limit)
        held = (self.biot_numbers(constraints.resistances) > limit) & constraints.may_hold
        if self.region[held].count():
            constraints.held |= self.region[held].marks()
            constraints.values.append(
                BoundaryValues(self.ambient.sampling[held], self.ambient.field)
            )

    def add_fit(self, fit: PotentialFit) -> None:
        """Add ∫ (σ·n + α a)² / α on the sides that do not hold the potential."""
        loose = ~self.region.among(fit.start.potential.held)
        matrices, loads = self.normal_equations(fit, loose)
        fit.blocks.append((self.region.cells[loose], matrices))
        np.add.at(fit.load, self.region.cells[loose], loads)

    @property
    def _is_open(self) -> np.ndarray:
        """(side) Whether α is not zero there."""
        return self.transfer.steady | self.transfer.fading
