"""Fit the patches of a batch.

With A the rows, S the scaling of the degrees of freedom and E the evaluation at the targets, a
patch contributes E (AᵀA + ridge)⁻¹ Aᵀ S dofs.
"""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inlined, kernel, known, merged
from ...jit.lanes import LANES, as_lanes, empty, everywhere, gather, scratch
from ...jit.shapes import Declaration
from ...jit.views import flat, reshape
from ..scheme import Ansatz, Monomials, RowTable, Scheme, value_of
from .dense import clear, multiply, whiten
from .design import Design, add_gram, rows_of
from .frames import Entities, choose_frame, choose_scales
from .least_squares import NormalEquations, factorise, least_squares, least_squares_transposed
from .packing import Batch, Picked, place
from .rows import scale_dofs, scale_dofs_transposed, tabulate, write_rows

_ILL_CONDITIONED = 100.0  # beyond this, the normal equations alone keep under 12 digits


class EntityRoom(NamedTuple):
    """Room for the arrays of `Entities` that a fit computes, for one kind of entity."""

    x: ndarray
    scales: ndarray
    along: ndarray


class Workspace(NamedTuple):
    """Room for the matrices of one bundle after another. Every array ends in the lane axis.

    Attributes:
        entities: One for each kind.
        design: A.
        bases: (2, dim, dim) The frame and the components; see `frames`.
        evaluation: (bundle, target, monomial) Their values times the hat. With one bundle, all
            take turns in it.
        factor: See `NormalEquations`.
        room: (6, i) Vectors for passing use. The last three belong to the `NormalEquations`.
        conditioning: (bundle) See `factorise`.
    """

    entities: tuple[EntityRoom, ...]
    design: Design
    bases: ndarray
    evaluation: ndarray
    factor: ndarray
    room: ndarray
    conditioning: ndarray


# The arguments that both fits share. The names slot to point have a value for each kind of entity.
_FIT_SHAPES: dict[str, Declaration] = {
    "batch": {
        "origins": "bundle, lane",
        "entities": [
            {
                "members": {
                    "points": "_, dim",
                    "nodes": "entity, node",
                    "dofs": "entity, dof",
                },
                "numbers": "bundle, slot, lane -> entity",
                "weights": "bundle, slot, lane",
            }
        ],
        "targets": {
            "members": {"points": "member, dim", "nodes": "member, _ == 1", "dofs": "_, _"},
            "numbers": "bundle, target, lane -> member",
            "weights": "bundle, target, lane",
        },
    },
    "tables": [
        {
            "shapes": "point, node",
            "slopes": "_ == point + 1, tangent <= dim, node",
            "tests": "direction <= dim, moment, point",
            "from_dofs": "direction, moment, dof",
            "dim": "tangent",
            "corners": "_ <= node",
            "nodes": "node",
            "points": "point",
            "directions": "direction",
            "moments": "moment",
            "dofs": "dof",
        }
    ],
    "ansatz": {
        "axes": "dim in (2, 3)",
        "monomials": dict.fromkeys(Monomials._fields, "_ == monomial - 1"),
        "size": "monomial > dim",
        "exact": "exact <= dim * monomial",
        "offsets": "monomial",
    },
    "work": {
        "entities": [
            {
                "x": "slot, node, dim, lane",
                "scales": "slot, direction, direction, lane",
                "along": "slot, direction, dim, lane",
            }
        ],
        "design": {
            "moments": "row == sum(slot * direction * moment), "
            "_ == (monomial if component else dim * monomial), lane",
            "along": "row, component == dim, lane",
        },
        "bases": "_ == 2, dim, dim, lane",
        "evaluation": "_ in (1, bundle), target, monomial, lane",
        "factor": "_ == dim * monomial, _ == dim * monomial + exact, lane",
        "room": "_ == 6, _ >= max(dim * monomial, dim * target, row * dim**2, "
        "max(point) * max(monomial, dim**2), max(dof)), lane",
        "conditioning": "bundle, lane",
    },
}


def workspace(batch: Batch, scheme: Scheme) -> Workspace:
    """Allocate the arrays in which the kernels fit a batch's bundles, one after another."""
    bundles, targets, _ = batch.targets.numbers.shape
    ansatz = scheme.ansatz
    dim = len(ansatz.axes)
    size = len(ansatz.offsets)
    entities = []
    rows = 0
    longest = dim * max(size, targets)
    for picked, table in zip(batch.entities, scheme.rows, strict=True):
        count = picked.numbers.shape[1]
        directions, moments, dofs = table.from_dofs.shape
        points, nodes = table.shapes.shape
        shapes = (count, nodes, dim), (count, directions, directions), (count, directions, dim)
        entities.append(EntityRoom(*empty(*shapes)))
        rows += count * directions * moments
        longest = max(longest, points * max(size, dim * dim), dofs)
    moments, along, *others = empty(
        (rows, size if scheme.is_affine else dim * size),
        (rows, dim),
        (2, dim, dim),
        (1, targets, size),
        (dim * size, dim * size + value_of(ansatz.exact)),
        (6, max(longest, rows * dim * dim)),
        (bundles,),
    )
    return Workspace(tuple(entities), Design(moments, along if scheme.is_affine else None), *others)


@inlined
def _entities(
    picked: Picked, bundle: int, table: RowTable, axes: tuple, room: EntityRoom
) -> Entities:
    """A bundle's entities of one kind, in the workspace's room for them."""
    weights = as_lanes(picked.weights[bundle])
    directions = known(table.directions)
    return Entities(
        reshape(as_lanes(room.x), (len(weights), known(table.nodes), len(axes))),
        weights,
        reshape(as_lanes(room.scales), (len(weights), directions, directions)),
        reshape(as_lanes(room.along), (len(weights), directions, len(axes))),
    )


@merged
def _set_up(
    batch: Batch, bundle: int, tables: tuple, ansatz: Ansatz, work: Workspace
) -> tuple[NormalEquations, ndarray]:
    """Build the scaling S and the design matrix A for one bundle of patches.

    Returns:
        The factorised normal equations, and the evaluation E with the axes (target, monomial).
    """
    axes = ansatz.axes
    dim = len(ansatz.axes)
    size = known(ansatz.size)
    factor = as_lanes(work.factor)
    bases = reshape(as_lanes(work.bases), (2, dim, dim))
    room = as_lanes(work.room)
    design = Design(as_lanes(work.design.moments), as_lanes(work.design.along))

    origins = scratch((axes,))
    for axis in range(dim):
        origins[axis] = gather(batch.entities[0].members.points, batch.origins[bundle], axis)

    # Choose the coordinates and the components in which the patch looks round.
    constants = scratch((axes, axes))
    stretch = everywhere(0.0)
    clear(constants)
    for kind in range(len(tables)):
        picked = batch.entities[kind]
        table = tables[kind]
        entities = _entities(picked, bundle, table, axes, work.entities[kind])
        place(picked, bundle, origins, entities.x)
        if kind == 0:
            stretch = choose_frame(entities, table, axes, bases[0])
        choose_scales(entities, table, axes, constants)
    whiten(constants, axes, bases[1])

    # Write the rows, and factorise their normal equations.
    for i in range(len(factor)):
        clear(factor[i, i - i % dim : len(factor)])
    end = 0
    for kind in range(len(tables)):
        table = tables[kind]
        entities = _entities(batch.entities[kind], bundle, table, axes, work.entities[kind])
        start = end
        end = end + len(entities.x) * known(table.directions) * known(table.moments)
        if start < end:
            moments = design.moments[start:end]
            along = rows_of(design.along, start, end)
            write_rows(entities, table, ansatz, bases, moments, along, room)
            add_gram(moments, along, table, axes, room[0], factor)
    ridge, as_lanes(work.conditioning)[bundle] = factorise(factor, ansatz, stretch)
    refinements = 0
    for lane in range(LANES):
        if work.conditioning[bundle, lane] > _ILL_CONDITIONED:
            refinements = ansatz.refinements

    # Tabulate the monomials at the targets.
    hats = as_lanes(batch.targets.weights[bundle])
    evaluation = as_lanes(work.evaluation[bundle if len(work.evaluation) > 1 else 0])
    evaluation = reshape(evaluation, (len(hats), size))
    place(batch.targets, bundle, origins, reshape(room[0], (len(hats), 1, dim)))
    tabulate(reshape(room[0], (len(hats), dim)), bases[0], ansatz, evaluation)
    for target in range(len(hats)):
        for m in range(size):
            evaluation[target, m] = hats[target] * (evaluation[target, m] + ansatz.offsets[m])
    return NormalEquations(design, factor, ridge, refinements, room[3:]), evaluation


@kernel(**_FIT_SHAPES, values="_, part", out="bundle, part, _ == dim * target, lane")
def fit_values(
    batch: Batch, tables: tuple, ansatz: Ansatz, work: Workspace, values: ndarray, out: ndarray
) -> None:
    """Fit a polynomial q_z to a field on each patch of a batch, and evaluate λ_z q_z.

    Args:
        batch: The patches.
        tables: The `RowTable` of each kind of entity.
        ansatz: The polynomials to fit.
        work: Room for the matrices. It receives each fit's conditioning.
        values: (dof, part) The field's coefficients.
        out: (bundle, part, dim · target + axis, lane) Receives the values at the targets.
    """
    axes = ansatz.axes
    dim = len(ansatz.axes)
    size = known(ansatz.size)
    room = as_lanes(work.room)
    components = as_lanes(work.bases[1])
    data = room[0, : len(work.design.moments)]
    dofs = room[1]
    coefficients = reshape(room[2], (size, dim))
    physical = reshape(room[1], (size, dim))
    for bundle in range(len(out)):
        normal, evaluation = _set_up(batch, bundle, tables, ansatz, work)
        for part in range(values.shape[1]):
            # Form S dofs.
            row = 0
            for kind in range(len(tables)):
                picked = batch.entities[kind]
                table = tables[kind]
                scales = _entities(picked, bundle, table, axes, work.entities[kind]).scales
                of_members = picked.members.dofs
                of_members = reshape(of_members, (len(of_members), known(table.dofs)))
                for e in range(len(scales)):
                    for i in range(known(table.dofs)):
                        numbers = gather(of_members, picked.numbers[bundle, e], i)
                        dofs[i] = gather(values, numbers, part)
                    scale_dofs(table, scales[e], dofs, axes, data[row:])
                    row += known(table.directions) * known(table.moments)
            # Solve, turn the coefficients' components into physical ones, and evaluate.
            least_squares(normal, ansatz, data, flat(coefficients))
            multiply(coefficients, components, axes, physical)
            result = reshape(as_lanes(out[bundle, part]), (len(evaluation), dim))
            multiply(evaluation, physical, axes, result)


@kernel(
    **_FIT_SHAPES,
    evaluate="evaluate",
    out="bundle, _ == dim * (target if evaluate else monomial), _ == sum(slot * dof), lane",
)
def fit_stencils(
    batch: Batch, tables: tuple, ansatz: Ansatz, work: Workspace, evaluate: bool, out: ndarray
) -> None:
    """Find each patch's linear map from its degrees of freedom to its fit.

    Args:
        batch: The patches.
        tables: The `RowTable` of each kind of entity.
        ansatz: The polynomials to fit.
        work: Room for the matrices. It receives each fit's conditioning.
        evaluate: Whether to map to λ_z q_z at the targets i, or to q_z's coefficients of the
            monomials i.
        out: (bundle, dim · i + axis, dof, lane) Receives the maps.
    """
    axes = ansatz.axes
    dim = len(ansatz.axes)
    size = known(ansatz.size)
    room = as_lanes(work.room)
    components = as_lanes(work.bases[1])
    rows = room[0, : len(work.design.moments)]
    load = reshape(room[1], (size, dim))
    for bundle in range(len(out)):
        normal, evaluation = _set_up(batch, bundle, tables, ansatz, work)
        for output in range(out.shape[1]):
            # The same steps, transposed and in reverse order, give one row of the map.
            i = output // dim
            axis = output % dim
            for m in range(size):
                value = evaluation[i, m] if evaluate else everywhere(m == i)
                for b in range(dim):
                    load[m, b] = value * components[b, axis]
            least_squares_transposed(normal, ansatz, flat(load), room[2, : size * dim], rows)
            stencil = as_lanes(out[bundle, output])
            row = 0
            dof = 0
            clear(stencil)
            for kind in range(len(tables)):
                picked = batch.entities[kind]
                table = tables[kind]
                scales = _entities(picked, bundle, table, axes, work.entities[kind]).scales
                for e in range(len(scales)):
                    scale_dofs_transposed(table, scales[e], rows[row:], stencil[dof:])
                    row += known(table.directions) * known(table.moments)
                    dof += known(table.dofs)
