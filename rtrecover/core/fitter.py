"""Fit any number of patches, batch by batch."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .batches import Packer
from .cells import Cells
from .deficient import graded_stencils
from .kernels import lanes
from .kernels.fit import fit_stencils, fit_values, workspace
from .kernels.layout import Batch
from .patches import Patches
from .scheme import Scheme
from .stencils import Stencils, Terms


@dataclass
class Fitter:
    """Collects the results of fits.

    Attributes:
        mesh: The cells.
        scheme: The method and the element.
        values: (dof, part) With these the results are `Terms`; without, `Stencils`.
        map: Runs the batches, perhaps in threads.
        results: One for each batch with an accepted fit.
    """

    mesh: Cells
    scheme: Scheme
    values: np.ndarray | None = None
    map: Callable[[Callable, Iterable], Iterable] = map
    results: list = field(default_factory=list)

    def fit(self, patches: Patches) -> np.ndarray:
        """Keep the well-conditioned fits; return their amplification, and NaN for the others."""
        amplification = np.empty(len(patches.centres))

        def run(batch: Batch, group: np.ndarray) -> Terms | Stencils:
            result, found = self._solve(batch)
            accepted = found <= self.scheme.method.amplification_limit
            amplification[group] = np.where(accepted, found, np.nan).flat[: len(group)]
            if not accepted.all():
                np.copyto(batch.targets, -1, where=~accepted[:, None, :])
            return result

        self._for_each_batch(patches, run)
        return amplification

    def fit_graded(self, patches: Patches, cutoff: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Keep whatever the data determines; return the amplification, and if that was all."""
        amplification, complete = np.empty(len(cutoff)), np.empty(len(cutoff), dtype=bool)

        def run(batch: Batch, group: np.ndarray) -> Terms | Stencils:
            by_lane = np.resize(cutoff[group], (len(batch.dofs), lanes.LANES))
            weights, found, determined = graded_stencils(batch, self.scheme, by_lane)
            amplification[group] = found.flat[: len(group)]
            complete[group] = determined.flat[: len(group)]
            stencils = Stencils(batch.targets, batch.dofs, weights)
            return stencils if self.values is None else stencils.apply(self.values)

        self._for_each_batch(patches, run)
        return amplification, complete

    @cached_property
    def _packer(self) -> Packer:
        return Packer(self.mesh, self.scheme)

    def _for_each_batch(self, patches: Patches, run: Callable) -> None:
        if len(patches.centres):
            packer = self._packer
            listing = packer.list_parts(patches)
            groups = packer.groups(listing)
            results = self.map(lambda group: run(packer.batch(listing, group), group), groups)
            self.results += [result for result in results if result.targets.max(initial=-1) >= 0]

    def _solve(self, batch: Batch) -> tuple[Terms | Stencils, np.ndarray]:
        work = workspace(batch, self.scheme.tables)
        blocks, rows, outputs = *batch.dofs.shape[:2], work.evaluation.shape[1]
        if self.values is None:
            [weights] = lanes.empty((blocks, outputs, rows))
            fit_stencils(batch, self.scheme.tables, work, weights)
            return Stencils(batch.targets, batch.dofs, weights), work.amplification
        [terms] = lanes.empty((blocks, self.values.shape[1], outputs))
        fit_values(batch, self.scheme.tables, work, self.values, terms)
        return Terms(batch.targets, terms), work.amplification
