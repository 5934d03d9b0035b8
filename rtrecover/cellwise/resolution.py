"""Warn of data that the mesh does not resolve, and say in which cells."""

from mpi4py import MPI

import numpy as np

from ..parallel.warning import WarningScope, warn
from ..reference.rules import Rule, gauss, with_probes
from .fields import Condition, Field
from .integration import MANY_POINTS, Accuracy, Integrals, composite_rules
from .points import QuadraturePoints
from .regions import Region
from .survey import is_noise

_UNRESOLVED = 3e-3  # of a field's integral, as the uncertainty that gets a warning


def found_unresolved(scope: WarningScope) -> bool:
    """Whether any data was found to be unresolved in that block."""
    return any(kind.startswith("unresolved") for kind in scope.raised)


def report_unresolved(integrals: Integrals, *sources: Field) -> np.ndarray:
    """(member) Where some field is not resolved. Each such field gets a warning. Collective.

    The ``sources`` feed the flow, and are unresolved if their whole integral stays uncertain. Any
    field is unresolved if a part of it may have been missed altogether.
    """
    region, rule = integrals.region, integrals.rule
    unresolved = np.zeros(len(region), bool)
    for field, accuracy in integrals.accuracies.items():
        found = _unsettled_inverse(region, field, accuracy)
        if field in sources:
            found = _uncertain_integral(region, field, rule, accuracy)
        unresolved |= found if region[found].count() else _lost_parts(integrals, field)
    return unresolved


def _warn(region: Region, field: Field, finding: str) -> None:
    cure = "Refine the mesh there, or let it follow the data's edges."
    cure += " Give a small source as one of the wells." * field.name.startswith("source")
    warn(region.mesh.comm, f"unresolved {field.name}", f"{finding} {cure}")


def _unsettled_inverse(region: Region, field: Field, accuracy: Accuracy) -> np.ndarray:
    if (members := region[accuracy.unsettled]).count():
        _warn(
            region,
            field,
            f"The mesh does not resolve {field.name}: it falls so low inside {members.describe()} "
            "that its inverse cannot be integrated.",
        )
    return accuracy.unsettled


def _uncertain_integral(region: Region, field: Field, rule: Rule, accuracy: Accuracy) -> np.ndarray:
    """The members most at fault, if the last two rules disagree on the whole integral."""
    comm, errors, nowhere = region.mesh.comm, accuracy.errors, np.zeros(len(region), bool)
    # A rank without members does not know whether the field is a scalar or a vector.
    changes = np.pad(accuracy.changes.sum(axis=0), (0, 3 - accuracy.changes.shape[1]))
    sums = np.array([errors @ errors, accuracy.sizes.sum(), *changes])
    squares, size, *signed = comm.allreduce(sums)
    uncertainty = max(float(np.linalg.norm(signed)), np.sqrt(squares))
    if uncertainty <= _UNRESOLVED * size:
        return nowhere
    largest = comm.allreduce(errors.max(initial=0), op=MPI.MAX)
    worst = region[errors > largest / 2]
    if is_noise(worst, field, composite_rules(rule)[0]):
        return nowhere
    share = 100 * uncertainty / max(size, uncertainty)
    _warn(
        region,
        field,
        f"The mesh does not resolve {field.name}: its integral is uncertain by about "
        f"{share:.1f} %, most in {worst.describe()}.",
    )
    return errors > largest / 10


def _lost_parts(integrals: Integrals, field: Field) -> np.ndarray:
    """The members in which a condition of a formula may hold between all samples."""
    region, lost = integrals.region, np.zeros(len(integrals.region), bool)
    for condition in field.conditions:
        if _is_seen(integrals, condition.holds):
            continue
        near = _may_hold(region, condition)
        if region[near].count():
            _warn(
                region,
                field,
                f"The mesh may not resolve {field.name}: one of its conditions holds at no "
                f"quadrature point, but may hold between them in {region[near].describe()}.",
            )
        lost |= near
    return lost


def _is_seen(integrals: Integrals, holds: Field) -> bool:
    """Whether a condition holds at some point of the rules that were used."""
    region, rule = integrals.region, integrals.rule
    samples = [
        (region, rule),
        *((region[integrals.rough], each) for each in composite_rules(rule)),
    ]
    if region.sides is not None:  # one formula often serves several parts of the boundary
        cells = Region.whole(region.mesh)
        samples.append((cells, gauss(cells.reference, 8)))
    for members, points in samples:
        if points is rule or members.count() * len(points.weights) <= MANY_POINTS:
            found = members.map(points, lambda _, values: values.any(axis=1), holds)
            if members[found].count():
                return True
    return False


def _may_hold(region: Region, condition: Condition) -> np.ndarray:
    """(member) Whether all of a condition's levels may be negative there."""
    rule, possible = with_probes(gauss(region.reference, 3)), np.ones(len(region), bool)
    for level in condition.levels:
        slack = level.degree not in (0, 1)  # only a linear one is least at a corner

        def work(_: QuadraturePoints, values: np.ndarray, slack: bool = slack) -> np.ndarray:
            return values.real.min(axis=1) < slack * np.ptp(values.real, axis=1)

        possible[possible] = region[possible].map(rule, work, level)
    return possible
