"""Fit the patches of a batch.

With A the rows, S the scaling of the degrees of freedom and E the evaluation at the targets, a
patch contributes E (AᵀA + ridge)⁻¹ Aᵀ S dofs.
"""

from typing import NamedTuple

from numpy import ndarray

from ...jit.compiler import inlined, kernel
from ...jit.lanes import as_lanes, empty, everywhere, gather, scratch
from ..scheme import Ansatz, Scheme
from .dense import clear, multiply, whiten
from .least_squares import NormalEquations, factorise, least_squares, least_squares_transposed
from .packing import Batch
from .rows import (
    Entities,
    choose_frame,
    choose_scales,
    scale_dofs,
    scale_dofs_transposed,
    write_evaluation,
    write_rows,
)

_ILL_CONDITIONED = 100.0  # beyond this, the normal equations alone keep under 12 digits


class Workspace(NamedTuple):
    """Room for the matrices of one bundle after another. Every array ends in the lane axis.

    Attributes:
        scales: S. See `Entities`; there is an array for each kind of them.
        bases: (2, dim, dim) The frame and the components; see `rows`.
        design: (coefficient, row) Aᵀ.
        evaluation: (bundle, dim · target, coefficient) E. With one bundle, all take turns in it.
        factor: (coefficient, coefficient) See `NormalEquations`.
        monomials: (point, monomial) Their values on one entity.
        rows: (2, row) Two vectors.
        dofs: (dof) The values that a patch reads.
        conditioning: (bundle) See `factorise`.
    """

    scales: tuple[ndarray, ...]
    bases: ndarray
    design: ndarray
    evaluation: ndarray
    factor: ndarray
    monomials: ndarray
    rows: ndarray
    dofs: ndarray
    conditioning: ndarray


def workspace(batch: Batch, scheme: Scheme) -> Workspace:
    """Allocate what the fit of a batch needs."""
    bundles, targets, _, dim, _ = batch.target_x.shape
    monomials = len(scheme.ansatz.monomials.parents)
    coefficients, rows, scales = dim * monomials, 0, []
    for x, table in zip(batch.x, scheme.rows, strict=True):
        entities, (moments, directions, _) = x.shape[1], table.from_dofs.shape
        rows += entities * moments * directions
        scales.append((entities, directions, directions))
    arrays = empty(
        *scales,
        (2, dim, dim),
        (coefficients, rows),
        (1, dim * targets, coefficients),
        (coefficients, coefficients),
        (max(table.shapes.shape[1] for table in scheme.rows), monomials),
        (2, rows),
        (batch.dofs.shape[1],),
        (bundles,),
    )
    return Workspace(tuple(arrays[: len(scales)]), *arrays[len(scales) :])


@inlined
def entities_of(batch: Batch, bundle: int, work: Workspace, kind: int) -> Entities:
    """A bundle's entities of one kind."""
    x, weights = batch.x[kind][bundle], batch.weights[kind][bundle]
    return Entities(as_lanes(x), as_lanes(weights), as_lanes(work.scales[kind]))


@inlined
def set_up(
    batch: Batch, bundle: int, tables: tuple, ansatz: Ansatz, work: Workspace
) -> tuple[NormalEquations, ndarray]:
    """Build S, A and E for one bundle; return the normal equations, and E."""
    design, factor, room = as_lanes(work.design), as_lanes(work.factor), as_lanes(work.monomials)
    evaluation = as_lanes(work.evaluation[bundle % len(work.evaluation)])

    # Choose the coordinates and the components in which the patch looks round.
    frame, components = as_lanes(work.bases[0]), as_lanes(work.bases[1])
    stretch = choose_frame(entities_of(batch, bundle, work, 0), tables[0], ansatz, frame)
    for axis in range(len(ansatz.axes)):
        clear(components[axis])
    for kind, table in enumerate(tables):
        choose_scales(entities_of(batch, bundle, work, kind), table, ansatz, components)
    whiten(components, len(ansatz.axes))

    row = 0
    for kind, table in enumerate(tables):
        entities = entities_of(batch, bundle, work, kind)
        row = write_rows(entities, table, ansatz, frame, components, design, row, room)
    targets, hats = as_lanes(batch.target_x[bundle]), as_lanes(batch.hats[bundle])
    write_evaluation(targets, hats, ansatz, frame, components, evaluation)

    ridge, as_lanes(work.conditioning)[bundle] = factorise(design, ansatz, stretch, factor)
    refinements = 0
    for conditioning in work.conditioning[bundle]:
        if conditioning > _ILL_CONDITIONED:
            refinements = ansatz.refinements
    return NormalEquations(design, factor, ridge, refinements), evaluation


@kernel
def fit_values(
    batch: Batch, tables: tuple, ansatz: Ansatz, work: Workspace, values: ndarray, out: ndarray
) -> None:
    """Fit values[dof, part]; write λ_z q_z to out[bundle, part, dim · target + axis, lane]."""
    dofs, data, spare = as_lanes(work.dofs), as_lanes(work.rows[0]), as_lanes(work.rows[1])
    coefficients = scratch((len(work.design),))
    for bundle in range(len(out)):
        normal, evaluation = set_up(batch, bundle, tables, ansatz, work)
        for part in range(values.shape[1]):
            for dof in range(len(dofs)):
                dofs[dof] = gather(values, batch.dofs[bundle, dof], part)
            scale_dofs(tables, work.scales, dofs, data)
            least_squares(normal, ansatz, data, spare, coefficients)
            multiply(evaluation, coefficients, as_lanes(out[bundle, part]))


@kernel
def fit_stencils(
    batch: Batch, tables: tuple, ansatz: Ansatz, work: Workspace, evaluate: bool, out: ndarray
) -> None:
    """Write each patch's linear map to out[bundle, output, row, lane].

    An output is ``dim · target + axis`` if the map is to ``evaluate``, and else a coefficient.
    """
    rows, spare = as_lanes(work.rows[0]), as_lanes(work.rows[1])
    unit = scratch((len(work.design),))
    for bundle in range(len(out)):
        normal, evaluation = set_up(batch, bundle, tables, ansatz, work)
        for output in range(out.shape[1]):
            if evaluate:
                load = evaluation[output]
            else:
                load = unit
                clear(load)
                load[output] = everywhere(1.0)
            least_squares_transposed(normal, ansatz, load, spare, rows)
            scale_dofs_transposed(tables, work.scales, rows, as_lanes(out[bundle, output]))
