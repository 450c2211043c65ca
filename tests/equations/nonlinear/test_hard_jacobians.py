"""Steady equations whose Jacobians the symbol cannot follow, against dense matrices."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import COMM, cellwise, dirichlet, interpolate, laplace, left, space
from oracles import Dense, dense_matrix, gather
from scipy import optimize
from ufl import div, dx, grad, inner

import fraclap_dolfinx as fl
from fraclap_dolfinx import power

pytestmark = pytest.mark.partition


def square(cells=16, has_walls=True):
    V = space("triangle", cells)
    bcs = [fl.zero_boundary(V)] if has_walls else []
    dense = Dense(V, bcs, nullity=int(not has_walls))
    return fl.EllipticOperator(V, bcs), dense, fem.Function(V), ufl.TestFunction(V)


@pytest.mark.parametrize("has_walls", [True, False])
@pytest.mark.parametrize("s", [0.7, pytest.param(1.4, marks=pytest.mark.slow)])
def test_helmholtz(has_walls, s):
    A, dense, u, v = square(has_walls=has_walls)
    f, c = ufl.SpatialCoordinate(A.V.mesh)[0], fem.Constant(A.V.mesh, 1900.0**s)
    record = fl.Equation((power(A, s, u) - c * u - f) * v * dx, u).solve()
    exact = dense.apply(lambda lam: 1 / (lam**s - c.value), f)
    assert dense.distance(u, exact) <= 1e-8 * dense.norm(exact)
    assert record.krylov_iterations < 150


def test_a_negative_power_on_a_null_space_in_an_indefinite_equation():
    A, dense, u, v = square(has_walls=False)
    f = ufl.SpatialCoordinate(A.V.mesh)[0]
    fl.Equation((40 * power(A, -0.5, u) - u - f) * v * dx, u).solve()
    phi = lambda lam: 1 / (40 * np.where(lam > 0, lam, np.inf) ** -0.5 - 1)  # noqa: E731
    exact = dense.apply(phi, f)
    assert dense.distance(u, exact) <= 1e-8 * dense.norm(exact)


def test_strong_advection():
    A, dense, u, v = square()
    x = ufl.SpatialCoordinate(A.V.mesh)
    transport = 1000 * ufl.dot(ufl.perp(x - ufl.as_vector([0.5, 0.5])), grad(u)) * v * dx
    fl.Equation((power(A, 0.7, u) - x[0]) * v * dx + transport, u).solve()
    lam, modes = dense.whole_modes()
    J = np.diag(lam**0.7) + modes.T @ dense_matrix(A.V, ufl.derivative(transport, u)) @ modes
    exact = modes @ np.linalg.solve(J, modes.T @ dense.load(x[0]))
    assert dense.distance(u, exact) <= 1e-8 * dense.norm(exact)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [3, 8])
@pytest.mark.parametrize("is_closed", [False, True])
def test_stokes_with_a_pressure_that_is_fixed_or_free(cells, is_closed):
    W = space("triangle", cells, degree=2, shape=(2,))
    Q, x = fem.functionspace(W.mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(W.mesh)
    bcs = [fl.zero_boundary(W) if is_closed else dirichlet(W, left)]
    A, dense = fl.EllipticOperator(W, bcs), Dense(W, bcs)
    u, p, z, q = fem.Function(W), fem.Function(Q), ufl.TestFunction(W), ufl.TestFunction(Q)
    f = ufl.as_vector([x[1] - 0.5, 1.0])
    F = [(inner(power(A, 0.75, u) - f, z) - p * div(z)) * dx, -div(u) * q * dx]
    fl.Equation(F, [u, p]).solve()
    # For this pressure, the velocity is that of a dense solve, and it has no divergence.
    exact = dense.apply(lambda lam: lam**-0.75, (inner(f, z) + p * div(z)) * dx)
    assert dense.distance(u, exact) <= 1e-6 * dense.norm(exact)
    assert abs(Dense(Q, [], nullity=1).load(div(u) * q * dx)).max() < 1e-8 * dense.norm(exact)
    assert not is_closed or abs(Dense(Q, [], nullity=1).load(p * q * dx).sum()) < 1e-9


@pytest.mark.parametrize("alpha", [1e-5, pytest.param(1e-8, marks=pytest.mark.slow)])
def test_a_cheap_control_in_a_box(alpha):
    A, dense, z, v = square()
    target = interpolate(A.V, lambda x: np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]))
    cost = fem.Constant(A.V.mesh, alpha)
    F = (cost * z + power(A, -0.4, power(A, -0.4, z) - target)) * v * dx
    fl.Equation(F, z).solve(bounds=(-3, 3))
    lam, modes = dense.whole_modes()
    rows = np.vstack(
        [lam[:, None] ** -0.4 * modes.T @ dense.M, alpha**0.5 * np.linalg.cholesky(dense.M).T]
    )
    goal = np.r_[modes.T @ dense.M @ gather(A.V, target), np.zeros(len(dense.M))]
    exact = optimize.lsq_linear(rows, goal, (-3, 3), method="bvls", tol=1e-15).x
    assert dense.distance(z, exact) <= 1e-7 * dense.norm(exact)


def test_a_factor_that_does_not_fit_is_named(monkeypatch):
    A, _, u, v = square(24)
    problem = fl.Equation((power(A, 0.7, u) - 400 * u - 1) * v * dx, u)
    monkeypatch.setattr(
        "fraclap_dolfinx.equations.preconditioners._fallback._DOUBLES_PER_ENTRY", 1e15
    )
    with pytest.raises(fl.ConvergenceError, match="preconditioner.*does not fit into memory"):
        problem.solve()


def test_a_start_at_which_the_jacobian_is_singular_is_left():
    A, _, u, v = square(4, has_walls=False)
    fl.Equation((power(A, 0.5, u) + u**3 - 8) * v * dx, u).solve()
    np.testing.assert_allclose(u.x.array, 2, rtol=1e-8)


@pytest.mark.parametrize("cells, excess", [(4, 1), (6, 1e-3), (16, 1e-3)])
def test_a_linear_equation_without_a_solution_is_called_singular(cells, excess):
    A, _, u, v = square(cells, has_walls=False)
    load = fem.Constant(A.V.mesh, excess + 0.0) + ufl.SpatialCoordinate(A.V.mesh)[0] - 0.5
    with pytest.raises(fl.ConvergenceError, match="linear, so its matrix may be singular"):
        fl.Equation((power(A, 0.5, u) - load) * v * dx, u).solve()


def test_a_small_correction_far_from_the_root_is_not_accepted():
    A, _, u, v = square(2, has_walls=False)
    u.x.array[:] = 1.002
    fl.Equation((power(A, 0.5, u) + ufl.exp(1e4 * (u - 1)) - 1) * v * dx, u).solve(rtol=5e-4)
    np.testing.assert_allclose(u.x.array, 1, rtol=5e-4)


@pytest.mark.parametrize("s", [-2, -0.5])
def test_a_result_that_only_round_off_balances_is_refused(s):
    A, _, u, v = square(8)  # the power is zero on the walls, where the load is not
    with pytest.raises(fl.ConvergenceError, match="linear, so its matrix may be singular"):
        fl.Equation((power(A, s, u) - 1) * v * dx, u).solve()


def layered(contrast):
    """Return an operator of six layers, and A⁻¹1 by summing the fluxes."""
    V, middles = space("interval", 40), (np.arange(40) + 0.5) / 40

    def conductivity(x):
        return np.where(x[0] * 40 // 7 % 2, contrast, 1.0)

    values = np.r_[0, np.cumsum((1 - middles) / 40 / conductivity([middles]))]
    A = fl.EllipticOperator(V, [dirichlet(V, left)], a=laplace(V, cellwise(V.mesh, conductivity)))
    return A, interpolate(V, lambda x: values[np.rint(40 * x[0]).astype(int)])


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [1e9, 1e11, 1e12])
@pytest.mark.parametrize("s", [-1, 1])
def test_round_off_at_a_high_contrast_is_in_the_estimate(contrast, s):
    A, exact = layered(contrast)
    u, one = fem.Function(A.V), fem.Constant(A.V.mesh, 1.0)
    F = (fl.power(A, 1, u) - one if s > 0 else u - fl.power(A, -1, one)) * ufl.TestFunction(A.V)
    with fl.Equation(F * ufl.dx, u) as equation:
        with pytest.warns(fl.AccuracyWarning, match="round-off"):
            estimate = equation.solve().error_estimate
    error = COMM.allreduce(fem.assemble_scalar(fem.form((u - exact) ** 2 * ufl.dx))) ** 0.5
    assert error < 3 * estimate < 1e-12 * contrast


@pytest.mark.slow
def test_steps_warn_of_round_off_at_a_high_contrast():
    A, u = layered(1e11)
    F = (fl.Dt(u) + fl.power(A, 0.5, u)) * ufl.TestFunction(A.V) * ufl.dx
    with fl.Equation(F, u) as equation, pytest.warns(fl.AccuracyWarning, match="contrast"):
        list(equation.steps([1e-9]))
