"""Problem 3 of Bank and Li: adaptive RT_1 on the square (−1, 1)² less a wedge of angle ω = π/24.

−Δu = 1,    u = r^γ sin(γθ) − r²/4,    γ = π / (2π − ω).
"""

import numpy as np
import ufl
from dolfinx import fem

import rtrecover
from cases import grids, pictures
from cases.exact import order

OMEGA = np.pi / 24


def slit_square():
    rim = [
        (1, 0),
        (1, 1),
        (0, 1),
        (-1, 1),
        (-1, 0),
        (-1, -1),
        (0, -1),
        (1, -1),
        (1, -np.tan(OMEGA)),
    ]
    fan = np.array([(0, 0), *rim]), np.array([(0, i, i + 1) for i in range(1, 9)])
    return grids.distribute(*grids.quartered(*fan))


def exact_scalar(msh):
    x, y = ufl.SpatialCoordinate(msh)
    gamma, c, s = np.pi / (2 * np.pi - OMEGA), np.cos(OMEGA / 2), np.sin(OMEGA / 2)
    theta = ufl.atan2(-s * x - c * y, s * y - c * x) + np.pi - OMEGA / 2  # cut inside the wedge
    return (x**2 + y**2) ** (gamma / 2) * ufl.sin(gamma * theta) - (x**2 + y**2) / 4


def singular_norm(error, n=8):
    """The L² norm, by a rule that is graded towards all three corners of each cell."""
    nodes, weights = np.polynomial.legendre.leggauss(n)
    t, s = (each.reshape(-1, 1) for each in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
    corners = np.array([[0, 0], [1, 0], [0, 1]])
    # Six triangles, each collapsed onto its corner with r = t², which makes r^(2γ−2) dA smooth.
    points = [
        a + t**2 * ((1 - s) * (b - a) / 2 + s * (1 / 3 - a))
        for a in corners
        for b in corners
        if (a != b).any()
    ]
    rule = {
        "quadrature_rule": "custom",
        "quadrature_points": np.vstack(points),
        "quadrature_weights": np.tile(np.outer(weights, weights).ravel() * t.ravel() ** 3 / 12, 6),
    }
    form = fem.form(ufl.inner(error, error) * ufl.dx(metadata=rule))
    return np.sqrt(form.mesh.comm.allreduce(fem.assemble_scalar(form)))


def solve(msh):
    return rtrecover.MixedProblem(msh, 2, source=1.0, dirichlet=exact_scalar(msh)).solve()


def run(method, max_cells):
    """Adapt; return the last mesh, and each step's cells, unknowns, errors and effectivity."""
    rows = []
    for step in rtrecover.adapt(
        solve, slit_square(), method=method, max_cells=max_cells, max_steps=99
    ):
        p = ufl.grad(exact_scalar(step.mesh))
        raw, recovered = (singular_norm(p - each) for each in (step.flux, step.estimate.recovered))
        unknowns = sum(part.function_space.dofmap.index_map.size_global for part in step.solution)
        rows.append((step.num_cells, unknowns, raw, recovered, step.estimate.total / raw))
        pictures.say(
            f"{method}: {step.num_cells:6} cells, error {raw:.3e}, recovered {recovered:.3e}, "
            f"effectivity {rows[-1][-1]:.3f}"
        )
    return step.mesh, np.transpose(rows)


def main(max_cells=20_000):
    figure, (left, middle, right) = pictures.panels(3)
    summary = {}
    for method in ("bank-li", "enriched"):
        msh, (cells, unknowns, raw, recovered, effectivity) = run(method, max_cells)
        summary[method] = {
            "order": order(unknowns, raw),
            "order from 1,000 cells": order(unknowns[cells > 1000], raw[cells > 1000]),
            "recovered order": order(unknowns, recovered),
            "effectivity at 5,000 cells": np.interp(5000, cells, effectivity),
        }
        curves = {f"raw ({method} mesh)": raw, method: recovered}
        pictures.draw_curves(middle, cells, curves, "L² error of the flux")
        right.semilogx(cells, effectivity, marker="o", markersize=3, label=method)
    for method, figures in summary.items():
        pictures.say(f"{method}:", ", ".join(f"{name} {x:.3f}" for name, x in figures.items()))
    rtrecover.plot(msh, left, title=f"{int(cells[-1])} cells")
    right.axhline(1, color="grey", linewidth=0.5)
    right.set(xlabel="cells", title="Estimate / error")
    pictures.legend_below(right)
    pictures.save(figure, "corner.png")
    return summary


if __name__ == "__main__":
    main()
