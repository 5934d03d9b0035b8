"""Fit any number of patches, batch by batch."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..jit import lanes
from ..jit.compiler import read_only
from ..jit.shapes import Shapes
from .batches import Packer, dofs_of, targets_of
from .blending import Contributions, Stencils, better_in_factors
from .cells import Cells
from .deficient import graded_stencils
from .kernels.fit import fit_stencils, fit_values, workspace
from .kernels.growth import Patches, Recipe
from .kernels.packing import Batch
from .patches import Grower
from .scheme import Scheme

# The rows in a batch: enough to hide Python's overhead, and few enough to keep threads busy. The
# kernels hold one bundle's matrices at a time. The reduced fit holds those of the whole batch,
# which is therefore smaller.
_ROWS = 2**18
_REDUCED_ROWS = 2**15

# This is checked once for a mesh. At the kernels' entry, every batch would search the whole table.
_VALUE_SHAPES = Shapes("A fit", ["dofs", "values"], {"dofs": "_, _ -> dof", "values": "dof, part"})


class Solved(NamedTuple):
    """The fits of one batch.

    Attributes:
        result: What the patches contribute to the recovered field.
        conditioning: (bundle, lane) The factor by which each fit amplifies noise.
        accepted: (bundle, lane) Whether the patch determines its polynomial well.
        kept: (bundle, lane) Whether its contribution is used.
    """

    result: Contributions | Stencils
    conditioning: np.ndarray
    accepted: np.ndarray
    kept: np.ndarray


class Trial(NamedTuple):
    """The outcome of one attempt to fit some patches. Each array has an entry for each patch.

    Attributes:
        layers: How many layers it was given; -1 if it reached the frontier and was not fitted.
        conditioning: The factor by which its fit amplifies noise.
        accepted: Whether it determines its polynomial well.
    """

    layers: np.ndarray
    conditioning: np.ndarray
    accepted: np.ndarray


@dataclass
class Fitter:
    """Grows patches, fits them, and hands the results on.

    Attributes:
        mesh: The cells.
        scheme: The method and the element.
        frontier: (cell) Whether the cell may have neighbours that are not among these cells.
        collect: Takes each batch's result, in an order that does not depend on the threads.
        values: (dof, part) With these the results are `Contributions`. Without them, they are
            `Stencils`.
        map: Runs the batches, perhaps in threads.
    """

    mesh: Cells
    scheme: Scheme
    frontier: np.ndarray
    collect: Callable[[Any], None]
    values: np.ndarray | None = None
    map: Callable[[Callable, Iterable], Iterable] = map

    def __post_init__(self) -> None:
        if self.values is not None:
            self.values = read_only(self.values, np.float64)
            dofs = self.mesh.arrays.dofs
            if self.frontier.any():  # No fit reads these cells, whose values may be missing.
                dofs = dofs.compress(~self.frontier, axis=0)
            _VALUE_SHAPES.check((dofs, self.values))
        self._grow = Grower(self.mesh, self.frontier, self.scheme.cell)
        self._packer = Packer(self.mesh, self.scheme)

    def fit(self, recipe: Recipe, *, stars_only: bool = False, keep: bool = True) -> Trial:
        """Fit patches by their normal equations, and accept the fits that are well conditioned.

        Args:
            recipe: The patches to grow.
            stars_only: Whether to reject a patch that needs layers, without fitting it.
            keep: Whether to pass the accepted fits to ``collect``.
        """

        def solve(batch: Batch, _: np.ndarray) -> Solved:
            result, conditioning = self._solve_normal_equations(batch)
            accepted = conditioning <= self.scheme.method.conditioning_limit
            return Solved(result, conditioning, accepted, accepted & keep)

        return self._run(recipe, solve, _ROWS, stars_only)

    def fit_graded(self, recipe: Recipe, thin: np.ndarray) -> Trial:
        """Fit patches that may be rank deficient, and keep whatever their data determines.

        Args:
            recipe: The patches to grow.
            thin: (patch) Whether it lies in a thin region; see `graded_stencils`.
        """

        def solve(batch: Batch, patches: np.ndarray) -> Solved:
            by_lane = np.resize(thin[patches], (len(batch.origins), lanes.LANES))
            stencils, conditioning, complete = graded_stencils(batch, self.scheme, by_lane)
            result = stencils if self.values is None else stencils.apply(self.values)
            return Solved(result, conditioning, complete, np.ones_like(complete))

        return self._run(recipe, solve, _REDUCED_ROWS, stars_only=False)

    def _run(
        self,
        recipe: Recipe,
        solve: Callable[[Batch, np.ndarray], Solved],
        rows: int,
        stars_only: bool,
    ) -> Trial:
        """Grow the patches, solve them in batches of about so many rows, and collect the fits."""
        count = len(recipe.centres)
        trial = Trial(np.empty(count, np.int32), np.zeros(count), np.zeros(count, dtype=bool))

        def tasks() -> Iterator[tuple[int, Patches, np.ndarray]]:
            for first, grown in self._grow(recipe):
                trial.layers[first : first + len(grown.layers)] = grown.layers
                if stars_only:
                    grown.layers[grown.layers > 0] = -1
                for group in self._packer.groups(grown, rows):
                    yield first, grown, group

        def run(task: tuple[int, Patches, np.ndarray]) -> Contributions | Stencils:
            first, grown, group = task
            numbers = first + group
            solved = solve(self._packer.batch(grown, group), numbers)
            trial.conditioning[numbers] = solved.conditioning.ravel()[: len(group)]
            trial.accepted[numbers] = solved.accepted.ravel()[: len(group)]
            solved.kept.ravel()[len(group) :] = False  # These lanes are spare.
            bundles, unused = np.divmod(np.flatnonzero(~solved.kept), lanes.LANES)
            solved.result.targets[bundles, :, unused] = -1
            return solved.result

        for result in self.map(run, tasks()):
            if result.targets.max(initial=-1) >= 0:
                self.collect(result)
        return trial

    def _solve_normal_equations(self, batch: Batch) -> tuple[Contributions | Stencils, np.ndarray]:
        """A batch's contributions, or without values its stencils; and each fit's conditioning."""
        tables = self.scheme.rows
        ansatz = self.scheme.ansatz
        work = workspace(batch, self.scheme)
        targets = targets_of(batch)
        dim = len(ansatz.axes)
        bundles = len(targets)
        _, slots, monomials, _ = work.evaluation.shape
        if self.values is not None:
            [out] = lanes.empty((bundles, self.values.shape[1], dim * slots))
            fit_values(batch, tables, ansatz, work, self.values, out)
            return Contributions(targets, out), work.conditioning
        dofs = dofs_of(batch)
        evaluation = None
        outputs = dim * slots
        if better_in_factors(slots, monomials):
            [evaluation] = lanes.empty((bundles, slots, monomials))
            work = work._replace(evaluation=evaluation)
            outputs = dim * monomials
        [weights] = lanes.empty((bundles, outputs, dofs.shape[1]))
        fit_stencils(batch, tables, ansatz, work, evaluation is None, weights)
        return Stencils(targets, dofs, weights, evaluation), work.conditioning
