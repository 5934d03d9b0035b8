"""The Lagrange space that the recovered flux is written into."""

import numpy as np
from dolfinx import fem

from .sharing import shared_space
from .spaces import same_mesh
from .topology import local_count


class Targets:
    """A space, and which of the fit's targets each of its nodes takes its value from.

    Attributes:
        space: Continuous, or discontinuous if the mesh is cut.
        count: The number of targets.
        sources: (node) The target of each node; None where they are the same.
    """

    def __init__(self, continuous: fem.FunctionSpace, cut_targets: np.ndarray | None) -> None:
        self.space = continuous
        self.sources = None
        self.count = local_count(continuous.dofmap.index_map)
        if cut_targets is not None:
            msh = continuous.mesh
            degree = continuous.ufl_element().degree
            rows = tuple(continuous.value_shape[:-1])
            self.space = shared_space(
                msh, "Lagrange", degree, vector=True, rows=rows, discontinuous=True
            )
            self.sources = np.empty(cut_targets.size, dtype=np.int32)
            self.sources[self.space.dofmap.list] = cut_targets
            self.count = int(cut_targets.max(initial=-1)) + 1

    def check(self, out: fem.Function, dtype: np.dtype) -> None:
        """Refuse a function that cannot take the result."""
        cure = "Create it with Function(recovery.space, dtype=flux.dtype)."
        if not isinstance(out, fem.Function):
            raise TypeError(f"out must be a Function, not {type(out).__name__}. {cure}")
        V = out.function_space
        if not same_mesh(V.mesh, self.space.mesh):
            raise ValueError(f"out is on another mesh. {cure}")
        if V.ufl_element() != self.space.ufl_element() or len(V.component()):
            raise ValueError(f"out is from another space. {cure}")
        if out.dtype != dtype:
            raise ValueError(f"out holds {out.dtype}, but the flux is {dtype}. {cure}")

    def write(self, values: np.ndarray, out: fem.Function) -> None:
        """Fill a function from values[target, axis, row, part]. Collective."""
        if self.sources is not None:
            values = values.take(self.sources, axis=0)
        array = out.x.array
        array.view(array.real.dtype)[:] = values.swapaxes(1, 2).ravel()
        out.x.scatter_forward()
