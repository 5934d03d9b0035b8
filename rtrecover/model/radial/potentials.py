"""The potentials in free space of all wells and of their images, whatever their kinds."""

from collections.abc import Callable

import numpy as np

from ...cellwise.integrals import ROUNDING
from ...cellwise.quadrature.bodies import Foci
from ...equation.patches import RAMP_END
from ..terms.wells import Wells
from .balls import Balls
from .mirrors import folded, mirrored
from .screens import Screens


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
        gauges = np.empty(tensors.shape)
        self._kinds: list[tuple[np.ndarray, Callable]] = []
        is_screen = patches.halves.any(axis=1)
        self.is_exact = ~is_screen | np.isinf(extents).all(axis=1)
        for chosen in filter(np.any, (~is_screen, is_screen)):
            own = [patches.wells[i] for i in np.flatnonzero(chosen)], tensors[chosen]
            kind = Screens(*own, extents[chosen]) if chosen is is_screen else Balls(*own)
            gauges[chosen] = kind.gauges
            self._kinds.append((np.where(chosen, np.cumsum(chosen) - 1, -1), kind))

        numbers, cells, *_ = patches.cutoffs
        self.k = np.einsum("pab,pab->p", gauges[numbers], K[cells])
        beyond = np.einsum("pab,psab->ps", gauges[numbers], beside[cells])
        self.steps = (self.k[:, None] - beyond) / (self.k[:, None] + beyond)
        self.steps[abs(self.steps) <= ROUNDING] = 0
        self.images, self.banks = folded(patches, tensors, images, self.steps * (beyond != 0))
        self._inverse_frames = np.linalg.inv(self.images.frames)

        # Any level may be taken off V. That where χ is ½ leaves the least of V ∇χ.
        across = np.linalg.svd(patches.halves[:, None])[2][:, -1:]
        offsets = across * patches.cutoffs.cores[:, None, None] * (1 + RAMP_END) / 2
        self._levels = self._of_wells(np.arange(len(offsets)), offsets)[0]

    def __call__(self, images: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, ...]:
        """V, ∇V and Ψ at offsets[row, point, axis] from the centres of images[row]."""
        wells = self.images.wells[images]
        if (images == wells).all():
            values, gradients, fluxes = self._of_wells(wells, offsets)
        else:
            frames = self.images.frames[images]
            values, gradients, fluxes = self._of_wells(wells, offsets @ frames.swapaxes(1, 2))
            gradients = gradients @ frames
            fluxes = fluxes @ self._inverse_frames[images].swapaxes(1, 2)
        return values - self._levels[wells], gradients, fluxes

    def _of_wells(self, wells: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, ...]:
        if len(self._kinds) == 1:
            return self._kinds[0][1](wells, offsets)
        results = np.empty(offsets.shape[:2]), np.empty(offsets.shape), np.empty(offsets.shape)
        for numbers, kind in self._kinds:
            chosen = numbers[wells] >= 0
            found = kind(numbers[wells[chosen]], offsets[chosen])
            for result, values in zip(results, found, strict=True):
                result[chosen] = values
        return results

    def foci(self, members: np.ndarray, images: np.ndarray) -> Foci:
        """The images[pair], as what the rules on members[pair] must be graded towards."""
        wells = self.images.wells[images]
        halves = (self._inverse_frames[images] @ self._patches.halves[wells, :, None])[..., 0]
        radii = self._patches.radii[wells].clip(min=self._patches.finest)
        return Foci(members, self.images.centres[images], radii, halves, self._metrics[wells])
