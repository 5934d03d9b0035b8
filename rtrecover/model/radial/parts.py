"""The radial part φ of a model's solution, and the flux Φ that takes the wells' rates away.

A well has the potential V and the flux Ψ ≈ K₀∇V of a unit density in free space, and a cut-off χ.
Let k be a cell's conductivity in units of K₀. Then

    φ = amplitude · χ V,        Φ = strength · χ Ψ.

The *amplitude* is the rate over the integral of k in the well. The *strength* is the well's density
in the cells that it reaches, and k times the amplitude in the others. So Φ is K∇φ across the layers
of a screen, and in the sectors about a point, since Ψ runs along their sides.
"""

import copy

import numpy as np

from ...algebra.joins import matches
from ...cellwise.fields import Field, Sampler
from ...cellwise.integrals import ROUNDING
from ...cellwise.points import QuadraturePoints
from ...cellwise.quadrature.bodies import Foci
from ...cellwise.regions import Region
from ...reference.rules import Rule
from ..terms.wells import Wells
from .points import conductivities_beside
from .potentials import FreePotentials
from .samples import Rows, Sample


class RadialParts(Field):
    """The field φ. A *pair* is a well and a cell of its patch, as in `Cutoffs`. Collective.

    Args:
        wells: The term to take out of a model.
        diffusion: K, which must be definite.
        given: (cell, side) Where u is given, or nearly so.

    Attributes:
        wells: That term.
        kept: Integrals for unit rates, under names that their callers choose.
        covered: (cell) Whether φ is not zero there.
        is_plain: (pair) Whether χ is 1 and Φ is K∇φ.
        leaks: (pair, side) Whether some of Φ does not pass on to the next cell.
    """

    name = "a well's potential"
    degree = None

    def __init__(self, wells: Wells, diffusion: Field, given: np.ndarray) -> None:
        patches = wells.patches
        numbers, cells, cutoffs, reached, *_ = patches.cutoffs
        self.wells = wells
        self.kept: dict = {}
        self.covered = np.bincount(cells, minlength=len(patches.region)) > 0
        K = conductivities_beside(patches, diffusion)
        tensors = _mean_tensors(wells, K)
        self._free = FreePotentials(wells, tensors, given, _beyond(wells, K), K)

        k = self._free.k
        amplitudes = 1 / wells.sums(k[reached] * wells.volumes)[numbers]
        excess = np.zeros(len(k))
        excess[reached] = wells.densities - (k * amplitudes)[reached]
        excess[abs(excess) <= ROUNDING * k * amplitudes] = 0

        # Of a jump, the better conductor counts the larger share, since it costs less there. A
        # fold's flux turns back at its plane, so there each cell loses all of its own.
        pairs, images, turns = self._free.holdings
        steps = np.where(turns, 1, self._free.steps[pairs])
        *_, signs, is_clear = self._free.images
        flows = (signs * is_clear)[images] * (k * amplitudes)[pairs]
        own = excess[pairs] * (images == numbers[pairs])
        is_on_side = cutoffs[:, patches.region.reference.sides].any(axis=2)
        self._keys = self._key(cells, numbers)[pairs]
        self._rows = Rows(
            images,
            cutoffs[pairs],
            signs[images] * amplitudes[pairs],
            flows + own,
            (flows[:, None] * steps + own[:, None]) * is_on_side[pairs],
            patches.radii[numbers[pairs]] == 0,
        )

        self.leaks = np.zeros(is_on_side.shape, bool)
        np.logical_or.at(self.leaks, pairs, self._rows.jumps != 0)
        misfits = abs(k[:, None, None] * tensors[numbers] - K[cells]).max(axis=(1, 2))
        self.is_plain = misfits <= ROUNDING * abs(K[cells]).max(axis=(1, 2))
        self.is_plain &= (diffusion.affine_degree == 0) & self._free.is_exact[numbers]
        self.is_plain &= (cutoffs == 1).all(axis=1) & (excess == 0)
        self.is_plain[pairs[flows == 0]] = False

    def with_rates(self, wells: Wells) -> "RadialParts":
        """The radial part of a term that differs in its rates alone."""
        other = copy.copy(self)
        other.wells = wells
        return other

    def at(self, qp: QuadraturePoints, alone: np.ndarray | None = None) -> Sample:
        """The radial part at some points; or that of the well alone[cell], for a unit rate."""
        places, chosen = self._rows_of(qp.cells, alone)
        rows = Rows(*(each[chosen] for each in self._rows))
        if alone is None:
            rates = self.wells.rates[self._free.images.wells[rows.images]]
            rows = rows._replace(
                amplitudes=rates * rows.amplitudes,
                strengths=rates * rows.strengths,
                jumps=rates[:, None] * rows.jumps,
            )
        return Sample(qp, places, rows, self._free)

    def foci(self, region: Region, alone: np.ndarray | None = None) -> Foci:
        """What the rules on a region must be graded towards: all wells, or alone[member]."""
        members, chosen = self._rows_of(region.cells, alone)
        return self._free.foci(members, self._rows.images[chosen])

    def _sampler(self, rule: Rule, on_sides: bool) -> Sampler:
        return lambda qp: self.at(qp).clean_potential

    def _rows_of(
        self, cells: np.ndarray, alone: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The places among some cells, and among all rows, of the rows on those cells."""
        if alone is None:
            return matches(self._key(cells, 0), self._keys, len(self.wells.rates))
        return matches(self._key(cells, alone), self._keys)

    def _key(self, cells: np.ndarray, wells: np.ndarray | int) -> np.ndarray:
        """Numbers for pairs, which rise in the order of the pairs."""
        return cells.astype(np.int64) * len(self.wells.rates) + wells


def _mean_tensors(wells: Wells, K: np.ndarray) -> np.ndarray:
    """(well, axis, axis) K₀: the mean of K[cell] in each well, with a positive sign. Collective."""
    weighted = wells.sums(wells.volumes[:, None, None] * K[wells.patches.cells])
    means = weighted / wells.sums(wells.volumes)[:, None, None]
    return (means + means.swapaxes(1, 2)) / 2 * np.sign(means[:, :1, :1])


def _beyond(wells: Wells, K: np.ndarray) -> np.ndarray:
    """(cell, side, axis, axis) The next cell's K[cell]; zero where u may jump. Collective."""
    boundary = wells.spaces.boundary
    sides = boundary.facets.numbers.shape[1]
    own = np.repeat(K.reshape(len(K), 1, K.shape[1] ** 2), sides, axis=1)
    sums = np.stack([boundary.facets.sums(own[..., i]) for i in range(own.shape[2])], axis=2)
    beyond = sums - own
    for part in boundary.parts:
        if part.kind != "sheet":
            beyond[part.region.cells, part.region.sides] = 0
    return beyond.reshape(len(K), sides, *K.shape[1:])
