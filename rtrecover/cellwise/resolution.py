"""Find the cells in which the mesh does not resolve some data, and warn of them."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..bridge.validity.verdict import verdict_on
from ..parallel.errors import together
from ..parallel.warning import warn
from ..ranges import tensors
from .fields import Field
from .integration import Integrals
from .quadrature.noise import is_noise
from .quadrature.refinement import composite_rules

# The kinds of these warnings begin so, which is how `adapt` learns of them.
UNRESOLVED = "unresolved"
_UNCERTAIN = 3e-3  # From this share of a field's integral, its error is no small correction.


class Finding(NamedTuple):
    """The members of a region that do not resolve a field, and the reason in words."""

    members: np.ndarray
    message: str


def report_unresolved(integrals: Integrals, *sources: Field) -> np.ndarray:
    """(member) Where some field is not resolved. Each such field gets a warning. Collective.

    The ``sources`` feed the flow, and are unresolved if their whole integral stays uncertain, or if
    all of it may have been missed. A coefficient is unresolved where its inverse has a peak that no
    rule resolves.
    """
    msh = integrals.region.mesh
    unresolved = np.zeros(len(integrals.region), bool)
    for field in integrals.accuracies:
        check = _uncertain_integral if field in sources else _unsettled_inverse
        finding = check(integrals, field)
        if not finding and field in sources:
            finding = _unseen_part(integrals, field)
        if finding:
            cure = "Refine the mesh there, or let it follow the data's edges."
            if field.name.startswith("source"):
                cure += " Give a small source as one of the wells."
            warn(msh.comm, f"{UNRESOLVED} {field.name}", f"{finding.message} {cure}")
            unresolved |= finding.members
    return unresolved


def _unsettled_inverse(integrals: Integrals, field: Field) -> Finding | None:
    """The members where a coefficient's inverse has a peak that no rule resolves."""
    # In an invalid cell the peak is that of 1 / det J, of which the mesh's check has warned.
    is_valid = ~verdict_on(integrals.region.mesh).at_fault[integrals.region.cells]
    unsettled = integrals.accuracies[field].unsettled & is_valid
    if not integrals.region[unsettled].count():
        return None
    return Finding(
        unsettled,
        f"The mesh does not resolve {field.name}: it falls so low inside "
        f"{integrals.region[unsettled].describe()} that its inverse cannot be integrated.",
    )


def _unseen_part(integrals: Integrals, field: Field) -> Finding | None:
    """The members where a formula may switch on between its samples, if all of those are zero."""
    region = integrals.region
    size = region.mesh.comm.allreduce(integrals.accuracies[field].sizes.sum())
    if size or not field.switches or field.without_rule:
        return None
    ranger = field.ranger(region.sides is not None)
    missed = np.zeros(len(region), bool)
    with together(region.mesh.comm):
        for rows, pieces in region.pieces(2):
            missed[rows] = tensors.size(ranger(pieces)) > 0
    if not region[missed].count():
        return None
    return Finding(
        missed,
        f"The mesh does not resolve {field.name}: it is zero at every quadrature point, but may "
        f"switch on between them in {region[missed].describe()}.",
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
        f"The mesh does not resolve {field.name}: its integral is uncertain by about "
        f"{100 * uncertainty / max(size, uncertainty):.1f} %, most in {worst.describe()}.",
    )
