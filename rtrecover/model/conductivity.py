"""The approximation of K, which a model and its duals share, and the bounds of K on each cell."""

import functools
from collections.abc import Callable

import numpy as np

from ..algebra import tensors
from ..algebra.matrices import CellMatrices
from ..cellwise.fields import Field, Ranger
from ..cellwise.integration import Integrals
from ..cellwise.inverses import inverse_ranges
from ..cellwise.pieces import Pieces
from ..cellwise.points import QuadraturePoints, root_mean_square
from ..cellwise.quadrature.maps import control_net
from ..cellwise.regions import Region
from ..cellwise.resolution import report_unresolved, warn_of_unresolved
from ..cellwise.sampling import Sampling, Suprema
from ..equation.law import conductance, resistance
from ..ranges import tensors as of_ranges
from ..ranges.range import Range
from ..reference.polynomials import Polynomials
from .datum import Datum
from .inequalities import Inequalities, envelope
from .pairings import Pairings
from .properties import check_diffusion, properties_of
from .trial import Flux


class Conductivity:
    """The approximation of K, which must have an inverse. Collective.

    Args:
        cells: All that this rank owns.
        field: K.
        tests: The fluxes q whose mass matrix chooses the rules.
        trials: The fluxes p of that matrix.
        integrate: Chooses them; see `Spaces.integrate`.

    Attributes:
        datum: K with its rules.
        mass: (K⁻¹ p, q) for those functions.
        properties: The signs and the symmetry of K.
        vanishing: (cell) Where K falls to zero on a side, so that K⁻¹ has no integral.
    """

    def __init__(
        self,
        cells: Region,
        field: Field,
        tests: Polynomials,
        trials: Polynomials,
        integrate: Callable[..., Integrals],
    ) -> None:
        mass = Pairings(cells, resistance, field, field.inverse_degree, tests, trials)

        def work(qp: QuadraturePoints, values: np.ndarray) -> tuple:
            return mass.on_chunk(qp, values), properties_of(values)

        found = integrate(cells, mass.degrees, work, field, inverted=field)
        factors, properties = found.values
        self.mass = mass.matrices(found.sampling, factors)
        self.properties = check_diffusion(cells, properties)
        errors = found.errors(field, relative=True)
        sampling = found.sampling.with_weight(field, is_inverted=True)
        may_vanish = np.zeros(len(cells), bool)
        if switches := found.switches.get(field):
            may_vanish = switches.members & (switches.low == 0)
        unresolved = functools.partial(_unresolved, sampling, report_unresolved(found), may_vanish)
        self.datum = Datum(field, sampling, factors, errors, unresolved)
        self.vanishing = np.zeros(len(cells), bool)
        if field in found.accuracies:
            self.vanishing = found.accuracies[field].singular

    @property
    def data(self) -> tuple[Datum]:
        """K with its rules, as a term lists its data."""
        return (self.datum,)

    def mass_for(self, tests: Polynomials, trials: Polynomials) -> CellMatrices:
        """(K⁻¹ p, q) for other functions, by the same rules. Collective."""
        field, sampling, *_ = self.datum
        mass = Pairings(sampling.region, resistance, field, field.inverse_degree, tests, trials)
        return mass.matrices(sampling, sampling.map(mass.degrees, mass.on_chunk, field))

    def doubt(self, flux: Flux, step: Flux) -> float:
        """How far quadrature may put (K⁻¹ flux, step) + ½ (K⁻¹ step, step) off. Collective.

        The bound also holds, in proportion, for any share of the step.
        """
        field, sampling, *_ = self.datum
        degrees = [field.inverse_degree, step.field.degree, step.field.degree]
        if sampling.is_exact(degrees):
            return 0.0

        def work(qp: QuadraturePoints, K: np.ndarray, p: np.ndarray, q: np.ndarray) -> tuple:
            resisted = tensors.apply(tensors.inverse(K), q) * qp.volume[..., None]
            products = [tensors.dot(resisted, each.conj()) for each in (p, q / 2)]
            sizes = [root_mean_square(qp, each) for each in products]
            return qp.mean(products[0]), sizes[0], qp.mean(products[1]), sizes[1]

        found = sampling.compare(degrees, work, field, flux.field, step.field)
        return sampling.region.mesh.comm.allreduce(sum(each.error.sum() for each in found))

    def envelope(self, weight: Callable, chosen: np.ndarray | slice) -> tuple[np.ndarray, Suprema]:
        """Bound the `resistance` or the `conductance` on some cells. Collective.

        Returns:
            Its samples' mean[cell, a, b], and the multiples of that which bound it; see `envelope`.
        """
        field, sampling, *_ = self.datum
        sampling = sampling[chosen]
        is_conductance = weight is conductance

        def work(qp: QuadraturePoints, values: np.ndarray) -> tuple:
            values = self.properties.sign * values.real
            factors = values if is_conductance else tensors.inverse(values)
            of_factors = factors[:, 0]
            if factors.shape[1] > 1:
                of_factors = np.tensordot(factors, qp.rule.weights, (1, 0))
            if values.ndim == 2:
                of_factors = np.multiply.outer(of_factors, np.eye(qp.dim))
            if values.ndim > 2 or qp.volume.shape[1] > 1:
                return *envelope(qp, weight(qp, values)), of_factors
            # Only a scalar factor varies, so no tensor need be formed at each point.
            mean = of_factors[:, 0, 0]
            shape = weight(qp, np.ones((len(values), 1)))[:, 0]
            return mean[:, None, None] * shape, factors.max(axis=1) / mean, of_factors

        def on_pieces(pieces: Pieces, rows: np.ndarray, ranger: Ranger) -> np.ndarray:
            # K or K⁻¹ is bounded by a multiple of its mean, and then the map with that mean.
            multiples = _multiples(
                pieces, field, ranger, self.properties.sign, typical[rows], is_conductance
            )
            if pieces.is_affine:
                return multiples[:, None]
            frames, volumes = control_net(pieces, is_conductance)
            ratios = tensors.inverse(mean[rows, None]) @ tensors.congruent(
                typical[rows, None], frames
            )
            by_map = np.where(volumes > 0, tensors.largest_eigenvalue(ratios) / volumes, np.inf)
            return (multiples * by_map.max(axis=1))[:, None]

        with np.errstate(divide="ignore", invalid="ignore"):  # K may be zero beside a corner.
            mean, peak, typical = sampling.probe(work, field)
        return mean, sampling.suprema(peak[:, None], on_pieces, field)

    @functools.cached_property
    def inequalities(self) -> Inequalities:
        """Poincaré's and the trace inequality in the metric of K. Collective."""
        mean, found = self.envelope(resistance, slice(None))
        excess = np.where(found.is_proved, found.mean[:, 0], 1)
        cell = self.datum.region.reference
        return Inequalities(cell, mean, found.largest[:, 0], excess, found.sampled)


def _unresolved(sampling: Sampling, doubtful: np.ndarray, may_vanish: np.ndarray) -> np.ndarray:
    """(cell) Where K has no proof, and its samples are doubtful or it may switch to zero."""
    unresolved = sampling.without_proof(doubtful | may_vanish)
    if (cells := sampling.region[unresolved & ~doubtful]).count():
        finding = f"it may switch to zero between the quadrature points of {cells.describe()}."
        warn_of_unresolved(cells, sampling.data[0], finding)
    return unresolved


def _multiples(
    pieces: Pieces, field: Field, ranger: Ranger, sign: int, means: np.ndarray, of_itself: bool
) -> np.ndarray:
    """(piece) The multiples of means[piece, a, b] that bound sign · K itself, or else its inverse.

    They are infinite unless K has that sign on its diagonal. A partition has proved that K is
    definite, so one entry shows its sign.
    """
    # The work of `by_cases` gets other pieces of the same cells, which have the same means.
    cells, rows = np.unique(pieces.cells, return_index=True)

    def spectrum(some: Pieces) -> Range:
        K = ranger(some)
        own = means[rows[cells.searchsorted(some.cells)]]
        factor = sign * (K if of_itself else inverse_ranges(field, ranger, some, K))
        if np.ndim(K):
            root = np.linalg.inv(np.linalg.cholesky(own))
            found = of_ranges.spectrum(of_ranges.congruent(root, factor))
        else:
            found = factor.real * (1 / own[:, 0, 0])
        has_sign = (sign * np.ravel(K)[0].real).low > 0
        return Range.between(found.low, np.where(has_sign, found.high, np.inf))

    return pieces.by_cases(spectrum).high
