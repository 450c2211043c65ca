"""Arrays as users have them: masked, in any memory order, or flat."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from meshes import box, space

import fraclap_dolfinx as fl


def test_masked_entries_are_refused_wherever_an_array_comes_in():
    V = space("triangle", 4)
    A, size = fl.EllipticOperator(V, [fl.zero_boundary(V)]), len(fem.Function(V).x.array)
    model, pair = fl.reduce(A, [1.0, 2.0]), np.ma.masked_equal([0.5, 0.25], 0.25)
    online = model.online(points=[[0.5, 0.5], [0.25, 0.25]])
    for call in (
        lambda: fl.point_load(V, [pair]),
        lambda: fl.point_load(V, [[0.5, 0.5]] * 2, pair),
        lambda: fl.solve(A, lambda x: np.ma.masked_less(x[0], 2), 0.5),
        lambda: fl.solve(A, 1.0, pair[1]),
        lambda: fl.apply(A, lambda lam: np.ma.sqrt(100 - lam), 1.0),
        lambda: fl.evolve(A, 1.0, 0.5, list(pair)),
        lambda: fl.OperatorFunction(A, -1).apply_many([np.ma.masked_all(size)]),
        lambda: fl.EllipticOperator(V, [], nullspace=[np.ma.masked_all(size)]),
        lambda: fl.MaternField(V, nu=1, length=pair),
        lambda: model.solve_many(pair),
        lambda: model.solve(0.5, weights=pair),
        lambda: online.outputs(pair),
        lambda: online.fit_order(pair),
    ):
        with pytest.raises(ValueError, match="masked"):
            call()
    assert np.array_equal(online.outputs(np.ma.array([0.3, 0.4])), online.outputs([0.3, 0.4]))


def test_the_memory_order_does_not_matter():
    V, lengths = space("triangle", 4), np.array([[0.5, 0.1], [-0.2, 0.3]])
    results = []
    for layout in (np.ascontiguousarray, np.asfortranarray, lambda x: x[::-1].copy()[::-1]):
        field = fl.MaternField(V, nu=1, length=layout(lengths))
        results.append(field.covariance(fl.point_load(V, layout(abs(lengths)))).x.array)
    np.testing.assert_allclose(results[1:], [results[0]] * 2, rtol=1e-12)


def test_points_on_a_line_may_be_a_flat_list():
    V = space("interval", 8)
    A = fl.EllipticOperator(V, [fl.zero_boundary(V)])
    online = fl.reduce(A, fl.point_load(V, 0.5)).online(points=[0.25, 0.5, 0.875])
    np.testing.assert_allclose(online.outputs(1.0), [1 / 8, 1 / 4, 1 / 16])  # Green's function


def test_zero_boundary_holds_every_continuous_space_and_names_the_others():
    msh = box("interval", 16)
    modal = basix.ufl.element("Lagrange", "interval", 3, basix.LagrangeVariant.bernstein)
    for element in (modal, ("Lagrange", 3, (1,))):
        V = fem.functionspace(msh, element)
        lowest = fl.EllipticOperator(V, [fl.zero_boundary(V)]).spectrum().lambda_min
        assert lowest == pytest.approx(np.pi**2, rel=1e-6)
    with pytest.raises(ValueError, match="discontinuous space"):
        fl.zero_boundary(fem.functionspace(msh, ("DG", 1)))
