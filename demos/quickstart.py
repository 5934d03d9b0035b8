"""Solve Poisson's equation in mixed form on a Delaunay mesh, and recover the flux.

−Δu = f on the unit square,    u = exp(x + y) sin(2πx) sin(πy),    p = ∇u.
"""

import ufl
from matplotlib import cm, colors

import rtrecover
from cases import grids, pictures
from cases.exact import cell_count, norm


def main():
    msh = grids.distribute(*grids.regular(1))
    x, y = ufl.SpatialCoordinate(msh)
    u = ufl.exp(x + y) * ufl.sin(2 * ufl.pi * x) * ufl.sin(ufl.pi * y)
    exact = ufl.grad(u)

    pictures.say(f"Solving with the lowest Raviart–Thomas element on {cell_count(msh)} triangles")
    flux, _ = rtrecover.MixedProblem(msh, 1, source=-ufl.div(exact), dirichlet=u).solve()
    recovered = rtrecover.recover(flux)

    errors = {
        "raw error": norm(exact - flux),
        "recovered error": norm(exact - recovered),
        "estimate of the raw error": rtrecover.estimate(flux).total,
    }
    for name, error in errors.items():
        pictures.say(f"{name:>26}: {error:.4f}")

    figure, axes = pictures.panels(2, width=3.8, height=3.3)
    scale = cm.ScalarMappable(colors.Normalize(-18, 28), "viridis")
    fields = {"Raviart–Thomas flux": flux, "Recovered flux": recovered}
    for panel, (title, field) in zip(axes, fields.items(), strict=True):
        pictures.draw_field(panel, msh, field[0], title, scale)
    figure.colorbar(scale, ax=axes, label="x component", shrink=0.85)
    pictures.save(figure, "quickstart.png")
    pictures.write_for_paraview("quickstart.bp", recovered)
    return errors


if __name__ == "__main__":
    main()
