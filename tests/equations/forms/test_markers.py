"""What `power` and `Dt` mean in an `Equation`, against dense matrices, and what is refused."""

import gc

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import COMM, dirichlet, everywhere, interpolate, laplace, left, mass, smooth, space
from oracles import Dense, gather
from scipy import linalg
from ufl import dx, grad, inner

import fraclap_dolfinx as fl
from fraclap_dolfinx import Dt, power


def posed(cell="triangle", n=5, value=None, shape=(), **forms):
    V = space(cell, n, shape=shape)
    bcs = [] if value is None else [dirichlet(V, left, value)]
    dense = Dense(V, bcs, nullity=0 if bcs else V.dofmap.bs, **forms)
    return fl.EllipticOperator(V, bcs, **forms), dense, fem.Function(V), ufl.TestFunction(V)


def near(dense, u, exact, rtol):
    assert dense.distance(u, exact) <= rtol * dense.norm(exact)


@pytest.mark.partition
@pytest.mark.parametrize("value", [None, smooth])
@pytest.mark.slow
def test_a_power_of_data_is_what_solve_and_apply_power_give(value):
    A, dense, u, v = posed(value=value)
    x, s = ufl.SpatialCoordinate(A.V.mesh), fem.Constant(A.V.mesh, 0.0)
    e = x[0] * x[1] ** 2 - 1 / 6
    with fl.Equation((u - power(A, s, e)) * v * dx, u) as problem:
        for s.value in (-1.3, -0.4, 0, 0.6, 2):
            problem.solve()
            order = float(s.value)
            exact = fl.solve(A, e, -order) if order < 0 else fl.apply_power(A, e, order)
            near(dense, u, gather(A.V, exact.u), 1e-7)
    fl.Equation((u - power(A, lambda lam: lam**-0.4, e)) * v * dx, u).solve()
    near(dense, u, dense.solve(e, 0.4), 1e-7)


@pytest.mark.slow
def test_powers_of_two_operators_within_each_other():
    A, dense, u, v = posed(value=smooth)
    a = laplace(A.V, 2 + ufl.SpatialCoordinate(A.V.mesh)[0]) + mass(A.V)
    B, other = fl.EllipticOperator(A.V, [], a=a), Dense(A.V, [], a)
    fl.Equation((power(B, -0.3, power(A, 0.8, u)) + u - 1) * v * dx, u).solve()
    lam, modes = dense.whole_modes()
    inverse = other.modes * other.eigenvalues**-0.3 @ other.modes.T @ dense.M
    matrix = modes.T @ dense.M @ (inverse @ (modes * lam**0.8) + modes)
    near(
        dense,
        u,
        dense.lifting + modes @ np.linalg.solve(matrix, modes.T @ dense.M @ (1 - dense.lifting)),
        1e-7,
    )


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vector", "swapped rows"])
def test_schroedinger_as_a_vector_or_with_swapped_rows(how):
    A, dense, a, v = posed("interval", 24, lambda x: 0 * x[0])
    a.interpolate(lambda x: np.sin(1.5 * x[0]) ** 3)
    exact = [dense.apply(lambda lam, f=f: f(0.3 * lam**0.8), a) for f in (np.cos, np.sin)]
    if how == "vector":
        W = fem.functionspace(A.V.mesh, ("Lagrange", 1, (2,)))
        u = interpolate(W, lambda x: [np.sin(1.5 * x[0]) ** 3, 0 * x[0]])
        B = fl.EllipticOperator(W, [dirichlet(W, left)])
        problem = fl.Equation(
            inner(Dt(u) - ufl.perp(power(B, 0.8, u)), ufl.TestFunction(W)) * dx, u
        )
    else:
        b = fem.Function(A.V)
        problem = fl.Equation(
            [(power(A, 0.8, a) - Dt(b)) * v * dx, (power(A, 0.8, b) + Dt(a)) * v * dx], [a, b]
        )
    list(problem.steps([0.3], rtol=1e-3))
    found = gather(W, u).reshape(-1, 2).T if how == "vector" else [gather(A.V, a), gather(A.V, b)]
    for ours, right in zip(found, exact, strict=True):
        assert np.linalg.norm(np.sort(ours) - np.sort(right)) <= 1e-2 * np.linalg.norm(right)
    assert problem.statistics.krylov_iterations <= 15 * problem.statistics.steps


@pytest.mark.parametrize(
    "how", [pytest.param("t", marks=pytest.mark.partition), "update", "update of A"]
)
def test_dirichlet_values_of_an_operator_may_move_and_jump(how):
    V = space("interval", 8)
    t, u, v = fem.Constant(V.mesh, 0.0), fem.Function(V), ufl.TestFunction(V)
    g = t if how == "t" else fem.Constant(V.mesh, 0.0)
    A = fl.EllipticOperator(V, [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, left), V)])
    dense = Dense(V, [dirichlet(V, left)])

    def update(time):
        g.value = float(time > 0.4)
        if how == "update of A":
            A.update()

    with fl.Equation((Dt(u) + power(A, 0.6, u)) * v * dx, u) as problem:
        list(problem.steps([1], **({"t": t} if how == "t" else {"update": update})))
    ramp, jump = lambda lam: -np.expm1(-(lam**0.6)) / lam**0.6, lambda lam: np.exp(-0.6 * lam**0.6)
    near(dense, u, 1 - dense.apply(ramp if how == "t" else jump, 1.0), 5e-4)
    assert fl.solve(A, 0.0, 0.5).norm == pytest.approx(1)


@pytest.mark.slow
def test_a_wave_that_is_driven_from_rest_by_its_boundary():
    V = space("interval", 8)
    g, u, v = fem.Constant(V.mesh, 0.0), fem.Function(V), ufl.TestFunction(V)
    bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, left), V)]
    dense, F = Dense(V, bcs), Dt(u, 2) * v * dx + inner(grad(u), grad(v)) * dx
    with fl.Equation(F, u, bcs=bcs) as problem:
        list(problem.steps([1.5], update=lambda time: g.value.fill(min(time, 0.5))))
    kicks = dense.apply(lambda lam: (np.sin(1.5 * lam**0.5) - np.sin(lam**0.5)) / lam**0.5, 1.0)
    near(dense, u, 0.5 - kicks, 2e-3)


@pytest.mark.slow
def test_a_factor_in_time_before_a_power():
    A, dense, u, v = posed()
    t = fem.Constant(A.V.mesh, 0.0)
    u.interpolate(smooth)
    exact = dense.apply(lambda lam: np.exp(-0.13 * lam**0.5), u)
    list(fl.Equation((2 * Dt(u) + (1 + 3 * t) * power(A, 0.5, u)) * v * dx, u).steps([0.2], t=t))
    near(dense, u, exact, 3e-4)


def test_a_semilinear_form_is_recognised_whatever_its_factors():
    A, dense, u, v = posed(value=smooth)
    c = fem.Constant(A.V.mesh, 0.5)
    u.x.array[:] = interpolate(A.V, lambda x: smooth(x) + x[0]).x.array
    exact = gather(A.V, u)
    with fl.Equation(-(c * power(A, 0.5, u) + 3 * Dt(u) + power(A, 0.2, u)) * v * dx, u) as problem:
        for _ in problem.steps([0.5, 1]):
            b = dense.M @ (exact - dense.lifting)
            exact = dense.lifting + dense.apply(
                lambda lam: np.exp(-(c.value * lam**0.5 + lam**0.2) / 6), b
            )
            near(dense, u, exact, 3e-4)
            c.value = 4
        assert problem.statistics.krylov_iterations == 0 < problem.statistics.steps


@pytest.mark.slow
@pytest.mark.parametrize("sides", ["dirichlet", "periodic"])
def test_an_unknown_with_fewer_constraints_than_its_operator(sides):
    V = space("interval", 24)
    conditions = (
        {"bcs": [fl.zero_boundary(V)]} if sides == "dirichlet" else {"bcs": [], "periodic": [1.0]}
    )
    A, v = fl.EllipticOperator(V, **conditions), ufl.TestFunction(V)
    u = interpolate(V, lambda x: np.sin(np.pi * x[0]) ** 2)
    whole, start = Dense(V, [], nullity=1), gather(V, u)
    ends = np.argsort(gather(V, interpolate(V, lambda x: x[0])))[[0, -1]]
    E = linalg.null_space(
        np.eye(25)[ends] if sides == "dirichlet" else [np.subtract(*np.eye(25)[ends])]
    )
    lam, modes = linalg.eigh(E.T @ whole.S @ E, E.T @ whole.M @ E)
    matrix = E @ modes * np.abs(lam) ** 0.9 @ modes.T @ E.T @ whole.M
    with fl.Equation((Dt(u) + power(A, 0.9, 2 * u)) * v * dx, u) as problem:
        list(problem.steps([0.05]))
        assert problem.statistics.krylov_iterations <= 15 * problem.statistics.steps
    near(whole, u, linalg.expm(-0.1 * matrix) @ start, 5e-4)


@pytest.mark.slow
def test_a_field_with_a_gradient_follows_periodic_operators():
    V = space("interval", 16)
    A, v = fl.EllipticOperator(V, [], periodic=[1.0]), ufl.TestFunction(V)
    u = interpolate(V, lambda x: np.sin(2 * np.pi * x[0]))
    list(fl.Equation((Dt(u) + u.dx(0) + 1e-9 * power(A, -0.5, u)) * v * dx, u).steps([0.75]))
    assert fl.point_values(u, [0.0, 0.5, 1.0]) == pytest.approx([1, -1, 1], abs=2e-3)


@pytest.mark.slow
def test_cahn_hilliard_with_a_potential_as_a_field_and_in_any_units():
    results = []
    for unit in (None, 1e-9):
        V = space("interval", 24)
        A, v, mu = fl.EllipticOperator(V, []), ufl.TestFunction(V), fem.Function(V)
        u = interpolate(V, lambda x: 0.3 * np.cos(2 * np.pi * x[0]))
        F, fields = (Dt(u) + power(A, 0.5, u**3 - u + 0.005 * power(A, 1, u))) * v * dx, u
        if unit:
            F = [(Dt(u) + power(A, 0.5, mu / unit)) * v * dx]
            F += [1e20 * ((mu / unit - u**3 + u) * v - 0.005 * inner(grad(u), grad(v))) * dx]
            fields = [u, mu]
        with fl.Equation(F, fields) as problem:
            # The potential decays to zero, and would be followed through 16 decades without atol.
            list(problem.steps([30], atol=[0, 1e-8 * unit] if unit else 0))
            assert problem.statistics.krylov_iterations <= 20 * problem.statistics.steps < 2000
        results.append(gather(V, u))
    assert abs(results[0]).max() > 0.9 and np.allclose(*results, atol=1e-3)


@pytest.mark.slow
def test_views_of_the_unknown_are_the_unknown():
    A, dense, u, v = posed(shape=(2,))
    first, second = u.split()
    record = fl.Equation(
        inner(power(A, 0.5, u) + ufl.as_vector([first - 1, second - first]), v) * dx, u
    ).solve()
    assert np.allclose(u.x.array, 1) and record.iterations <= 4


def test_leaving_early_leaks_nothing_and_the_equation_goes_on():
    A, dense, u, v = posed("interval", 4)
    t, u.x.array[:] = fem.Constant(A.V.mesh, 0.0), 1

    def update(time):
        if time > 0.5 and COMM.rank == 0:
            raise KeyError("no data")

    with fl.Equation((Dt(u) + power(A, 0.5, u**2) + u) * v * dx, u) as problem:
        next(problem.steps([0.1, 1], t=t))
        with pytest.raises(KeyError, match="no data"):
            list(problem.steps([1], t=t, update=update))
        assert 0.1 < t.value <= 0.5
        gc.collect()
        assert not any(isinstance(one, PETSc.TS) and one for one in gc.get_objects())
        list(problem.steps([1], t=t))
    np.testing.assert_allclose(u.x.array, np.exp(-1), rtol=3e-4)


def test_probable_mistakes_are_warned_of():
    A, _, u, v = posed()
    w, periodic = fem.Function(A.V), fl.EllipticOperator(A.V, [], periodic=[[1, 0]])
    F, whole = [u * v * dx, w * v * dx], [dirichlet(A.V, everywhere)]
    for call, words in [
        (lambda: fl.FractionalProblem([A, None], [0.5, 0.5], F, [u, w]), r"s\[1\] is ignored"),
        (lambda: fl.FractionalProblem([periodic, None], [0.5, None], F, [u, w]), "not periodic"),
        (lambda: fl.FractionalProblem(A, 0.5, F[0], u, bcs=whole), "whole boundary"),
        (lambda: fl.Equation(power(A, 0.5, u**3) * v * dx, u, bcs=whole), "whole boundary"),
    ]:
        with pytest.warns(fl.AccuracyWarning, match=words):
            call()


@pytest.mark.partition
def test_bad_input_is_named():
    A, _, u, v = posed(n=3)
    V, trial = A.V, ufl.TrialFunction(A.V)
    t, kappa, s = (fem.Constant(V.mesh, 1.0) for _ in range(3))
    w, B = fem.Function(V), fl.EllipticOperator(V, [], a=laplace(V, t * kappa))
    far = fl.EllipticOperator(space("triangle", 2), [])
    heat = fl.Equation((Dt(u) + power(B, s, u) - 1) * v * dx, u)
    wave, lonely = fl.Equation((Dt(u, 2) + u + kappa * w) * v * dx, u), COMM.rank == 0

    def change(constant):
        return lambda time: constant.value.fill(1 + time / 2)

    for call, words in [
        (lambda: power(A, 0.5, v), "test or trial function"),
        (lambda: power(A, 0.5, grad(u)), "shape"),
        (lambda: power(A, 0.5, smooth), "UFL expression"),
        (lambda: power(A, 2 * s, u), "not another UFL expression"),
        (lambda: power(A, np.nan if lonely else 1, u), "s must be finite"),
        (lambda: power(None, 1, u), "A must be"),
        (lambda: Dt(u**2), "chain rule"),
        (lambda: Dt(Dt(u)), r"Dt\(u, 2\)"),
        (lambda: Dt(u, 2.5 if lonely else 1), "at most 2"),
        (lambda: Dt(u, s), "plain number"),
        (lambda: fl.solve(A, power(A, 0.5, u), 0.5), "f has fl.power or fl.Dt"),
        (lambda: fl.EllipticOperator(V, [], m=Dt(u) * trial * v * dx), "m has fl.power or fl.Dt"),
        (lambda: fem.form(Dt(u) * v * dx), "only the residual of an Equation"),
        (lambda: fl.Equation((Dt(w) + u) * v * dx, u), "not one of the unknowns"),
        (lambda: fl.Equation(power(A, 0.5, u) * dx, u), "F must be a linear form"),
        (lambda: fl.Equation((power(far, 0.5, 1.0) + u) * v * dx(V.mesh), u), "another mesh"),
        (lambda: fl.Equation(w * v * dx, u), "u is nowhere in F"),
        (lambda: fl.Equation(u * v, u), "F must be a linear UFL form"),
        (lambda: fl.Equation([u * v * dx], [u, w]), "F has 1 entries"),
        (
            lambda: list(fl.Equation([(Dt(u) + w) * v * dx, u * v * dx], [u, w]).steps([1])),
            "differentiate",
        ),
        (lambda: heat.steps([1], rates=w), "no Dt of an order above 1"),
        (lambda: wave.steps([1], rates=w), "rates is in F"),
        (lambda: wave.steps([1], rates=u), "of its own"),
        (lambda: heat.steps([1], atol=[1, 2]), "atol has 2 entries"),
        (lambda: heat.solve(atol=-1), "atol must be at least 0"),
        (lambda: heat.steps([1], update=t), "update must be a function"),
        (lambda: list(heat.steps([2], t=t)), "t is in a form of an operator"),
        (lambda: list(heat.steps([1], update=change(s))), "order s of a power depends on the time"),
        (
            lambda: list(heat.steps([1], update=change(kappa))),
            "changed a coefficient of an operator",
        ),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()


def test_an_unknown_that_leaves_the_values_of_its_operator_is_warned_of():
    A, _, u, v = posed("interval", 6, lambda x: 0 * x[0])
    with pytest.warns(fl.AccuracyWarning, match="pass them as bcs too"):
        list(fl.Equation((Dt(u) + power(A, 0.5, 2 * u) - 1) * v * dx, u).steps([0.1], rtol=1e-2))


@pytest.mark.slow
def test_the_power_of_a_rate_has_the_rate_of_the_dirichlet_values():
    V = space("interval", 8)
    t, u, v = fem.Constant(V.mesh, 1.0), fem.Function(V), ufl.TestFunction(V)
    A = fl.EllipticOperator(V, [fem.dirichletbc(t, fem.locate_dofs_geometrical(V, left), V)])
    dense, u.x.array[:] = Dense(V, [dirichlet(V, left)]), 1
    list(fl.Equation((Dt(u) + power(A, 0.5, Dt(u)) + power(A, 0.5, u)) * v * dx, u).steps([3], t=t))
    lag = dense.apply(lambda lam: -np.expm1(-2 / (1 + lam**-0.5)) / lam**0.5, 1.0)
    near(dense, u, 3 - lag, 3e-4)


@pytest.mark.parametrize("constrained_by", ["A", "bcs", "another operator"])
def test_a_rate_has_its_own_dirichlet_values_whatever_constrains_the_field(constrained_by):
    V = space("interval", 8)
    t, u, v = fem.Constant(V.mesh, 1.0), fem.Function(V), ufl.TestFunction(V)
    moving, zero = (
        [fem.dirichletbc(t, fem.locate_dofs_geometrical(V, left), V)],
        [dirichlet(V, left)],
    )
    A, u.x.array[:] = fl.EllipticOperator(V, zero if constrained_by == "bcs" else moving), 1
    e = Dt(u) + power(A, 0.5, Dt(u))
    if constrained_by == "another operator":
        e += fem.Constant(V.mesh, 0.0) * power(fl.EllipticOperator(V, moving), 0.5, u)
    list(fl.Equation(e * v * dx, u, bcs=moving * (constrained_by == "bcs")).steps([3], t=t))
    dense = Dense(V, zero)
    near(dense, u, 3 - 2 * dense.apply(lambda lam: 1 / (1 + lam**0.5), 1.0), 3e-4)


def test_dirichlet_values_for_an_expression_of_rates_give_a_warning():
    A, _, u, v = posed("interval", 8, lambda x: 1 + 0 * x[0])
    problem = fl.Equation((Dt(u) + power(A, 0.5, 2 * Dt(u)) + power(A, 0.5, u)) * v * dx, u)
    with pytest.warns(fl.AccuracyWarning, match="factors in front"):
        list(problem.steps([0.01], rtol=1e-2))


@pytest.mark.slow
def test_a_derivative_that_is_zero_times_infinity_takes_its_limit():
    A, dense, u, v = posed("interval", 12)
    results = []
    for e in (abs(u) ** 0.5 * u, ufl.sign(u) * abs(u) ** 1.5):
        u.interpolate(lambda x: np.maximum(1 - 3 * x[0], 0))
        list(fl.Equation((Dt(u) + power(A, 0.5, e)) * v * dx(degree=4), u).steps([0.2], rtol=1e-3))
        results.append(gather(A.V, u))
    np.testing.assert_allclose(*results, atol=1e-3)


@pytest.mark.slow
def test_a_constraint_with_a_free_mean_keeps_it():
    A, dense, u, v = posed("interval", 16)
    u.interpolate(lambda x: 1 + np.cos(np.pi * x[0]))
    c, start = fem.Function(A.V), u.copy()
    F = [(Dt(u) + power(A, 0.5, u)) * v * dx, inner(grad(c), grad(v)) * dx + (1 - u) * v * dx]
    list(fl.Equation(F, [u, c]).steps([0.2, 0.4]))
    near(dense, c, dense.apply(lambda lam: np.exp(-0.4 * lam**0.5) / lam, start), 1e-3)
