"""Guaranteed error bounds for FEniCSx, and the superconvergent recovery of Bank and Li.

The names in ``__all__`` are the public API. The subpackages are internal.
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

__version__ = "0.1.0"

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
