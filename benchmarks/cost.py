"""What accuracy costs: error against time for us and the peers, and the price of corrections."""

import numpy as np

import rtrecover
from cases import exact, grids, pictures

from .peers import NGSolveSet, Projection
from .timing import best_times, grid, header, row


def ngsolve_error(peer, degree):
    """Solve the paper's Problem 1 in NGSolve, and measure its own continuous flux."""
    import ngsolve as ng

    u = ng.exp(ng.x + ng.y) * ng.sin(2 * np.pi * ng.x) * ng.sin(np.pi * ng.y)
    p = ng.CF((u.Diff(ng.x), u.Diff(ng.y)))
    W = peer.given.space * ng.L2(peer.mesh, order=degree - 1)
    (sigma, w), (tau, v) = W.TnT()
    # The tiny reaction lets NGSolve's own Cholesky solver do without pivoting.
    a = ng.BilinearForm((sigma * tau + w * ng.div(tau) + ng.div(sigma) * v - 1e-6 * w * v) * ng.dx)
    source = p[0].Diff(ng.x) + p[1].Diff(ng.y) - 1e-6 * u
    load = ng.LinearForm(source * v * ng.dx(bonus_intorder=4)).Assemble()
    solution, inverse = ng.GridFunction(W), a.Assemble().mat.Inverse(inverse="sparsecholesky")
    for _ in range(3):
        solution.vec.data += inverse * (load.vec - a.mat * solution.vec)
    peer.given.vec.data = solution.components[0].vec
    peer()
    return np.sqrt(ng.Integrate((peer.result - p) ** 2, peer.mesh, order=2 * degree + 6))


def errors_and_times(msh, degree):
    problem, p, _ = exact.manufacture(msh, degree)
    flux, _ = problem.solve()
    tasks = {
        "DOLFINx projection": Projection(flux).from_scratch,
        "NGSolve Set": NGSolveSet(msh, degree),
        "bank-li": lambda: rtrecover.recover(flux, "bank-li"),
        "enriched": lambda: rtrecover.recover(flux),
    }
    errors = {
        name: ngsolve_error(task, degree)
        if isinstance(task, NGSolveSet)
        else exact.norm(p - task())
        for name, task in tasks.items()
    }
    return {name: (time, errors[name]) for name, time in best_times(tasks, 3).items()}


def error_against_time():
    figure, axes = pictures.panels(3, width=3.8)
    meshes = [grids.distribute(*grids.regular(level)) for level in range(2, 6)]
    for degree, panel in zip((1, 2, 3), axes, strict=True):
        points = [errors_and_times(msh, degree) for msh in meshes]
        for name in points[0]:
            panel.loglog(
                *np.transpose([each[name] for each in points]), marker="o", markersize=3, label=name
            )
        panel.set(xlabel="seconds", ylabel="L² error", title=f"k = {degree}")
        panel.grid(alpha=0.3)
    pictures.legend_below(axes[1])
    pictures.save(figure, "error_against_time.png")


def price_of_corrections(msh, degree, variable):
    problem, _, _ = exact.manufacture(msh, degree, variable=variable)
    problem.recover(1)  # compiles the forms
    tasks = {
        "solve": problem.solve,
        "plain": problem.recover,
        "corrected": lambda: problem.recover(2),
    }
    solve, plain, corrected = best_times(tasks, 3 if degree == 1 else 2).values()
    added = corrected - plain
    row(
        "variable" if variable else "Poisson",
        degree,
        f"{solve:.2f}",
        f"{added:.2f}",
        f"{100 * added / solve:.0f} %",
    )


if __name__ == "__main__":
    header("Equation", "k", "Solve, s", "Two rounds, s", "Share")
    msh = grid("unstructured", 224)
    for variable in (False, True):
        for degree in (1, 2, 3):
            price_of_corrections(msh, degree, variable)
    error_against_time()
