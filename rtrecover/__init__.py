"""Guaranteed error bounds for FEniCSx, and the superconvergent recovery of Bank and Li.

The names in ``__all__`` are the public API. The subpackages are internal.

The examples of all calls share the names below. They state −Δu = π² sin πx on the unit square, with
u = 0 on the left and the right, and no flow through the other sides. The solution is u = sin πx.

>>> from mpi4py import MPI
>>> import numpy as np
>>> import ufl
>>> from dolfinx import fem, mesh
>>> import rtrecover
>>> msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
>>> ends = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
>>> is_right = mesh.compute_midpoints(msh, 1, ends)[:, 0] > 0.5
>>> walls = mesh.meshtags(msh, 1, ends, (1 + is_right).astype(np.int32))
>>> f = np.pi**2 * ufl.sin(np.pi * ufl.SpatialCoordinate(msh)[0])

This is the problem in plain DOLFINx:

>>> V = fem.functionspace(msh, ("Lagrange", 1))
>>> u = fem.Function(V)
>>> v = ufl.TestFunction(V)
>>> a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * ufl.dx
>>> L = f * v * ufl.dx
>>> bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, ends), V)]

And this is the same in mixed form, with its solution:

>>> problem = rtrecover.MixedProblem(
...     msh, 1, source=f, dirichlet={1: 0.0, 2: 0.0}, neumann=0.0, facet_tags=walls
... )
>>> flux, scalar = problem.solve()
"""

from . import requirements  # noqa: F401  (first, to explain a missing DOLFINx)
from .adaptivity.callbacks import adapt
from .adaptivity.curving import curve
from .adaptivity.estimator import estimate
from .adaptivity.marking import mark_dorfler
from .adaptivity.refinement import refine
from .analysis.condition import fit_alpha_beta
from .analysis.interpolant import canonical_interpolant
from .analysis.structure import mesh_structure
from .output.paraview import write
from .output.plotting import plot
from .output.probing import probe
from .postprocessing.conservative import recover_conservative
from .postprocessing.correction import flux_defect
from .postprocessing.scalar import recover_scalar
from .problem import MixedProblem
from .recovery.gradient import recover_gradient
from .recovery.operator import Recovery, recover
from .tracing.paths import trace
from .variational.solving import solve

__version__ = "0.4.0"

__all__ = [
    "MixedProblem",
    "Recovery",
    "adapt",
    "canonical_interpolant",
    "curve",
    "estimate",
    "fit_alpha_beta",
    "flux_defect",
    "mark_dorfler",
    "mesh_structure",
    "plot",
    "probe",
    "recover",
    "recover_conservative",
    "recover_gradient",
    "recover_scalar",
    "refine",
    "solve",
    "trace",
    "write",
]
