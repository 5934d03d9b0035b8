"""Copy the curves and surfaces of a gmsh model, and give them to all ranks."""

import sys
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..parallel.errors import together
from .charts import Chart

_KINDS = {1: "curve", 2: "surface"}
_PADDING = 0.05  # gmsh's own kernel finds a bounding box by sampling, and may miss so much of it.


class Entity(NamedTuple):
    """One curve or surface of a model.

    Attributes:
        chart: Its copy.
        box: (end, axis) The least and the greatest coordinates that its points can have.
        middles: (facet, axis) The means of the corners of gmsh's own facets on it, if it is meshed.
        bounded: The places of the surfaces that a curve bounds, in the list of a model's sides.
    """

    chart: Chart
    box: np.ndarray
    middles: np.ndarray
    bounded: list[int]


class CadModel(NamedTuple):
    """A model's geometry.

    Attributes:
        sides: The entities on which a mesh's facets can lie.
        curves: In space, the curves that bound those.
    """

    sides: list[Entity]
    curves: list[Entity]


def is_gmsh_model(thing: object) -> bool:
    """Whether this is ``gmsh.model``, or an instance of it. gmsh is never imported here."""
    model = getattr(sys.modules.get("gmsh"), "model", None)
    return model is not None and (thing is model or isinstance(thing, model))


def copy_model(comm: MPI.Comm, model: Any, dim: int) -> CadModel:
    """The present gmsh model of rank 0, for a mesh of some dimension. Collective."""
    copied = None
    with together(comm):
        if comm.rank == 0:
            copied = _copy(model, dim)
    return comm.bcast(copied)


def _copy(model: Any, dim: int) -> CadModel:
    if not sys.modules["gmsh"].isInitialized():
        raise ValueError(
            "The gmsh model was finalised, or never initialised on rank 0. Call curve before "
            "gmsh.finalize(). The mesh that it returns no longer needs gmsh."
        )
    tags = [tag for _, tag in model.getEntities(dim - 1)]
    if not tags:
        raise ValueError(
            f"The gmsh model has no {_KINDS[dim - 1]}s on rank 0. Call curve after synchronize(), "
            "and before gmsh.clear(). If there are several models, choose one with setCurrent."
        )
    sides = [_entity(model, dim - 1, tag, dim, []) for tag in tags]
    curves = []
    for _, tag in model.getEntities(1) if dim == 3 else []:
        bounded = sorted({tags.index(each) for each in model.getAdjacencies(1, tag)[0]})
        if len(bounded) > 1:  # The others are seams and poles, where a surface meets only itself.
            curves.append(_entity(model, 1, tag, dim, bounded))
    return CadModel(sides, curves)


def _entity(model: Any, dim: int, tag: int, axes: int, bounded: list[int]) -> Entity:
    """Copy one entity of some dimension, with so many of its coordinates."""
    kind = model.getType(dim, tag)
    if kind.startswith(("Discrete", "Partition")):
        raise ValueError(
            f"The gmsh model has no geometry for its {_KINDS[dim]} {tag}, only a mesh, as after "
            "reading a .msh file. Build the model again, open its .geo, .brep or STEP file, or "
            "pass closest-point functions."
        )
    box = np.reshape(model.getBoundingBox(dim, tag), (2, 3))[:, :axes]
    size = float(np.linalg.norm(box[1] - box[0]))
    low, high = map(np.array, model.getParametrizationBounds(dim, tag))

    def evaluate(parameters: np.ndarray) -> np.ndarray:
        return np.reshape(model.getValue(dim, tag, parameters.ravel()), (-1, 3))[:, :axes]

    if kind == "Plane":  # gmsh's own kernel knows no bounds of a plane's parameters.
        [point] = evaluate(low)
        normal = np.array(model.getNormal(tag, low))
        middle = box.mean(axis=0)
        middle += normal * (normal @ (point - middle))
        tangents = np.linalg.svd(normal[None])[2][1:]
        chart = Chart(lambda uv: middle + uv @ tangents, np.full(2, -size), np.full(2, size))
    else:
        chart = Chart(evaluate, low, high)

    kinds = model.mesh.getElementTypes(dim, tag)
    by_kind = [model.mesh.getBarycenters(each, tag, False, True) for each in kinds]
    middles = np.concatenate([[], *by_kind]).reshape(-1, 3)[:, :axes]
    return Entity(chart, box + _PADDING * size * np.array([[-1], [1]]), middles, bounded)
