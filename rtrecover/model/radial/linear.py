"""Expand what is linear in the rates once for each well. New rates then cost a sparse product."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...algebra.joins import matches
from ...cellwise.regions import Region
from .expansions import Expansion, Integrand, expand
from .parts import RadialParts


class _Kept(NamedTuple):
    """The expansions of one function for unit rates, on the cells or sides asked for so far.

    Attributes:
        keys: (pair) A number for the cell or side, in rising order.
        wells: (pair) The well.
        arrays: Those of an `Expansion`, pair by pair.
    """

    keys: np.ndarray
    wells: np.ndarray
    arrays: tuple[np.ndarray, ...]


def expand_linear(region: Region, values: Callable, parts: RadialParts) -> Expansion:
    """Expand a function of the radial part up to the potentials' degree. Collective.

    Args:
        region: The cells or sides.
        values: As in `Integrand`, without fields, and linear in the sample. What it gives is kept
            under its name, so it must not be made anew for each call.
        parts: The radial part.
    """
    name = values, region.dim
    kept: _Kept | None = parts.kept.get(name)
    keys, firsts = np.unique(_keys(region), return_index=True)
    is_new = parts.covered[region.cells[firsts]] & ~np.isin(keys, kept.keys if kept else [])
    new = region[firsts[is_new]]
    if kept is None or new.count():
        integrand = Integrand(new, values).well_by_well(parts)
        spaces = parts.wells.spaces
        # An error here weighs only with a cell's area. Below k = 3 it hides behind the gap with
        # fewer points in the cones, which in a volume have none to spare.
        extra = min(spaces.degree - 3, 0) if region.dim == spaces.cells.dim == 2 else 0
        found = expand(integrand, spaces.potentials.degree, parts, extra_points=extra)
        columns: list = [_keys(integrand.region), integrand.alone, *found[1:]]
        if kept:
            earlier = kept.keys, kept.wells, *kept.arrays
            columns = list(map(np.concatenate, zip(earlier, columns, strict=True)))
        order = np.argsort(columns[0], kind="stable")
        keys, wells, *arrays = (each[order] for each in columns)
        kept = parts.kept[name] = _Kept(keys, wells, tuple(arrays))
    members, pairs = matches(_keys(region), kept.keys)
    return Expansion.of_sums(
        region, kept.arrays, members, pairs, parts.wells.rates[kept.wells[pairs]]
    )


def _keys(region: Region) -> np.ndarray:
    """(member) A number for each cell or side."""
    sides = 0 if region.sides is None else region.sides
    return region.cells.astype(np.int64) * len(region.geometry.reference.sides) + sides
