"""Wells as the user gives them: a rate in a disc, in a ball, or in the cylinder of a screen."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..cellwise.fields import Uniform
from ..parallel.errors import refuse_if_unlike
from .data import Reader


class Well(NamedTuple):
    """A well as the user gave it. A screen has ends[end, axis], and its centre between them."""

    centre: np.ndarray
    rate: Uniform
    radius: float
    name: str
    ends: np.ndarray | None = None

    @property
    def reach(self) -> float:
        """The radius of the least ball about the centre that holds the well."""
        half = 0 if self.ends is None else np.linalg.norm(self.ends[0] - self.centre)
        return float(np.hypot(self.radius, half))

    @property
    def place(self) -> str:
        """The well's name and where it lies, for a message."""
        points = [self.centre] if self.ends is None else self.ends
        places = " to ".join(f"({', '.join(f'{x:g}' for x in each)})" for each in points)
        return f"{self.name} {'at' if self.ends is None else 'from'} {places}"


def read_wells(wells: Iterable | None, dim: int, read: Reader) -> list[Well]:
    """Check the triples (centre, rate, radius), or ((top, bottom), rate, radius). Collective."""
    if not isinstance(wells, Iterable | None):
        raise TypeError(f"wells is {wells!r}. Pass a list of triples (centre, rate, radius).")
    wells = [] if wells is None else list(wells)
    refuse_if_unlike(read.comm, wells, "wells")  # An iterator shows its items only now.
    result = []
    for index, well in enumerate(wells):
        name = f"wells[{index}]"
        is_screen = _is_screen(well, name)
        rate = read.number(well[1], f"{name}'s rate")
        checked = _checked_screen if is_screen else checked_well
        result.append(checked(name, well[0], rate, well[2], dim))
    return result


def _is_screen(well: Any, name: str) -> bool:
    """Whether an entry of ``wells`` has two ends. One that is no triple is refused."""
    is_triple = isinstance(well, list | tuple) and len(well) == 3
    if not (is_triple and np.array(well[0], object).ndim):
        raise TypeError(
            f"{name} is {well!r}. Pass a list of triples (centre, rate, radius), or for a screen "
            "((top, bottom), rate, radius)."
        )
    return any(np.ndim(each) for each in well[0])


def _checked_screen(name: str, given: Any, rate: Uniform, radius: Any, dim: int) -> Well:
    """A screen with the given ends, if those and the radius are sound."""
    if dim != 3:
        raise ValueError(
            f"{name} has two ends, but screens are for 3D meshes. In 2D, give a well its centre."
        )
    if [np.shape(each) for each in given] != [(3,), (3,)] or not np.isfinite(given).all():
        raise ValueError(f"{name} has the ends {given!r}. Give two points of 3 finite coordinates.")
    ends = np.array(given, float)
    return checked_well(name, ends.mean(axis=0), rate, radius, dim)._replace(ends=ends)


def checked_well(name: str, given: Any, rate: Uniform, radius: Any, dim: int) -> Well:
    """A disc or ball, after a check of its centre and radius.

    Args:
        name: What errors call it.
        given: The centre, as the user gave it.
        rate: The well's rate.
        radius: The radius, as the user gave it.
        dim: The mesh's dimension.
    """
    centre = checked_centre(name, given, dim)
    if not (isinstance(radius, Real) and 0 < float(radius) < np.inf):
        raise ValueError(f"{name} has the radius {radius!r}. Give a positive number.")
    return Well(centre, rate, float(radius), name)


def checked_centre(name: str, given: Any, dim: int) -> np.ndarray:
    """(axis) The centre that the user has given to something of this name, if it is sound."""
    try:
        centre = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        centre = np.empty(0)
    if centre.shape not in ((dim,), (3,)) or centre[dim:].any() or not np.isfinite(centre).all():
        raise ValueError(f"{name} has the centre {given!r}. Give {dim} finite coordinates.")
    return centre[:dim]
