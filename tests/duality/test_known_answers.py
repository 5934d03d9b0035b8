"""Published problems, each written as a plain DOLFINx script."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.optimize import brentq
from ufl import div, dot, grad, inner

import rtrecover
from equations import IS_COMPLEX, constant, held, square
from meshes import WORLD, import_gmsh, tag_sides


def test_cooks_membrane():
    msh = square(4)
    V = fem.functionspace(msh, ("Lagrange", 3, (2,)))
    clamped = held(V, [1], fem.Function(V))
    ds = ufl.Measure("ds", msh, subdomain_data=tag_sides(msh))
    x, y, _ = msh.geometry.x.T.copy()
    msh.geometry.x[:, :2] = np.column_stack([48 * x, 44 * x + y * (44 - 28 * x)])
    w = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    # Plane stress, with E = 1 and ν = ⅓.
    stress = 3 / 4 * ufl.sym(grad(w)) + 3 / 8 * div(w) * ufl.Identity(2)
    u = fem.Function(V)
    equation = inner(stress, grad(v)) * ufl.dx == inner(1 / 16, v[1]) * ds(2)
    result = rtrecover.solve(equation, u, clamped, goal=u[1] / 16 * ds(2), rtol=1e-5)
    assert (result.stop, result.certainty) == ("tolerance", "estimated")
    assert 24.0416062 in result
    assert result.half_width < 1e-5 * 24.0416062


def test_nafems_t2_as_one_nonlinear_form():
    msh = mesh.create_unit_square(WORLD, 4, 1)
    V = fem.functionspace(msh, ("Lagrange", 1))
    hot = fem.Function(V)
    hot.x.array[:] = 1000
    condition = held(V, [1], hot)
    ds = ufl.Measure("ds", msh, subdomain_data=tag_sides(msh))
    msh.geometry.x[:] *= [0.1, 0.01, 0]
    T = fem.Function(V)
    v = ufl.TestFunction(V)

    def radiation(T):
        return 0.98 * 5.67e-8 * (T**4 - 300**4)

    F = inner(55.6 * grad(T), grad(v)) * ufl.dx + inner(radiation(T), v) * ds(2)
    result = rtrecover.solve(F == 0, T, condition, goal=T / 0.01 * ds(2), rtol=1e-9)
    # The temperature is linear along the bar.
    answer = brentq(lambda T: 55.6 * (1000 - T) / 0.1 - radiation(T), 300, 1000, xtol=1e-13)
    assert (result.stop, result.certainty) == ("tolerance", "estimated")
    assert answer in result
    assert round(result.value, 1) == 927.0


def channel():
    """Schäfer and Turek's channel, bent onto its cylinder. Tags: inlet 1, walls 2, cylinder 3."""
    import_gmsh()
    from cases.generated import generate, model

    with model(0.1) as shapes:
        occ = shapes.occ
        box = occ.addRectangle(0, 0, 0, 2.2, 0.41)
        occ.cut([(2, box)], [(2, occ.addDisk(0.2, 0.2, 0, 0.05, 0.05))])
        occ.synchronize()
        at = {round(occ.getCenterOfMass(*each)[0], 6): [] for each in shapes.getEntities(1)}
        for _, line in shapes.getEntities(1):
            at[round(occ.getCenterOfMass(1, line)[0], 6)].append(line)
        for tag, x in enumerate([0, 1.1, 0.2], 1):
            shapes.addPhysicalGroup(1, at[x], tag)
        data = generate(2)
        return rtrecover.curve(data.mesh, shapes, data.facet_tags, degree=4)


@pytest.mark.slow
@pytest.mark.skipif(IS_COMPLEX, reason="the flow is real, and complex numbers only cost time")
def test_the_drag_of_a_cylinder_on_its_true_shape():
    part = channel()
    msh = part.mesh
    tags = part.facet_tags
    velocity = basix.ufl.element("Lagrange", "triangle", 3, shape=(2,))
    W = fem.functionspace(
        msh, basix.ufl.mixed_element([velocity, basix.ufl.element("P", "triangle", 2)])
    )
    w = fem.Function(W)
    u, p = ufl.split(w)
    v, q = ufl.TestFunctions(W)
    stress = constant(msh, 0.001) * grad(u) - p * ufl.Identity(2)
    F = (inner(stress, grad(v)) + inner(grad(u) * u, v) - inner(div(u), q)) * ufl.dx(degree=8)

    U = W.sub(0).collapse()[0]
    inflow = fem.Function(U)
    exact = {inflow: lambda x: np.array([1.2 * x[1] * (0.41 - x[1]) / 0.41**2, 0 * x[0]])}
    inflow.interpolate(exact[inflow])
    bcs = [
        fem.dirichletbc(g, fem.locate_dofs_topological((W.sub(0), U), 1, tags.find(tag)), W.sub(0))
        for tag, g in enumerate([inflow, fem.Function(U), fem.Function(U)], 1)
    ]
    force = -dot(stress, ufl.FacetNormal(msh))[0] * ufl.ds(3, subdomain_data=tags, degree=8)
    drag = rtrecover.solve(F == 0, w, bcs, goal=2 / (0.2**2 * 0.1) * force, rtol=1e-4, exact=exact)
    assert drag.stop == "tolerance"
    assert 5.57953523384 in drag
    assert drag.half_width < 1e-4 * 5.57953523384
