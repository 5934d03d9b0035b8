"""Integrate data that no fixed rule can be trusted with, and say what remains unresolved.

The samples of the first rule show where a field is far from a polynomial. There, and next door,
the work is done again with composite rules. The last two rules' difference measures what is left.
"""

import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.linalg import null_space

from ..bridge import topology
from ..bridge.reference import orthonormal
from ..parallel.doubts import Doubts, warn
from .fields import Condition, Field
from .geometry import is_curved
from .regions import Region, Sites, written
from .rules import Rule, composite, gauss

_ROUGH = 0.02  # the part of a field on a cell that is no polynomial, from which to look closer
_NEGLIGIBLE = 1e-7  # of a field's integral
_UNRESOLVED = 3e-3  # of it, as the uncertainty that gets a warning
_POINTS_ON_A_CELL, _MOST_SPLITS = 5000, 256
_FEW_POINTS, _MANY_POINTS = 3e5, 3e7  # what any mesh can afford: in passing, and when in doubt


def exactness(region: Region, most: int, *degrees: int | None) -> int:
    """The degree of a product of polynomials, or ``most`` if it is higher or there is none."""
    if is_curved(region.mesh) or None in degrees:
        return most
    return min(most, sum(degree or 0 for degree in degrees))


def found_unresolved(doubts: Doubts) -> bool:
    """Whether any data was found to be unresolved in that block."""
    return any(kind.startswith("unresolved") for kind in doubts.raised)


def rule_for(region: Region, degree: int, *fields: Field | None) -> Rule:
    """A rule of this degree, unless a field insists on its own."""
    own = (field.own_rule for field in fields if field and field.own_rule)
    return next(own, gauss(region.dim, degree))


def integrate(
    region: Region, degree: int, work: Callable, *fields: Field | None, sources: int = 0
) -> Any:
    """Like ``region.map`` with a rule of this degree, but finer where needed. Collective.

    The first ``sources`` fields feed the flow, and get a warning if their integral stays uncertain.
    Any field gets one if a part of it may have been missed altogether.
    """
    rule, comm = rule_for(region, degree, *fields), region.mesh.comm
    watched = {i: field for i, field in enumerate(fields) if field and field.degree is None}
    if not watched or rule is not gauss(region.dim, degree):
        return region.map(rule, work, *fields)

    def surveyed(sites: Sites, *values: np.ndarray) -> tuple:
        wiggles = _wiggles(rule, degree) if sites.rule is rule else None
        survey = np.stack([_survey(sites, values[i], wiggles) for i in watched], axis=1)
        result = work(sites, *values)
        return survey, *(result if isinstance(result, tuple) else [result])

    survey, *results = region.map(rule, surveyed, *fields)
    integrals, sizes, roughness = np.moveaxis(survey, 2, 0)
    floor = _NEGLIGIBLE * comm.allreduce(sizes.sum(axis=0))
    rough = roughness > _ROUGH * sizes + floor
    for column, field in enumerate(watched.values()):
        if _is_noise(region[rough[:, column]], field, rule):
            rough[:, column] = False
    again = _with_neighbours(region, rough.any(axis=1))
    changes = roughness * again[:, None] / len(rule.weights)
    # On a small mesh, look everywhere for what lies between the points.
    finer, count = _finer(rule), region.count()
    switches = any(field.switches for field in watched.values())
    search = _FEW_POINTS * switches if floor.all() else _MANY_POINTS / 10
    again |= count * len(finer[0].weights) <= search
    affordable = max(_MANY_POINTS, 3 * count * len(rule.weights))
    for fine in finer:
        rows = np.flatnonzero(again)
        if not 0 < comm.allreduce(len(rows)) * len(fine.weights) <= affordable:
            break
        survey, *better = region[rows].map(fine, surveyed, *fields)
        results = [written(old, rows, new) for old, new in zip(results, better, strict=True)]
        changes[rows] = survey[..., 0] - integrals[rows]
        moved = abs(changes[rows]) + abs(survey[..., 1] - sizes[rows])
        again[rows] = (moved > 1e-5 * survey[..., 1] + floor).any(axis=1)
        integrals[rows], sizes[rows] = survey[..., 0], survey[..., 1]
    measured = np.stack([changes.T, sizes.T], axis=1)
    for column, (i, field) in enumerate(watched.items()):
        if i >= sources or not _is_uncertain(region, field, rule, *measured[column]):
            _look_for_lost_parts(region, field, rule)
    return tuple(results) if len(results) > 1 else results[0]


def _survey(sites: Sites, values: np.ndarray, wiggles: np.ndarray | None) -> np.ndarray:
    """(cell, 3) The field's integral, and the cell's measure times two root mean squares.

    Those are the field's own, and that of its part which is no polynomial of low degree.
    """
    weights = sites.rule.weights
    if values.ndim > 2 or np.iscomplexobj(values):  # one mixture of the components shows a jump
        parts = values.reshape(*values.shape[:2], np.prod(values.shape[2:], dtype=int))
        values = (parts.real + np.e * parts.imag) @ np.sqrt(np.arange(1, parts.shape[2] + 1))
    values = np.broadcast_to(values, (len(values), len(weights)))
    rest = values[:, :0] if wiggles is None else values @ wiggles
    squares = (values * values) @ weights, np.einsum("ci,ci->c", rest, rest)
    return np.column_stack([values @ weights, *np.sqrt(squares)]) * sites.measure[:, :1]


@functools.cache
def _wiggles(rule: Rule, degree: int) -> np.ndarray:
    """(point, i) Orthonormal sums over the points that vanish for polynomials of low degree."""
    roots = np.sqrt(rule.weights)
    smooth = orthonormal(rule.points.shape[1], degree // 2 - 1, rule.points)
    return roots[:, None] * null_space(smooth * roots)


def _is_noise(region: Region, field: Field, rule: Rule) -> bool:
    """Whether a field changes under the slightest shift, as a formula for zero does by rounding."""
    if not region.count():
        return False

    def differences(_: Sites, values: np.ndarray) -> np.ndarray:
        here, shifted = np.array_split(values, 2, axis=1) if values.shape[1] > 1 else 2 * [values]
        axes = tuple(range(1, values.ndim))
        return np.column_stack([abs(here - shifted).sum(axis=axes), abs(here).sum(axis=axes)])

    change, size = region.mesh.comm.allreduce(region.map(_doubled(rule), differences, field).sum(0))
    return bool(change > 0.05 * size)


@functools.cache
def _doubled(rule: Rule) -> Rule:
    return Rule(np.vstack([rule.points, rule.points * (1 - 1e-6)]), np.tile(rule.weights, 2) / 2)


def _finer(rule: Rule) -> list[Rule]:
    dim = rule.points.shape[1]
    most = int(np.clip((_POINTS_ON_A_CELL / len(rule.weights)) ** (1 / dim), 3, _MOST_SPLITS))
    return [composite(rule, max(2, most // 4)), composite(rule, most)]


def _with_neighbours(region: Region, chosen: np.ndarray) -> np.ndarray:
    """Add the members that touch those chosen: a jump may clip them between two points."""
    msh = region.mesh
    if not msh.comm.allreduce(chosen.any(), op=MPI.LOR):
        return chosen
    vertices, index_map = topology.entities_of_cells(msh, 0), topology.index_map(msh, 0)
    near = np.zeros(topology.local_count(index_map))
    near[vertices[region.cells[chosen]]] = 1
    return topology.sum_over_ranks(index_map, near)[vertices[region.cells]].any(axis=1)


def _warn(region: Region, field: Field, finding: str) -> None:
    cure = "Refine the mesh there, or let it follow the data's edges."
    cure += " Give a small source as one of the wells." * field.name.startswith("source")
    warn(region.mesh.comm, f"unresolved {field.name}", f"{finding} {cure}")


def _is_uncertain(
    region: Region, field: Field, rule: Rule, changes: np.ndarray, sizes: np.ndarray
) -> bool:
    """Whether the last two rules disagree on the integral; if so, warn."""
    comm = region.mesh.comm
    sums = np.array([changes.sum(), changes @ changes, sizes.sum()])
    signed, squares, size = comm.allreduce(sums)
    uncertainty = max(abs(signed), np.sqrt(squares))
    if uncertainty <= _UNRESOLVED * size:
        return False
    worst = region[abs(changes) > comm.allreduce(abs(changes).max(initial=0), op=MPI.MAX) / 2]
    if _is_noise(worst, field, _finer(rule)[0]):
        return False
    share = 100 * uncertainty / max(size, uncertainty)
    _warn(
        region,
        field,
        f"The mesh does not resolve {field.name}: its integral is uncertain by about "
        f"{share:.1f} %, most in {worst.describe()}.",
    )
    return True


def _look_for_lost_parts(region: Region, field: Field, rule: Rule) -> None:
    for condition in field.conditions:
        if _is_unseen(region, condition.holds, rule) and (near := _near(region, condition)).count():
            _warn(
                region,
                field,
                f"The mesh may not resolve {field.name}: one of its conditions holds at no "
                f"quadrature point, but may hold between them in {near.describe()}.",
            )


def _is_unseen(region: Region, holds: Field, rule: Rule) -> bool:
    """Whether a condition holds at no point that can be afforded, here or in any cell."""
    for each in (rule, *_finer(rule)):
        if each is not rule and region.count() * len(each.weights) > _MANY_POINTS / 10:
            break
        found = region.map(each, lambda _, values: values.any(axis=1), holds)
        if region.mesh.comm.allreduce(found.any(), op=MPI.LOR):
            return False
    # One formula often serves several parts of the boundary.
    cells = Region.whole(region.mesh)
    return region.sides is None or _is_unseen(cells, holds, gauss(cells.dim, 2))


def _near(region: Region, condition: Condition) -> Region:
    """The members in which all of a condition's levels may be negative."""
    corners = np.vstack([np.zeros(region.dim), np.eye(region.dim)])
    points = np.vstack(
        [corners + 1e-9 * (corners.mean(axis=0) - corners), gauss(region.dim, 3).points]
    )
    rule = Rule(points, np.full(len(points), 1 / len(points)))
    for level in condition.levels:
        slack = level.degree not in (0, 1)  # only a linear one is least at a corner

        def work(_: Sites, values: np.ndarray, slack: bool = slack) -> np.ndarray:
            return values.real.min(axis=1) < slack * np.ptp(values.real, axis=1)

        region = region[region.map(rule, work, level)]
    return region
