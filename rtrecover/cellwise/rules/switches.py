"""Find by its ranges where a formula switches, so that no blind search need look for that."""

from typing import NamedTuple

import numpy as np

from ...parallel.errors import together
from ...ranges import tensors
from ..fields import Field
from ..regions import Region


class Switches(NamedTuple):
    """Where a formula may have a jump or a kink.

    Attributes:
        members: (member) Whether it may have one there.
        low: (member) Its magnitude is nowhere less.
        high: (member) Its magnitude is nowhere greater.
    """

    members: np.ndarray
    low: np.ndarray
    high: np.ndarray


def find_switches(region: Region, field: Field) -> Switches:
    """The `Switches` of a field that has ranges. Collective."""
    ranger = field.ranger(region.sides is not None)
    members = np.zeros(len(region), bool)
    low, high = np.zeros((2, len(region)))
    with together(region.mesh.comm):
        for rows, pieces in region.pieces(2):
            found = ranger(pieces)
            members[rows] = ~tensors.is_smooth(found)
            low[rows], high[rows] = tensors.least_size(found), tensors.size(found)
    return Switches(members, low, high)
