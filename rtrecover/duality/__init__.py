"""Solve any form with DOLFINx, and estimate a goal's error by dual-weighted residuals.

1. `newton.py` solves the `Equations` of a statement. `levels.py` finds the fields that they fix
   only up to a constant, and `inverse.py` solves with their Jacobian.
2. `enrichment.py` states the same problem one degree higher, and `limits.py` says where it cannot.
3. `estimates.py` solves the adjoint problem there, for the derivative that `goals.py` gives.
   In 3D, `two_grid.py` spares it a factorisation.
4. `localisation.py` shares the weighted residual out among the cells.
"""
