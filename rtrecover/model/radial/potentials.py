"""The potentials in free space of all wells and of their images, whatever their kinds."""

import numpy as np

from ...cellwise.integrals import ROUNDING
from ...cellwise.quadrature.bodies import Foci
from ...equation.patches import RAMP_END
from ..terms.wells import Wells
from .bodies import gauges, in_free_space, stretched
from .images import folded, mirrored
from .kernels.sums import SCREEN, Bodies


class FreePotentials:
    """Each well's V and Ψ for a unit density. Collective.

    Args:
        wells: Their places.
        tensors: (well, axis, axis) Their K₀.
        given: (cell, side) Where u is given, or nearly so.
        beyond: (cell, side, axis, axis) K in the next cell; zero where u may jump or end.
        K: (cell, axis, axis) The diffusion beside the wells.

    Attributes:
        images: The wells themselves, and then their mirror images.
        bodies: Those of the images, for the kernels.
        holdings: Where each of them holds.
        k: (pair) The cell's conductivity, in units of the well's K₀.
        steps: (pair, side) (k − k′) / (k + k′), where the next cell has k′.
        is_exact: (well) Whether Ψ is K₀∇V, as it is unless a screen has an end.
    """

    def __init__(
        self,
        wells: Wells,
        tensors: np.ndarray,
        given: np.ndarray,
        beyond: np.ndarray,
        K: np.ndarray,
    ) -> None:
        patches = wells.patches
        outer = wells.spaces.boundary.marks()
        images, extents = mirrored(patches, tensors, outer, given, wells.bores.is_open)
        self.is_exact = ~patches.halves.any(axis=1) | np.isinf(extents).all(axis=1)
        places = Foci.round(patches.centres, patches.radii, patches.halves)
        own = stretched(places, tensors, extents)

        numbers, cells, *_ = patches.cutoffs
        units = gauges(own)[numbers]
        self.k = np.einsum("pab,pab->p", units, K[cells])
        k_beyond = np.einsum("pab,psab->ps", units, beyond[cells])
        self.steps = (self.k[:, None] - k_beyond) / (self.k[:, None] + k_beyond)
        self.steps[abs(self.steps) <= ROUNDING] = 0
        inner_steps = self.steps * (k_beyond != 0)
        self.images, self.holdings = folded(patches, tensors, images, extents, inner_steps)

        # Any level may be taken off V. That where χ is ½ leaves the least of V ∇χ.
        across = np.linalg.svd(patches.halves[:, None])[2][:, -1:]
        offsets = across * patches.cutoffs.cores[:, None, None] * (1 + RAMP_END) / 2
        own = own._replace(levels=in_free_space(own, offsets).potential[:, 0])
        originals, centres, frames, *_ = self.images
        inverses = np.linalg.inv(frames)
        bodies = Bodies(*(each[originals] for each in own))
        self.bodies = bodies._replace(
            stretches=bodies.stretches @ frames, inverses=inverses @ bodies.inverses
        )
        halves = (inverses @ patches.halves[originals, :, None])[..., 0]
        radii = patches.radii[originals].clip(min=patches.finest)
        # A well's first coordinate is stretched most, so its rim lies farthest along that.
        scales = np.linalg.norm(bodies.stretches, axis=2)
        least = np.where(bodies.kinds == SCREEN, scales[:, 1], scales[:, -1])
        metrics = self.bodies.stretches / scales[:, :1, None]
        self._foci = Foci(originals, centres, radii, halves, metrics, least / scales[:, 0])

    def foci(self, members: np.ndarray, images: np.ndarray) -> Foci:
        """The images[pair], as what the rules on members[pair] must be graded towards."""
        return self._foci.only(images)._replace(members=members)
