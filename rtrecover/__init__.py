"""Superconvergent recovery of Raviart–Thomas fluxes for FEniCSx, after Bank and Li.

The names in ``__all__`` are the public API. The subpackages are internal.
"""

from . import requirements  # noqa: F401  (first, to explain a missing DOLFINx)

__version__ = "0.1.0"

__all__ = []
