"""Find the cells in which the mesh does not resolve some data, and warn of them."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..bridge.validity.verdict import verdict_on
from ..parallel.warning import warn
from .fields import Field
from .integration import Integrals
from .points import QuadraturePoints
from .regions import Region
from .rules.noise import is_noise
from .rules.refinement import composite_rules

# The kinds of these warnings begin so, which is how `adapt` learns of them.
UNRESOLVED = "unresolved"
_UNCERTAIN = 3e-3  # From this share of a field's integral, its error is no small correction.


class Finding(NamedTuple):
    """The members of a region that do not resolve a field, and the reason in words."""

    members: np.ndarray
    message: str


def report_unresolved(integrals: Integrals, *sources: Field) -> np.ndarray:
    """(member) Where some field is not resolved. Each such field gets a warning. Collective.

    The ``sources`` feed the flow, and are unresolved if their whole integral stays uncertain. A
    coefficient is unresolved where its inverse has a peak that no rule resolves. Any formula is
    unresolved where a part of it may have been missed altogether.
    """
    unresolved = np.zeros(len(integrals.region), bool)
    for field in integrals.accuracies:
        check = _uncertain_integral if field in sources else _unsettled_inverse
        if finding := check(integrals, field) or _unseen_part(integrals, field):
            message = finding.message
            if not field.without_ranges:
                message += " That concerns the solve: a result that is proved allows for it."
            warn_of_unresolved(integrals.region, field, message)
            unresolved |= finding.members
    return unresolved


def warn_of_unresolved(region: Region, field: Field, finding: str) -> None:
    """Warn that the mesh does not resolve a field, with a finding and the cure. Collective."""
    cure = "Refine the mesh there, or let it follow the data's edges."
    if field.name.startswith("source"):
        cure += " Give a small source as one of the wells."
    message = f"The mesh does not resolve {field.name}: {finding} {cure}"
    warn(region.mesh.comm, f"{UNRESOLVED} {field.name}", message)


def _unsettled_inverse(integrals: Integrals, field: Field) -> Finding | None:
    """The members where a coefficient's inverse has a peak that no rule resolves."""
    # In an invalid cell the peak is that of 1 / det J, of which the mesh's check has warned.
    is_valid = ~verdict_on(integrals.region.mesh).at_fault[integrals.region.cells]
    unsettled = integrals.accuracies[field].unsettled & is_valid
    if not integrals.region[unsettled].count():
        return None
    return Finding(
        unsettled,
        f"it falls so low inside {integrals.region[unsettled].describe()} that its inverse cannot "
        "be integrated.",
    )


def _unseen_part(integrals: Integrals, field: Field) -> Finding | None:
    """The members where a formula's samples are flat, but it may switch to a size that none has."""
    region = integrals.region
    comm = region.mesh.comm
    switching = integrals.switches.get(field)
    if not switching or not region[switching.members].count():
        return None

    def limits(_: QuadraturePoints, values: np.ndarray) -> tuple:
        sizes = np.sqrt(np.sum(abs(values) ** 2, axis=tuple(range(2, values.ndim))))
        return sizes.min(axis=1), sizes.max(axis=1)

    chosen, low, high = switching
    least, largest = low.copy(), high.copy()
    least[chosen], largest[chosen] = integrals.sampling[chosen].map([None], limits, field)
    lowest = comm.allreduce(least.min(initial=np.inf), op=MPI.MIN)
    highest = comm.allreduce(largest.max(initial=0), op=MPI.MAX)
    is_new = (low < (1 - _UNCERTAIN) * lowest) | (high > (1 + _UNCERTAIN) * highest)
    # A range without a limit, as of a complex root, tells nothing about the sizes.
    missed = is_new & (least == largest) & np.isfinite(high)
    if not region[missed].count():
        return None
    return Finding(
        missed,
        f"it is constant at the quadrature points of {region[missed].describe()}, but may switch "
        "between them.",
    )


def _uncertain_integral(integrals: Integrals, field: Field) -> Finding | None:
    """The members most at fault, if the last two rules disagree on a field's whole integral."""
    comm = integrals.region.mesh.comm
    accuracy = integrals.accuracies[field]
    errors = accuracy.errors
    # A rank without members does not know whether the field is a scalar or a vector.
    changes = np.pad(accuracy.changes.sum(axis=0), (0, 3 - accuracy.changes.shape[1]))
    sums = np.array([errors @ errors, accuracy.sizes.sum(), *changes])
    squares, size, *signed = comm.allreduce(sums)
    # The members' errors may share a sign, or add up like independent ones.
    uncertainty = max(float(np.linalg.norm(signed)), np.sqrt(squares))
    if uncertainty <= _UNCERTAIN * size:
        return None
    largest = comm.allreduce(errors.max(initial=0), op=MPI.MAX)
    # The message names the few worst members. More are returned, to be refined.
    worst = integrals.region[errors > largest / 2]
    if is_noise(worst, field, composite_rules(integrals.rule)[0]):
        return None
    return Finding(
        errors > largest / 10,
        f"its integral is uncertain by about {100 * uncertainty / max(size, uncertainty):.1f} %, "
        f"most in {worst.describe()}.",
    )
