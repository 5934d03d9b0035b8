"""Fit the patches of a batch.

With A the rows, S the scaling of the degrees of freedom and E the evaluation at the nodes, a
patch contributes E (AᵀA + ridge)⁻¹ Aᵀ S dofs.
"""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inlined, kernel
from ...jit.lanes import as_lanes, empty, everywhere, gather, scratch
from ..scheme import Tables
from .dense import clear, multiply, whiten
from .normal import Problem, factorise, least_squares, least_squares_transposed
from .packing import Batch
from .rows import (
    Entities,
    choose_frame,
    normalise,
    scale_dofs,
    scale_dofs_transposed,
    write_evaluation,
    write_rows,
)

_DELICATE = 100.0  # beyond this amplification the normal equations alone keep under 12 digits


class Workspace(NamedTuple):
    """Room for the problems of a batch. Every array ends in the lane axis.

    The blocks take the slots in turn: one slot stays in cache, and one for each block keeps all.

    Attributes:
        facet_scales: (slot, facet, 1, 1) See `Entities`.
        cell_scales: (slot, cell, dim, dim) See `Entities`.
        frames: (slot, 2, dim, dim) The whitening of coordinates, and of components.
        design: (slot, coefficient, row) Aᵀ, with the facets' rows first.
        evaluation: (slot, dim · node, coefficient) E.
        factor: (slot, coefficient, coefficient) L⁻¹, where L Lᵀ = AᵀA + ridge.
        monomials: (point, monomial) Their values on one facet or cell.
        rows: (2, row) Two vectors.
        amplification: (block) See `factorise`.
    """

    facet_scales: ndarray
    cell_scales: ndarray
    frames: ndarray
    design: ndarray
    evaluation: ndarray
    factor: ndarray
    monomials: ndarray
    rows: ndarray
    amplification: ndarray


def workspace(batch: Batch, tables: Tables, slots: int = 1) -> Workspace:
    """Allocate what the fit of a batch needs."""
    blocks, nodes, _, dim, _ = batch.node_x.shape
    rows, coefficients = batch.dofs.shape[1], dim * len(tables.basis.monomials.parents)
    points = max(moments.shapes.shape[1] for moments in (tables.facets, tables.cells))
    shapes = (
        (slots, batch.facet_x.shape[1], 1, 1),
        (slots, batch.cell_x.shape[1], dim, dim),
        (slots, 2, dim, dim),
        (slots, coefficients, rows),
        (slots, dim * nodes, coefficients),
        (slots, coefficients, coefficients),
        (points, coefficients // dim),
        (2, rows),
        (blocks,),
    )
    return Workspace(*empty(*shapes))


@inlined
def set_up(batch: Batch, block: int, tables: Tables, work: Workspace) -> Problem:
    """Build and factorise the problem of one block."""
    basis, slot = tables.basis, block % len(work.design)
    facets = Entities(
        as_lanes(batch.facet_x[block]),
        as_lanes(batch.facet_weights[block]),
        as_lanes(work.facet_scales[slot]),
    )
    cells = Entities(
        as_lanes(batch.cell_x[block]),
        as_lanes(batch.cell_weights[block]),
        as_lanes(work.cell_scales[slot]),
    )
    split = len(facets.x) * len(tables.facets.from_dofs)
    design = as_lanes(work.design[slot])
    evaluation = as_lanes(work.evaluation[block % len(work.evaluation)])
    frame, components = as_lanes(work.frames[slot, 0]), as_lanes(work.frames[slot, 1])
    factor, room = as_lanes(work.factor[slot]), as_lanes(work.monomials)

    stretch = choose_frame(facets, basis, frame)
    for row in range(len(basis.axes)):
        clear(components[row])
    normalise(facets, tables.facets, basis, components)
    normalise(cells, tables.cells, basis, components)
    whiten(components, len(basis.axes))
    write_rows(facets, tables.facets, basis, frame, components, design, 0, room)
    write_rows(cells, tables.cells, basis, frame, components, design, split, room)
    nodes, weights = as_lanes(batch.node_x[block]), as_lanes(batch.node_weights[block])
    write_evaluation(nodes, weights, basis, frame, components, evaluation)
    ridge, as_lanes(work.amplification)[block] = factorise(design, basis, stretch, factor)
    delicate = False
    for amplification in work.amplification[block]:
        delicate |= amplification > _DELICATE
    refinements = basis.refinements if delicate else 0
    return Problem(facets, cells, split, design, evaluation, factor, ridge, refinements)


@kernel
def fit_values(
    batch: Batch, tables: Tables, work: Workspace, values: ndarray, out: ndarray
) -> None:
    """Fit values[dof, part]; write the blended terms out[block, part, dim · node + axis, lane]."""
    dofs, data = as_lanes(work.rows[0]), as_lanes(work.rows[1])
    coefficients = scratch((work.design.shape[1],))
    for block in range(len(out)):
        problem = set_up(batch, block, tables, work)
        split = problem.split
        for part in range(values.shape[1]):
            for row in range(len(dofs)):
                dofs[row] = gather(values, batch.dofs[block, row], part)
            scale_dofs(problem.facets, tables.facets, dofs[:split], data[:split])
            scale_dofs(problem.cells, tables.cells, dofs[split:], data[split:])
            least_squares(problem, tables.basis, data, dofs, coefficients)
            multiply(problem.evaluation, coefficients, as_lanes(out[block, part]))


@kernel
def fit_stencils(
    batch: Batch, tables: Tables, work: Workspace, evaluate: bool, out: ndarray
) -> None:
    """Write each patch's linear map, out[block, output, row, lane], row by row.

    An output is ``dim · node + axis`` if the map is to ``evaluate``, and else a coefficient.
    """
    unit = scratch((work.design.shape[1],))
    rows, spare = as_lanes(work.rows[0]), as_lanes(work.rows[1])
    for block in range(len(out)):
        problem = set_up(batch, block, tables, work)
        split = problem.split
        for output in range(out.shape[1]):
            if evaluate:
                load = problem.evaluation[output]
            else:
                load = unit
                clear(load)
                load[output] = everywhere(1.0)
            least_squares_transposed(problem, tables.basis, load, spare, rows)
            stencil = as_lanes(out[block, output])
            scale_dofs_transposed(problem.facets, tables.facets, rows[:split], stencil[:split])
            scale_dofs_transposed(problem.cells, tables.cells, rows[split:], stencil[split:])
