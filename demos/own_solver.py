"""Recovery and defect correction, added to a plain DOLFINx mixed Poisson script.

(p, q) + (u, div q) = ⟨g, q·n⟩,    (div p, v) = −(f, v).
"""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheels need it first)

import basix.ufl
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import rtrecover
from cases import grids, pictures
from cases.exact import cell_count, norm, order, wave


def errors_on(msh, degree=2):
    # The script that you already have.
    parts = [
        basix.ufl.element("RT", "triangle", degree),
        basix.ufl.element("DG", "triangle", degree - 1),
    ]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    (p, u), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    g, n = wave(ufl.SpatialCoordinate(msh)), ufl.FacetNormal(msh)
    a = (ufl.inner(p, q) + ufl.inner(u, ufl.div(q)) + ufl.inner(ufl.div(p), v)) * ufl.dx
    L = ufl.inner(ufl.div(ufl.grad(g)), v) * ufl.dx + ufl.inner(g * n, q) * ufl.ds
    mumps = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    problem = petsc.LinearProblem(a, L, petsc_options_prefix="poisson_", petsc_options=mumps)
    w = problem.solve()

    # Recovery is one line.
    recovered = rtrecover.recover(w.sub(0))

    # A round of correction is one more load, solved with the factorisation at hand. If the flux
    # has essential boundary conditions, set their entries in the load to zero.
    corrected, gap = w.copy(), fem.Function(W)
    for _ in range(2):
        defect = rtrecover.flux_defect(corrected.sub(0))
        load = petsc.assemble_vector(fem.form(-ufl.inner(defect, q) * ufl.dx))
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        problem.solver.solve(load, gap.x.petsc_vec)
        gap.x.scatter_forward()
        corrected.x.array[:] = w.x.array + gap.x.array

    fluxes = {
        "raw": w.sub(0),
        "recovered": recovered,
        "corrected": rtrecover.recover(corrected.sub(0)),
    }
    return {name: norm(ufl.grad(g) - flux) for name, flux in fluxes.items()}


def main(levels=(1, 2, 3, 4)):
    cells, rows = [], []
    for level in levels:
        msh = grids.distribute(*grids.bisected(level))
        cells.append(cell_count(msh))
        rows.append(errors_on(msh))
        pictures.say(
            f"{cells[-1]:6} cells:", ", ".join(f"{k} {e:.3e}" for k, e in rows[-1].items())
        )
    curves = {name: [row[name] for row in rows] for name in rows[0]}
    orders = {name: order(cells[-2:], errors[-2:]) for name, errors in curves.items()}
    pictures.say("last orders:", ", ".join(f"{name} {value:.2f}" for name, value in orders.items()))
    figure, axes = pictures.panels(1, width=5)
    pictures.draw_curves(axes, cells, curves, "L² error under bisection, k = 2")
    pictures.save(figure, "own_solver.png")
    return orders


if __name__ == "__main__":
    main()
