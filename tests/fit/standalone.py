"""Recover a linear field with fit/ alone, from tables written out by hand."""

import sys
import types
from pathlib import Path

import numpy as np

# The package's own __init__ would load DOLFINx.
sys.modules["rtrecover"] = types.ModuleType("rtrecover")
sys.modules["rtrecover"].__path__ = [str(Path(__file__).parents[2] / "rtrecover")]
sys.modules.update(dict.fromkeys(["dolfinx", "mpi4py", "basix", "ufl", "petsc4py"]))

from rtrecover.fit import methods, scheme  # noqa: E402
from rtrecover.fit.cells import Cells  # noqa: E402
from rtrecover.fit.fitter import Fitter  # noqa: E402
from rtrecover.fit.kernels.incidence import CellArrays  # noqa: E402
from rtrecover.fit.remedies import PatchSearch  # noqa: E402

ENDS = np.array([[1, 2], [0, 2], [0, 1]])


def lowest_order():
    """One midpoint moment on each edge."""
    shapes, slopes = np.full((1, 2), 0.5), np.array(2 * [[[-1.0, 1.0]]])
    one, sizes = np.ones((1, 1, 1)), [tuple(range(count)) for count in (1, 2, 2, 1, 1, 1, 1)]
    rows = scheme.RowTable(shapes, slopes, one, one, 1.0, False, True, *sizes)
    linear = (0, 1), scheme.monomials(2, 1), (0, 1, 2), (*range(6),)
    ansatz = scheme.Ansatz(*linear, 0.0, np.inf, 1, np.zeros(3))
    dofs = [2 * [[edge]] for edge in range(3)]
    tables = [[ends, ends[::-1]] for ends in ENDS], [[0, 1], [1, 1], [2, 1]], dofs
    edges = scheme.EntityLayout(scheme.FACETS, *(np.array(table, np.uint32) for table in tables))
    touching, supports = ~np.eye(3, dtype=bool), np.array([[0], [1], [2]], np.uint16)
    cell = scheme.CellLayout(touching, touching, np.eye(3), np.eye(3), supports)
    return scheme.Scheme(1, methods.bank_li("triangle", 1), ansatz, cell, (edges,), (rows,), True)


def field(x):
    return x @ [[1.0, 3.0], [-2.0, 0.5]] + [0.3, -1.0]


points = np.array([[0, 0], [1, 0], [0.5, 1], [-0.6, 0.8], [-1, -0.2], [-0.3, -1], [0.7, -0.8]])
corners = np.sort([[0, i, i % 6 + 1] for i in range(1, 7)])
edges, facets = np.unique(corners[:, ENDS].reshape(-1, 2), axis=0, return_inverse=True)
facets, tangents = facets.reshape(-1, 3), points[edges[:, 1]] - points[edges[:, 0]]
fluxes = (field(points[edges].mean(axis=1)) * tangents[:, ::-1] * [-1, 1]).sum(axis=1)

arrays = CellArrays(points, corners, corners, facets, facets[:, :0], np.zeros(6), facets, corners)
mesh = Cells(arrays, 2)
recovered, frontier = np.zeros((7, 2, 1)), np.zeros(6, dtype=bool)
fitter = Fitter(
    mesh, lowest_order(), frontier, lambda each: each.add_to(recovered), fluxes[:, None]
)
PatchSearch(fitter).run(np.arange(7), borrow=False)
print(abs(recovered[..., 0] - field(points)).max())
