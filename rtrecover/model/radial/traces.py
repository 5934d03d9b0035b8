"""The values that are left for the rest, where u is given or nearly so.

Beside a well, φ may have a peak on a side that no rule for unknown data would resolve. So its
trace is integrated apart from the data, and the lifting is told where its peaks are.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...cellwise.fields import Field
from ...cellwise.integrals import Integral
from ...cellwise.points import QuadraturePoints
from ...cellwise.regions import Region
from ...equation.composite import Patchwork, scaled
from ..constraints import Constraints
from ..density import Density, work_of
from ..lifting.peaks import Peaks, narrower
from ..lifting.sides import BoundaryValues
from ..terms.dirichlet import Dirichlet
from ..trial import Potential, Trial
from .linear import expand_linear
from .parts import RadialParts
from .samples import Sample

_LATTICE = 0.05  # The coarse lattice on a face has a spacing of this share of it.
# By a side's dimension, the rules for unknown data resolve a peak of this share of it.
_COMPOSITE = {1: 1e-3, 2: 0.02}


@dataclass(frozen=True, eq=False)
class DirichletOfRest(Dirichlet):
    """The condition ũ = u_D − φ.

    Attributes:
        whole: The condition for u.
        trace: φ on those of its sides where that is not zero.
        peaks: φ, for the lifting.
    """

    whole: Dirichlet
    trace: Density
    peaks: Peaks

    def work(self, s: Potential, test: Trial) -> Integral:
        """−⟨u_D − φ − s, τ·n⟩."""
        trace = self.trace
        moments = Integral(trace.moments, trace.errors, 0 * trace.errors, trace.sampled)
        inflow = work_of(moments, test.flux.inflow(trace.region).moments)
        return self.whole.work(s, test) - inflow.on_cells(trace.region)

    def add_constraints(self, constraints: Constraints) -> None:
        """Give the potential the values u_D − φ."""
        constraints.values.append(BoundaryValues(self.datum.sampling, self.datum.field, self.peaks))


def dirichlet_of_rest(term: Dirichlet, parts: RadialParts) -> Dirichlet:
    """The condition for the rest. It is the same if φ is zero on all of its sides. Collective."""
    datum = term.datum
    trace = trace_on(datum.region, parts)
    sides = trace.region
    if not sides.count():
        return term
    marks = sides.marks()
    moments = datum.integrals.astype(np.result_type(datum.integrals, trace.moments))
    moments[datum.region.among(marks)] -= trace.moments[:, : moments.shape[1]]
    peaks = Peaks(parts, datum.field, parts.foci, narrower(sides, parts.foci, _LATTICE).marks())
    datum = datum._replace(field=less_parts(datum.field, parts, marks), integrals=moments)
    return DirichletOfRest(datum, term, trace, peaks)


def trace_on(sides: Region, parts: RadialParts) -> Density:
    """The expansion of φ on those of some sides where it is not zero. Collective."""
    trace = expand_linear(sides[parts.covered[sides.cells]], _clean_potential, parts).density()
    return trace[trace.imbalance + trace.oscillation > 0]


def too_peaked(films: Region, parts: RadialParts) -> Region:
    """Those of some sides where no rule resolves an ambient less φ, for any rates. Collective."""
    parts = parts.with_rates(replace(parts.wells, rates=np.ones(len(parts.wells.rates))))
    return trace_on(narrower(films, parts.foci, _COMPOSITE[films.dim]), parts).region


def less_parts(field: Field, parts: RadialParts, marks: np.ndarray) -> Field:
    """A field less φ on the sides marks[cell, side]."""
    name = f"{field.name} less {parts.name}"
    return Patchwork(name, [(field, np.ones_like(marks)), (scaled(-1, parts), marks)])


def _clean_potential(_: QuadraturePoints, phi: Sample) -> np.ndarray:
    return phi.clean_potential[..., None]
