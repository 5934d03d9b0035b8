"""The drift b, which adds b u to the flux. It has no energy to minimise, so nothing is proved."""

import functools
from dataclasses import dataclass
from typing import NoReturn

from mpi4py import MPI

import numpy as np

from ...algebra import tensors
from ...cellwise.fields import Field
from ...cellwise.integrals import PROVED, Integral, Sampled
from ...cellwise.points import QuadraturePoints
from ...equation.law import covariant_pullback
from ...equation.spaces import Spaces
from ...parallel.errors import together
from ...ranges import tensors as of_ranges
from ...reference.polynomials import pairings
from ..datum import Datum
from ..gap import Gap
from ..mixed import Loads, Matrices
from ..properties import no_bound_with
from ..term import Load, Term
from ..trial import Potential, Trial


@dataclass(frozen=True, eq=False)
class Drift(Term):
    """The term (b u, ∇v), with the integrals (K⁻¹ b u, q) in its datum."""

    datum: Datum

    @classmethod
    def approximate(cls, spaces: Spaces, diffusion: Field, drift: Field) -> Term | None:
        """The term for the data's present values; None if b is zero. Collective."""
        fluxes = spaces.rt.functions

        def work(qp: QuadraturePoints, K: np.ndarray, b: np.ndarray) -> np.ndarray:
            weights = covariant_pullback(qp, tensors.apply(tensors.inverse(K), b))
            scalars = spaces.scalars(qp.points)[:, None]
            return pairings(weights[..., None], qp.rule, fluxes(qp.points), scalars)

        degrees = [2 * spaces.degree - 1, diffusion.inverse_degree, drift.affine_degree]
        found = spaces.integrate(spaces.cells, degrees, work, diffusion, drift, inverted=diffusion)
        datum = Datum.of(drift, found)
        if spaces.comm.allreduce(datum.integrals.any(), op=MPI.LOR):
            return cls(datum)
        return None if drift.degree == 0 else UnseenDrift(datum)

    @property
    def data(self) -> tuple[Datum, ...]:
        """The drift."""
        return (self.datum,)

    def add_matrix(self, matrices: Matrices) -> None:
        """Add (K⁻¹ b u, q)."""
        matrices.drift = self.datum.integrals

    def add_load(self, loads: Loads) -> None:
        """A drift has no load."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(no_bound_with("a drift"))

    dual = work = energy = misfit = _refuse
    add_residual = add_share = add_distortion = add_links = add_constraints = add_fit = _refuse


@dataclass(frozen=True, eq=False)
class UnseenDrift(Load):
    """A drift whose samples all vanish. A bound is proved only if its ranges vanish too."""

    datum: Datum

    @property
    def data(self) -> tuple[Datum, ...]:
        """The drift."""
        return (self.datum,)

    def dual(self, values: np.ndarray) -> "UnseenDrift":
        """The term itself, since a result from dual pairs alone also assumes that b vanishes."""
        return self

    def add_share(self, gap: Gap, trial: Trial) -> None:
        """Say that the gap rests on samples, unless the drift is zero between them too."""
        gap.sampled |= self._sampled

    def work(self, s: Potential, test: Trial) -> Integral:
        """Zero, as its samples are."""
        return Integral()

    def _nothing(self, *_: object, **__: object) -> None:
        """It changes no other part of the problem."""

    add_load = add_residual = add_distortion = _nothing

    @functools.cached_property
    def _sampled(self) -> Sampled:
        """Why only the samples show that b vanishes, if its ranges do not. Collective."""
        field = self.datum.field
        cells = self.datum.region
        if field.without_ranges:
            return frozenset({field.without_ranges})
        ranger = field.ranger(on_sides=False)
        with together(cells.mesh.comm):
            is_present = any(of_ranges.size(ranger(each)).any() for _, each in cells.pieces(2))
        if cells.mesh.comm.allreduce(is_present, op=MPI.LOR):
            return frozenset({f"{field.name} may not vanish between the samples"})
        return PROVED
