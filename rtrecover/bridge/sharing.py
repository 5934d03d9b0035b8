"""Share spaces and their communicators among results.

Under MPI every new space and every new `Function` takes a communicator, of which there are about
2,000. Nothing here holds a space: it is shared for as long as some result does.
"""

import weakref

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import DTypeLike

_spaces: weakref.WeakValueDictionary[tuple, fem.FunctionSpace] = weakref.WeakValueDictionary()


def shared_space(
    msh: Mesh, family: str, degree: int, *, vector: bool = False, discontinuous: bool = False
) -> fem.FunctionSpace:
    """The space of this element with DOLFINx's default variant. Collective."""
    key = (id(msh), family, degree, vector, discontinuous)  # a living space keeps its mesh's id
    space = _spaces.get(key)
    # One rank's garbage collector may have run before another's.
    if msh.comm.allreduce(space is None, op=MPI.LOR):
        element = basix.ufl.element(
            family,
            msh.basix_cell(),
            degree,
            shape=(msh.geometry.dim,) if vector else None,
            discontinuous=discontinuous,
            dtype=msh.geometry.x.dtype,
        )
        space = _spaces[key] = fem.functionspace(msh, element)
    return space


def new_vector(V: fem.FunctionSpace, dtype: DTypeLike) -> la.Vector:
    """A vector of zeros that shares its communicators with all others of V. Collective."""
    patterns = vars(V).setdefault("_rtrecover_vectors", {})
    dtype = np.dtype(dtype)
    if dtype not in patterns:
        patterns[dtype] = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=dtype)
    pattern = patterns[dtype]._cpp_object
    return la.Vector(type(pattern)(pattern))


def new_function(V: fem.FunctionSpace, dtype: DTypeLike, name: str | None = None) -> fem.Function:
    """A zero function that takes no communicator of its own. Collective."""
    return fem.Function(V, new_vector(V, dtype), name=name)
