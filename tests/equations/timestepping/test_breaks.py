"""The integrator: breaks, jumps that are not declared, fixed steps and starts from zero."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import dirichlet, left, space
from oracles import Dense, gather
from scipy import special

import fraclap_dolfinx as fl
from fraclap_dolfinx import Dt, power

BOTH = pytest.mark.parametrize("implicit", [False, True])


def uniform(rows, *starts, **options):
    """Return an equation for uniform fields, its time, and a function that reads their values."""
    V = space("interval", 3)
    t, fields = fem.Constant(V.mesh, 0.0), [fem.Function(V) for _ in starts]
    for field, start in zip(fields, starts, strict=True):
        field.x.array[:] = start
    first, *others = rows(t, *fields)
    terms = first + power(fl.EllipticOperator(V, []), 0.5, fields[0]), *others
    F = [term * ufl.TestFunction(V) * ufl.dx(degree=2) for term in terms]
    return fl.Equation(F, fields, **options), t, lambda: [gather(V, u).mean() for u in fields]


@BOTH
@pytest.mark.parametrize("width", [1e-3, 1e-11])
def test_a_declared_pulse_is_not_stepped_over(implicit, width):
    height, edges = None, (0.3, 0.3 + width)

    def rows(t, u):
        nonlocal height
        height = fem.Constant(u.function_space.mesh, 0.0)
        return [Dt(u) + u - height]

    def update(time):
        height.value = (edges[0] < time < edges[1]) / (edges[1] - edges[0])

    problem, t, values = uniform(rows, 1)
    times = problem.steps([1], t=t, update=update, breaks=[5, *edges[::-1], -1], implicit=implicit)
    assert list(times) == [1]
    assert values()[0] == pytest.approx(np.exp(-1) + np.exp(-0.7 + width / 2), rel=3e-4)


@pytest.mark.parametrize("breaks", [(), (0.5,)])
@pytest.mark.parametrize("output", [0.3, 0.5 - 1e-16, 0.5, 0.5 + 1e-16, 0.5 + 1e-9])
@pytest.mark.parametrize("is_strict", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_output_at_a_jump_of_a_dirichlet_value_changes_nothing_later(breaks, output, is_strict):
    V = space("interval", 8)
    g, u, v = fem.Constant(V.mesh, 0.0), fem.Function(V), ufl.TestFunction(V)
    A = fl.EllipticOperator(V, [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, left), V)])

    def update(time):
        g.value = float(time > 0.5 if is_strict else time >= 0.5)

    with fl.Equation((Dt(u) + power(A, 0.6, u)) * v * ufl.dx, u) as problem:
        list(problem.steps([output, 0.7], update=update, breaks=breaks))
    dense = Dense(V, [dirichlet(V, left)])
    exact = 1 - dense.apply(lambda lam: np.exp(-0.2 * lam**0.6), 1.0)
    assert dense.distance(u, exact) <= 3e-4 * dense.norm(exact)


@pytest.mark.parametrize("breaks", [(), (0.5,)])
def test_a_nonlinear_constraint_jumps_with_its_data(breaks):
    def rows(t, u, w):
        return [Dt(u) - w, ufl.exp(w) - ufl.conditional(t >= 0.5, 50.0, 2.0)]

    problem, t, values = uniform(rows, 0, 0)
    found = [values() for _ in problem.steps([0.5, 1], t=t, breaks=breaks)]
    exact = [[np.log(2) / 2, np.log(50)], [np.log(100) / 2, np.log(50)]]
    np.testing.assert_allclose(found, exact, rtol=1e-4)
    assert problem.statistics.steps < 20


@pytest.mark.slow
@BOTH
def test_a_switch_that_the_solution_throws_keeps_the_tolerance(implicit):
    def rows(t, u):
        level = fem.Constant(u.function_space.mesh, 0.0)
        levels.append(level)
        return [Dt(u) - ufl.conditional(u > level, 3.0, 1.0)]

    levels = []
    problem, t, values = uniform(rows, 1)
    for level in np.linspace(1.1, 1.9, 9):
        t.value, levels[0].value, problem._rows[0].u.x.array[:] = 0, level, 1
        list(problem.steps([1], t=t, implicit=implicit))
        assert values()[0] == pytest.approx(level + 3 * (2 - level), rel=4e-4)


@pytest.mark.slow
def test_a_constraint_crosses_a_switch_that_the_solution_throws():
    def rows(t, u, w):
        return [Dt(u) - 1, ufl.exp(w) - ufl.conditional(u > 1.5, 50.0, 2.0)]

    problem, _, values = uniform(rows, 1, 0)
    list(problem.steps([1]))
    np.testing.assert_allclose(values(), [2, np.log(50)], rtol=1e-4)


@BOTH
def test_fixed_steps_have_order_four_and_are_never_rejected(implicit):
    errors = []
    for dt in (0.1, 0.05):
        problem, t, values = uniform(lambda t, u: [Dt(u) + u**2], 1)
        list(problem.steps([0.3, 1.0], t=t, dt=dt, rtol=1e-8, implicit=implicit))
        assert (problem.statistics.steps, problem.statistics.rejected) == (round(1 / dt), 0)
        errors.append(abs(values()[0] - 0.5))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.4)


def test_fixed_steps_stop_at_breaks_and_become_implicit_if_they_must():
    problem, t, values = uniform(lambda t, u: [Dt(u) + 1e4 * (u - 2)], 1)
    list(problem.steps([1], t=t, dt=0.25, breaks=[0.1]))
    assert problem.statistics.steps == 5 and values()[0] == pytest.approx(2)


def test_a_fixed_step_that_is_far_too_long_is_named():
    problem, t, _ = uniform(lambda t, u, b: [Dt(u) - 1, ufl.exp(b) - u], 1, 0)
    with pytest.raises((fl.AccuracyWarning, fl.ConvergenceError), match="a fixed step of 50"):
        list(problem.steps([100], dt=50))


def test_noise_that_is_drawn_between_outputs_acts_for_one_step():
    def rows(t, u):
        noise.append(fem.Constant(u.function_space.mesh, 0.0))
        return [Dt(u) + u - noise[0]]

    noise, exact, rng = [], 1.0, np.random.default_rng(0)
    problem, _, values = uniform(rows, 1)
    for _ in problem.steps(0.05 * np.arange(21), dt=0.05):
        assert values()[0] == pytest.approx(exact, abs=1e-6)
        noise[0].value = drawn = rng.normal()
        exact = drawn + (exact - drawn) * np.exp(-0.05)
    assert problem.statistics.steps == 20


@BOTH
def test_a_start_like_a_high_power_takes_few_steps(implicit):
    problem, t, values = uniform(lambda t, u: [Dt(u) - t**6], 0)
    list(problem.steps([1], t=t, implicit=implicit))
    assert values()[0] == pytest.approx(1 / 7, rel=1e-3) and problem.statistics.steps < 120


def test_a_fast_start_from_zero_is_resolved_in_a_very_long_run():
    problem, _, values = uniform(
        lambda t, u, w: [Dt(u) - 1 + 1e6 * u**2, Dt(w) - 1 + 1e3 * u], 0, 0
    )
    list(problem.steps([1e6], rtol=1e-3, atol=0))
    assert values()[0] == pytest.approx(1e-3, rel=1e-3)


def test_many_short_explicit_steps_keep_a_conserved_sum():
    problem, _, values = uniform(lambda t, u, w: [Dt(u) + 1e-3 * u, Dt(w) - 1e-3 * u], 1, 1)
    list(problem.steps([0.5], max_step=0.01))
    assert values()[1] - 1 == pytest.approx(-np.expm1(-5e-4), rel=1e-3)


def test_bad_breaks_and_steps_are_named():
    problem, _, _ = uniform(lambda t, u: [Dt(u)], 1)
    for options, words in [
        ({"dt": 0}, "dt must be"),
        ({"dt": 1, "max_step": 0.5}, "exceeds max_step"),
        ({"breaks": [np.nan]}, "breaks must be finite"),
    ]:
        with pytest.raises(ValueError, match=words):
            problem.steps([1], **options)


@pytest.mark.slow
@BOTH
def test_no_step_leaps_over_the_pole_of_a_saturating_uptake(implicit):
    problem, _, values = uniform(lambda t, c: [Dt(c) + 10 * c / (1e-4 + c) - 1], 1)
    list(problem.steps([0.3], rtol=1e-3, implicit=implicit))
    assert values()[0] == pytest.approx(1e-4 / 9, rel=1e-2)


def test_a_removable_singularity_may_be_crossed():
    problem, _, values = uniform(lambda t, u, w: [Dt(u) - 1, Dt(w) - ufl.sin(u) / u], -0.97, 1)
    list(problem.steps([2]))
    assert values()[1] == pytest.approx(1 + special.sici([0.97, 1.03])[0].sum(), rel=1e-4)
    assert problem.statistics.steps < 15


@pytest.mark.parametrize("dt", [0.2, 1])
def test_fixed_steps_that_lose_a_logistic_growth_are_named(dt):
    problem, _, _ = uniform(lambda t, u: [Dt(u) - 20 * u * (1 - u)], 0.01)
    with pytest.raises(fl.AccuracyWarning, match="far too long"):
        list(problem.steps([2], dt=dt))
