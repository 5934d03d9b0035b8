"""The potentials in free space of all wells and of their images, whatever their kinds."""

import numpy as np

from ...cellwise.integrals import ROUNDING
from ...cellwise.quadrature.bodies import Foci
from ...equation.patches import RAMP_END
from ..terms.wells import Wells
from .bodies import gauges, in_free_space, stretched
from .kernels.sums import Bodies
from .mirrors import folded, mirrored


class FreePotentials:
    """Each well's V and Ψ for a unit density. Collective.

    Args:
        wells: Their places.
        tensors: (well, axis, axis) Their K₀.
        given: (cell, side) Where u is given, or nearly so.
        beside: (cell, side, axis, axis) K in the next cell; zero where u may jump or end.
        K: (cell, axis, axis) The diffusion beside the wells.

    Attributes:
        images: The wells themselves, and then their mirror images.
        bodies: Those of the images, for the kernels.
        banks: (pair, corner) See `folded`.
        k: (pair) The cell's conductivity, in units of the well's K₀.
        steps: (pair, side) (k − k′) / (k + k′), where the next cell has k′.
        is_exact: (well) Whether Ψ is K₀∇V, as it is unless a screen has an end.
    """

    def __init__(
        self,
        wells: Wells,
        tensors: np.ndarray,
        given: np.ndarray,
        beside: np.ndarray,
        K: np.ndarray,
    ) -> None:
        self._patches = patches = wells.patches
        self._metrics = np.linalg.inv(np.linalg.cholesky(tensors))
        outer = wells.spaces.boundary.marks()
        images, extents = mirrored(patches, tensors, outer, given, wells.bores.is_open)
        self.is_exact = ~patches.halves.any(axis=1) | np.isinf(extents).all(axis=1)
        places = Foci(np.arange(len(tensors)), patches.centres, patches.radii, patches.halves)
        own = stretched(places, tensors, extents)

        numbers, cells, *_ = patches.cutoffs
        units = gauges(own)[numbers]
        self.k = np.einsum("pab,pab->p", units, K[cells])
        beyond = np.einsum("pab,psab->ps", units, beside[cells])
        self.steps = (self.k[:, None] - beyond) / (self.k[:, None] + beyond)
        self.steps[abs(self.steps) <= ROUNDING] = 0
        self.images, self.banks = folded(patches, tensors, images, self.steps * (beyond != 0))
        self._inverse_frames = np.linalg.inv(self.images.frames)

        # Any level may be taken off V. That where χ is ½ leaves the least of V ∇χ.
        across = np.linalg.svd(patches.halves[:, None])[2][:, -1:]
        offsets = across * patches.cutoffs.cores[:, None, None] * (1 + RAMP_END) / 2
        own = own._replace(levels=in_free_space(own, offsets).potential[:, 0])
        bodies = Bodies(*(each[self.images.wells] for each in own))
        self.bodies = bodies._replace(
            stretches=bodies.stretches @ self.images.frames,
            inverses=self._inverse_frames @ bodies.inverses,
        )

    def foci(self, members: np.ndarray, images: np.ndarray) -> Foci:
        """The images[pair], as what the rules on members[pair] must be graded towards."""
        wells = self.images.wells[images]
        halves = (self._inverse_frames[images] @ self._patches.halves[wells, :, None])[..., 0]
        radii = self._patches.radii[wells].clip(min=self._patches.finest)
        return Foci(members, self.images.centres[images], radii, halves, self._metrics[wells])
