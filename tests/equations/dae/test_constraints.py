"""Constraints that follow from the mass matrix, and their errors, against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import interpolate, left, smooth, space
from oracles import Dense, gather, integral
from ufl import dx

import fraclap_dolfinx as fl
from fraclap_dolfinx import Dt, power


def line(*starts, cells=4):
    V = space("interval", cells)
    fields = [fem.Function(V) for _ in starts]
    for field, start in zip(fields, starts, strict=True):
        field.x.array[:] = start
    return fl.EllipticOperator(V, []), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0), *fields


def mean(u):
    return gather(u.function_space, u).mean()


def test_a_nonlinear_constraint_does_not_run_away():
    A, v, _, u, b = line(1, 0)
    F = [(Dt(u) + power(A, 0.5, u) - 1) * v * dx, (ufl.exp(b) - u) * v * dx]
    list(fl.Equation(F, [u, b]).steps([100]))
    assert mean(b) == pytest.approx(np.log(101), rel=1e-4)


def test_a_small_difference_of_large_fields_keeps_its_own_tolerance():
    A, v, _, kelvin, loss = line(301, 0)
    F = [(Dt(kelvin) + power(A, 0.5, kelvin) + loss) * v * dx, (loss - kelvin + 300) * v * dx]
    with fl.Equation(F, [kelvin, loss]) as problem:
        list(problem.steps([10]))
        assert mean(loss) == pytest.approx(np.exp(-10), rel=5e-4)
        with pytest.warns(fl.AccuracyWarning, match=r"u\[1\] is near the round-off"):
            list(problem.steps([15]))


@pytest.mark.slow
def test_the_powers_are_refitted_for_a_small_difference():
    A, v, _, u, w = line(0, 0, cells=12)
    u.interpolate(smooth)
    dense, target = Dense(A.V, [], nullity=1), fl.apply_power(A, u, 0.5, rtol=1e-11).u
    exact = dense.apply(lambda lam: lam**0.5 * np.expm1(-1e-6 * lam**0.5), u)
    F = [(Dt(u) + 1e-6 * power(A, 0.5, u)) * v * dx, (w - power(A, 0.5, u) + target) * v * dx]
    list(fl.Equation(F, [u, w]).steps([1]))
    assert dense.distance(w, exact) <= 3e-4 * dense.norm(exact)


@pytest.mark.partition
def test_a_sum_of_rates_keeps_its_total_at_an_inconsistent_start():
    A, v, _, c, q = line(6, 0)
    F = [(Dt(c) + Dt(q) + power(A, 0.5, c) + c + q) * v * dx, (q - c**2) * v * dx]
    for time in fl.Equation(F, [c, q]).steps([0, np.log(3)]):
        np.testing.assert_allclose([mean(c), mean(q)], [1, 1] if time else [2, 4], rtol=2e-4)


@pytest.mark.partition
def test_a_zero_capacity_gets_a_consistent_start():
    A, v, _, u = line(1, cells=8)
    x = gather(A.V, interpolate(A.V, lambda x: x[0]))
    capacity = ufl.conditional(ufl.SpatialCoordinate(A.V.mesh)[0] < 0.5, 1.0, 0.0)
    lumped = dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    F = capacity * Dt(u) * v * dx + (u**3 - 8) * v * lumped
    list(fl.Equation(F, u).steps([0]))
    np.testing.assert_allclose(gather(A.V, u), np.where(x < 0.51, 1, 2), rtol=1e-5)


def test_a_tiny_capacity_is_no_constraint():
    A, v, _, u, w = line(1, 0.1)
    F = [(Dt(u) + 1e-12 * Dt(w) + power(A, 0.5, u)) * v * dx, (1e-12 * Dt(w) + w**3 - w) * v * dx]
    found = [mean(w) for _ in fl.Equation(F, [u, w]).steps([0, 1])]
    assert found == pytest.approx([0.1, 1], rel=1e-4)


@pytest.mark.parametrize("breaks", [(0.5,), pytest.param((), marks=pytest.mark.slow)])
def test_a_rate_as_a_field_follows_a_dirichlet_value_that_moves_and_bends(breaks):
    N, v, t, u, rate = line(0, 0, cells=6)
    g, V = fem.Constant(N.V.mesh, 0.0), N.V
    A = fl.EllipticOperator(V, [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, left), V)])
    slope = ufl.conditional(t < 0.5, 1.0, 3.0)
    F = [(Dt(u) + power(A, 0.5, u) - slope) * v * dx, (rate - Dt(u)) * v * dx]

    def update(time):
        g.value = max(time, 3 * time - 1)

    for time in fl.Equation(F, [u, rate]).steps([0, 0.3, 1], t=t, update=update, breaks=breaks):
        np.testing.assert_allclose(rate.x.array, 1 if time < 0.5 else 3, rtol=3e-4)


def test_constraints_that_contradict_each_other_are_named():
    A, v, _, u, w = line(1, 0)
    F = [(Dt(u) + power(A, 0.5, u)) * v * dx, (power(A, 0.5, w) - u) * v * dx]
    with pytest.raises(fl.ConvergenceError, match="constraints could not be met.*linear"):
        list(fl.Equation(F, [u, w]).steps([1]))


@pytest.mark.parametrize("cells", [2, 8])
def test_a_potential_that_is_free_up_to_a_constant_does_not_drift(cells):
    A, v, _, c, u = line(0, 3, cells=cells)
    c.interpolate(lambda x: x[0] - 0.5)
    dense = Dense(A.V, [], nullity=1)
    exact = 3 + dense.apply(lambda lam: np.exp(-(lam**0.5)) / np.where(lam > 0, lam, np.inf), c)
    F = [(Dt(c) + power(A, 0.5, c)) * v * dx, (u.dx(0) * v.dx(0) - c * v) * dx]
    list(fl.Equation(F, [c, u]).steps([1]))
    assert dense.distance(u, exact) < 1e-5


def test_two_potentials_that_share_a_free_constant_do_not_drift():
    A, v, _, inside, outside = line(0, 1, cells=8)
    inside.interpolate(lambda x: 2 * x[0])
    current = Dt(inside) - Dt(outside) + inside - outside
    F = [(current + power(A, 0.5, inside)) * v * dx, (power(A, 0.5, outside) - current) * v * dx]
    dense = Dense(A.V, [], nullity=1)
    voltage = dense.apply(lambda lam: np.exp(-1 - lam**0.5 / 2), inside - outside)
    list(fl.Equation(F, [inside, outside]).steps([1]))
    assert dense.distance(inside, 1 + voltage / 2) < 2e-4
    assert dense.distance(outside, 1 - voltage / 2) < 2e-4


@pytest.mark.slow
def test_a_charge_that_stops_being_neutral_is_refused():
    A, v, t, c, u = line(0, 3)
    source = ufl.conditional(t > 0.5, 1.0, 0.0)
    F = [(Dt(c) - source) * v * dx, (power(A, 0.5, u) - c) * v * dx]
    with pytest.raises((fl.ConvergenceError, fl.AccuracyWarning), match="linear|steps away"):
        list(fl.Equation(F, [c, u]).steps([1], t=t))
    assert 0.5 <= t.value < 0.51


def test_the_start_stays_on_its_side_of_an_isotherms_pole():
    A, v, _, c, q = line(0.5, 0)
    F = [(Dt(c) + Dt(q) + power(A, 0.5, c)) * v * dx, (q - 100 * c / (1 + 100 * c)) * v * dx]
    list(fl.Equation(F, [c, q]).steps([0]))
    assert mean(c) == pytest.approx(np.roots([100, 51, -0.5]).max(), rel=1e-4)


@pytest.mark.slow
def test_a_capacity_that_is_huge_where_u_is_tiny_keeps_the_total():
    V = space("interval", 12)
    c, v = interpolate(V, lambda x: 1.0 * (x[0] < 0.26)), ufl.TestFunction(V)
    lumped = dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    A = fl.EllipticOperator(V, [], m=ufl.TrialFunction(V) * v * lumped)
    total = (c + 1e3 * c / (1 + 1e3 * c)) * lumped
    before = integral(total)
    F = (Dt(c) * (1 + 1e3 / (1 + 1e3 * c) ** 2) + power(A, 0.7, c)) * v * lumped
    list(fl.Equation(F, c).steps([1]))
    assert integral(total) == pytest.approx(before, rel=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [1e-10, 0.0])
def test_the_multiplier_of_a_penalised_constraint_keeps_its_tolerance(penalty):
    A, v, t, u, p = line(0, 0)
    weak = u - ufl.sin(t) - fem.Constant(A.V.mesh, penalty) * p
    F = [(Dt(u) + power(A, 0.5, u) + p) * v * dx, weak * v * dx]
    list(fl.Equation(F, [u, p]).steps([1, 2], t=t))
    assert mean(p) == pytest.approx(-np.cos(2), rel=3e-4)


def test_the_start_leaves_modes_alone_that_are_fast_only_through_a_constraint():
    A, v, _, u, mu = line(0, 0, cells=200)
    u.interpolate(lambda x: 1.0 * (x[0] < 0.5))
    start, exact = gather(A.V, u), gather(A.V, fl.apply_power(A, u, 1).u)
    F = [(Dt(u) + power(A, 1, mu)) * v * dx, (mu - power(A, 1, u)) * v * dx]
    next(fl.Equation(F, [u, mu]).steps([0, 1]))
    np.testing.assert_allclose(gather(A.V, u), start, atol=1e-6)
    np.testing.assert_allclose(gather(A.V, mu), exact, atol=1e-4 * abs(exact).max())
