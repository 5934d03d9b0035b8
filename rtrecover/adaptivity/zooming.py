"""Refine several times in one step, towards wells and strong point singularities.

Around a point where u behaves like r^γ, halving the cells lowers the squared error only by 4^−γ.
At one halving a step, the loop would need hundreds of solves. So each vertex remembers the error
and the volume of its star. Where the last halvings gained little, the next step takes several.
"""

import dataclasses

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..bridge import topology
from ..bridge.sharing import new_function, shared_space
from ..cellwise.dofmaps import DofMap
from ..cellwise.regions import Region
from ..equation.wells import Well
from ..reference.rules import gauss
from .progress import lost_in_rounding
from .refinement import Refined, refine

# A step should lower the squared error of a marked star by this factor. One halving gives 4^γ.
_GAIN = 3.0
_DEEPEST = 10  # The most halvings in one step. They reach that gain down to γ = 0.08.
_TIE = 1e-6  # Stars' errors this close count as equal, so that rounding breaks no ties.
_TINY = 1e-300  # It keeps the logarithm finite for a star without an error.
# These linear functions travel with the user's fields. No keyword argument can have their names.
_ENERGY = "log energy"
_VOLUME = "log volume"
_FOCUS = "is a focus"
_DEPTH = "halvings there"


class Zoom:
    """Refines the meshes of one adaptive loop, several times a step where that pays.

    Args:
        max_cells: The most cells that a mesh may have, if there is a limit.
    """

    def __init__(self, max_cells: int | None) -> None:
        self._max_cells = np.inf if max_cells is None else max_cells
        self._memory: dict[str, fem.Function] = {}

    def refine(
        self, current: Refined, cells: np.ndarray, indicators: fem.Function, wells: list[Well]
    ) -> Refined | None:
        """Refine the marked cells once, and some of their children again. Collective.

        Args:
            current: This step's mesh, tags and fields.
            cells: The marked cells.
            indicators: The error η_T of each cell.
            wells: The wells to refine towards, if a marked cell is at them.

        Returns:
            The next step's mesh, tags and fields; None if refining once already gives too many
                cells.
        """
        msh = current.mesh
        user_fields = list(current.fields)
        wells = [well for well in wells if msh.comm.allreduce(_at_well(msh, well)[cells].sum())]
        fields = current.fields | self._plan(msh, cells, indicators)
        current = refine(msh, cells, current.cell_tags, current.facet_tags, fields=fields)
        if self._is_too_large(current.mesh):
            return None
        for done in range(1, _DEEPEST):
            msh = current.mesh
            cells = _next_cells(current, done, wells)
            if not msh.comm.allreduce(len(cells)):
                break
            finer = refine(msh, cells, current.cell_tags, current.facet_tags, fields=current.fields)
            if self._is_too_large(finer.mesh):
                break
            current = finer
        self._memory = {name: current.fields[name] for name in (_ENERGY, _VOLUME)}
        return dataclasses.replace(
            current, fields={name: current.fields[name] for name in user_fields}
        )

    def _is_too_large(self, msh: Mesh) -> bool:
        return topology.index_map(msh, msh.topology.dim).size_global > self._max_cells

    def _plan(
        self, msh: Mesh, cells: np.ndarray, indicators: fem.Function
    ) -> dict[str, fem.Function]:
        """What each vertex is to remember, and how often to halve the cells around it."""
        V = shared_space(msh, "Lagrange", 1)
        everything = Region.whole(msh)
        vertices = DofMap.of(V)
        corners = np.ones(len(everything.reference.corners))
        squares = indicators.x.array[: len(everything)].astype(float) ** 2
        volumes = everything.map(gauss(everything.reference, 0), lambda qp: qp.volume[:, 0])
        energy, volume = (
            np.log(vertices.assemble(np.outer(each, corners)) + _TINY)
            for each in (squares, volumes)
        )
        depth = np.zeros(len(energy))
        if self._memory:
            # Both spaces number the vertices alike, as they have one element and one mesh.
            before = {name: each.x.array for name, each in self._memory.items()}
            halvings = np.rint((before[_VOLUME] - volume) / np.log(2**everything.dim))
            gain = (before[_ENERGY] - energy) / np.maximum(halvings, 1)
            needed = np.log(_GAIN) / np.maximum(gain, np.log(_GAIN) / _DEEPEST)
            # The singularity may lie beside the vertex, so the depth at most doubles in a step.
            depth = np.minimum(np.floor(needed), 2 * halvings)
            depth[~_is_focus(vertices, squares, cells)] = 0
        planned = {_ENERGY: energy, _VOLUME: volume, _FOCUS: depth > 1, _DEPTH: depth}
        fields = {name: new_function(V, msh.geometry.x.dtype) for name in planned}
        for name, values in planned.items():
            fields[name].x.array[:] = values
        return fields


def _is_focus(vertices: DofMap, squares: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(vertex) Whether the vertex is a focus, towards which to refine several times. Collective.

    The star of a focus has a marked cell, and an error far above the mean that no neighbour's
    exceeds.

    Args:
        vertices: Numbers the cells' corners.
        squares: (cell) The squared indicators.
        cells: The marked cells.
    """
    ones = np.ones(vertices.numbers.shape)
    marked = np.zeros(vertices.numbers.shape)
    marked[cells] = 1
    stars = vertices.assemble(ones * squares[:, None])
    total, count = vertices.index_map.comm.allreduce(np.array([squares.sum(), len(squares)]))
    is_large = stars > _GAIN * total / count * vertices.assemble(ones)

    around = stars[vertices.numbers]
    beaten = around < (1 - _TIE) * around.max(axis=1, keepdims=True)
    return is_large & (vertices.assemble(ones * beaten) == 0) & (vertices.assemble(marked) > 0)


def _next_cells(current: Refined, done: int, wells: list[Well]) -> np.ndarray:
    """The owned cells to halve again: at a focus that is due, or at a well that they dwarf.

    Args:
        current: The mesh so far, whose fields hold the plan.
        done: The number of halvings so far in this step.
        wells: The wells to refine towards.
    """
    msh = current.mesh
    focus = current.fields[_FOCUS]
    depth = current.fields[_DEPTH]
    # Only a focus itself has the value 1. Its nearest new neighbour has 1 − 2^−halvings.
    is_due = (focus.x.array > 1 - 2.0 ** -(_DEEPEST + 2)) & (depth.x.array > done + 0.5)
    chosen = is_due[focus.function_space.dofmap.list[topology.owned_cells(msh)]].any(axis=1)
    for well in wells:
        chosen |= _at_well(msh, well)
    cells = np.flatnonzero(chosen).astype(np.int32)
    return cells[~lost_in_rounding(msh, cells)]


def _at_well(msh: Mesh, well: Well) -> np.ndarray:
    """(cell) Whether an owned cell is larger than the well, and may touch it.

    A screen counts with its length, since below that each halving would double the cells along it.
    """
    corners = topology.corners(msh)
    middles = corners.mean(axis=1)
    reaches = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
    distances = np.linalg.norm(middles - well.centre, axis=1)
    return (reaches > well.reach) & (distances < reaches + well.reach)
