"""Share spaces and their communicators among results.

Under MPI every new space and every new `Function` takes a communicator, of which there are about
2,000. Nothing here holds a space: it is shared for as long as some result does.
"""

import functools
import itertools
import weakref

import basix.ufl
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, DTypeLike

from ..parallel.disposal import require_communicators
from . import versions
from .slits import slit_space

_element = functools.cache(basix.ufl.element)  # At a high degree, Basix takes milliseconds.
_serials = itertools.count()
_spaces: weakref.WeakValueDictionary[tuple, fem.FunctionSpace] = weakref.WeakValueDictionary()


def shared_space(
    msh: Mesh,
    family: str,
    degree: int,
    *,
    vector: bool = False,
    rows: tuple[int, ...] = (),
    discontinuous: bool = False,
    slits: ArrayLike = (),
) -> fem.FunctionSpace:
    """A space with DOLFINx's default variant, made anew only if no result holds it. Collective.

    Args:
        msh: The mesh.
        family: The element's family, as DOLFINx names it.
        degree: Its degree.
        vector: Whether it has a copy for each axis.
        rows: With ``vector``, a value is an array of this shape of vectors.
        discontinuous: Whether no cells share degrees of freedom.
        slits: The local facets on which the space is two-sided; see `slit_space`.
    """
    shape = (*rows, msh.geometry.dim) if vector else None
    slit = msh.comm.allreduce(np.size(slits)) > 0
    # A space keeps its mesh alive, so no other mesh can take that id while the entry lasts.
    key = (id(msh), family, degree, shape, discontinuous, slit and np.asarray(slits).tobytes())
    space = _spaces.get(key)
    # One rank's garbage collector may have run before another's.
    serial = -1 if space is None else versions.kept_with(space)["serial"]
    if msh.comm.allreduce({serial}, op=set.union) != {serial} or space is None:
        require_communicators(msh.comm)
        element = _element(
            family,
            msh.basix_cell(),
            degree,
            shape=shape,
            discontinuous=discontinuous,
            dtype=msh.geometry.x.dtype,
        )
        space = fem.functionspace(msh, element)
        space = _spaces[key] = slit_space(space, slits) if slit else space
        # Different slits may look alike to one rank, so all must find the same space.
        versions.kept_with(space)["serial"] = msh.comm.bcast(next(_serials))
    return space


def new_vector(V: fem.FunctionSpace, dtype: DTypeLike) -> la.Vector:
    """A vector of zeros that shares its communicators with all others of V. Collective."""
    patterns = versions.kept_with(V).setdefault("zero vectors", {})
    dtype = np.dtype(dtype)
    if dtype not in patterns:
        patterns[dtype] = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=dtype)
    return versions.copy_vector(patterns[dtype])


def new_function(V: fem.FunctionSpace, dtype: DTypeLike, name: str | None = None) -> fem.Function:
    """A zero function that takes no communicator of its own. Collective."""
    return fem.Function(V, new_vector(V, dtype), name=name)
