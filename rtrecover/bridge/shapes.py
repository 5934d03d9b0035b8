"""What a mesh knows of the true shape that it stands for."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from ..parallel.warning import warn
from . import versions
from .nodes import kept_until_moved


class Deviation(NamedTuple):
    """Bounds of the displacement d for which x + d(x) maps the mesh onto the true shape.

    The displacement is continuous. It takes each curved side onto its shape, keeps every other
    side of the boundary or of an interface on its own surface, and vanishes in the cells that touch
    no curved shape.

    Attributes:
        distance: (owned cell) The largest length of d.
        strain: (owned cell) The largest spectral norm of ∇d.
    """

    distance: np.ndarray
    strain: np.ndarray


class _Known(NamedTuple):
    """A mesh's true shape, the way to measure it, and a token that lasts until its nodes move."""

    outline: Any
    measure: Callable[[Mesh], Deviation]
    token: object


def remember_shape(msh: Mesh, outline: Any, measure: Callable[[Mesh], Deviation]) -> None:
    """Let a mesh know its true shape, for as long as its nodes stay. Collective.

    Args:
        msh: The mesh.
        outline: What `outline_of` is to return.
        measure: Gives the mesh's deviation when that is first asked for. It must not hold the mesh.
    """
    versions.kept_with(msh)["shape"] = _Known(outline, measure, kept_until_moved(msh, _new_token))


def outline_of(msh: Mesh) -> Any:
    """The true shape that a mesh was given; None if it knows none. Collective."""
    known = _known(msh)
    return known and known.outline


def deviation_of(msh: Mesh) -> Deviation | None:
    """How far a mesh is from its true shape; None if it knows no shape. Collective."""
    known = _known(msh)
    return kept_until_moved(msh, known.measure) if known else None


def _new_token(_: Mesh) -> object:
    return object()


def _known(msh: Mesh) -> _Known | None:
    """What a mesh knows. If its nodes have moved, it forgets that with a warning. Collective."""
    kept = versions.kept_with(msh)
    if "shape" in kept and kept["shape"].token is not kept_until_moved(msh, _new_token):
        del kept["shape"]
        warn(
            msh.comm,
            "moved off its shapes",
            "The mesh's nodes have moved since curve, so it no longer knows its true shape. Bounds "
            "and refinement are now for the mesh as it lies. Move the nodes first, and then call "
            "curve with the shapes at their new place.",
        )
    return kept.get("shape")
