"""Fit any number of patches, batch by batch."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..jit import lanes
from ..jit.compiler import read_only
from .batches import Packer
from .cells import Cells
from .deficient import graded_stencils
from .kernels.fit import fit_stencils, fit_values, workspace
from .kernels.growth import Listing, Recipe
from .kernels.packing import Batch
from .patches import Grower
from .scheme import Scheme
from .stencils import Stencils, Terms, better_in_factors

# A batch's result; then for each (block, lane) the amplification, and whether the fit is sound.
Solved = tuple[Terms | Stencils, np.ndarray, np.ndarray]


class Trial(NamedTuple):
    """How each patch fared.

    Attributes:
        layers: How many layers it was given; -1 if it reached the frontier and was not fitted.
        amplification: How much its fit amplifies noise.
        accepted: Whether it determines its polynomial well.
    """

    layers: np.ndarray
    amplification: np.ndarray
    accepted: np.ndarray

    def rejected(self) -> np.ndarray:
        """The patches that are singular or nearly so."""
        return np.flatnonzero(~self.accepted & (self.layers >= 0))


@dataclass
class Fitter:
    """Collects the results of fits.

    Attributes:
        mesh: The cells.
        scheme: The method and the element.
        frontier: (cell) Whether the cell may have neighbours that are not among these cells.
        values: (dof, part) With these the results are `Terms`; without, `Stencils`.
        map: Runs the batches, perhaps in threads.
        results: One for each batch.
    """

    mesh: Cells
    scheme: Scheme
    frontier: np.ndarray
    values: np.ndarray | None = None
    map: Callable[[Callable, Iterable], Iterable] = map
    results: list = field(default_factory=list)

    def __post_init__(self) -> None:
        self.values = None if self.values is None else read_only(self.values, np.float64)
        self._grow = Grower(self.mesh, self.frontier, self.scheme.layout.supports)
        self._packer = Packer(self.mesh, self.scheme)

    def fit(self, recipe: Recipe, *, stars_only: bool = False, keep: bool = True) -> Trial:
        """Solve the normal equations, and accept the fits that are well conditioned.

        With ``stars_only``, a patch that needs layers is rejected unseen. Without ``keep``, the
        trial leaves no results.
        """

        def solve(batch: Batch, _: np.ndarray) -> Solved:
            result, amplification = self._solve_normal_equations(batch)
            accepted = amplification <= self.scheme.method.amplification_limit
            if not (keep and accepted.all()):
                np.copyto(batch.targets, -1, where=~(keep & accepted)[:, None, :])
            return result, amplification, accepted

        return self._run(recipe, solve, stars_only)

    def fit_graded(self, recipe: Recipe, thin: np.ndarray) -> Trial:
        """Keep every fit, with whatever its data determines. See `graded_stencils`."""

        def solve(batch: Batch, patches: np.ndarray) -> Solved:
            by_lane = np.resize(thin[patches], (len(batch.dofs), lanes.LANES))
            stencils, amplification, complete = graded_stencils(batch, self.scheme, by_lane)
            result = stencils if self.values is None else stencils.apply(self.values)
            return result, amplification, complete

        return self._run(recipe, solve, stars_only=False)

    def _run(
        self, recipe: Recipe, solve: Callable[[Batch, np.ndarray], Solved], stars_only: bool
    ) -> Trial:
        count = len(recipe.centres)
        trial = Trial(np.empty(count, np.int32), np.zeros(count), np.zeros(count, dtype=bool))

        def tasks() -> Iterator[tuple[int, Listing, np.ndarray]]:
            for first, listing in self._grow(recipe):
                trial.layers[first : first + len(listing.layers)] = listing.layers
                if stars_only:
                    listing.layers[listing.layers > 0] = -1
                yield from ((first, listing, group) for group in self._packer.groups(listing))

        def run(task: tuple[int, Listing, np.ndarray]) -> Terms | Stencils:
            first, listing, group = task
            patches = first + group
            result, amplification, accepted = solve(self._packer.batch(listing, group), patches)
            trial.amplification[patches] = amplification.ravel()[: len(group)]
            trial.accepted[patches] = accepted.ravel()[: len(group)]
            return result

        results = self.map(run, tasks())
        self.results += [result for result in results if result.targets.max(initial=-1) >= 0]
        return trial

    def _solve_normal_equations(self, batch: Batch) -> tuple[Terms | Stencils, np.ndarray]:
        tables, (blocks, rows, _) = self.scheme.tables, batch.dofs.shape
        work = workspace(batch, tables)
        _, outputs, coefficients, _ = work.evaluation.shape
        if self.values is None:
            evaluation = None
            if better_in_factors(outputs, coefficients):
                [evaluation] = lanes.empty((blocks, outputs, coefficients))
                work, outputs = work._replace(evaluation=evaluation), coefficients
            [weights] = lanes.empty((blocks, outputs, rows))
            fit_stencils(batch, tables, work, evaluation is None, weights)
            stencils = Stencils(batch.targets, batch.dofs, weights, evaluation)
            return stencils, work.amplification
        [terms] = lanes.empty((blocks, self.values.shape[1], outputs))
        fit_values(batch, tables, work, self.values, terms)
        return Terms(batch.targets, terms), work.amplification
