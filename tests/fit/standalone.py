"""Recover a linear field with the core alone, from tables written out by hand."""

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
from rtrecover.fit.sweep import Sweep  # noqa: E402

ENDS = np.array([[1, 2], [0, 2], [0, 1]])


def lowest_order():
    """One midpoint moment on each edge, and none inside."""
    slopes, empty = np.array([[-1.0, 1.0]]), np.empty
    shapes, one = np.full((1, 1, 2), 0.5), np.ones((1, 1, 1))
    facets = scheme.Moments((0,), shapes, slopes[None], slopes, one, one, 1.0, (1, 1, 1, 2))
    tables = empty((1, 1, 3)), empty((1, 2, 3)), empty((2, 3)), empty((1, 0, 1)), empty((0, 2, 0))
    cells = scheme.Moments((0, 1), *tables, 0.0, (1, 0, 1, 3))
    basis = scheme.Basis((0, 1), scheme.monomials(2, 1), 3, 6, 0.0, np.inf, 1)
    facet_nodes = np.stack([ENDS, ENDS[:, ::-1]], axis=1).astype(np.uint16)
    supports = np.arange(3, dtype=np.uint16)[:, None].copy()
    layout = scheme.Layout(facet_nodes, np.eye(3), np.eye(3), supports, 1)
    return scheme.Scheme(1, methods.bank_li(2, 1), layout, scheme.Tables(facets, cells, basis))


def field(x):
    return x @ [[1.0, 3.0], [-2.0, 0.5]] + [0.3, -1.0]


points = np.array([[0, 0], [1, 0], [0.5, 1], [-0.6, 0.8], [-1, -0.2], [-0.3, -1], [0.7, -0.8]])
corners = np.sort([[0, i, i % 6 + 1] for i in range(1, 7)])
edges, facets = np.unique(corners[:, ENDS].reshape(-1, 2), axis=0, return_inverse=True)
facets, tangents = facets.reshape(-1, 3), points[edges[:, 1]] - points[edges[:, 0]]
fluxes = (field(points[edges].mean(axis=1)) * tangents[:, ::-1] * [-1, 1]).sum(axis=1)

mesh = Cells(CellArrays(points, corners, corners, facets, np.zeros(6), facets, corners))
fitter = Fitter(mesh, lowest_order(), np.zeros(6, dtype=bool), fluxes[:, None])
Sweep(fitter).run(np.arange(7), borrow=False)
recovered = np.zeros((7, 2, 1))
for terms in fitter.results:
    terms.add_to(recovered)
print(abs(recovered[..., 0] - field(points)).max())
