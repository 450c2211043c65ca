"""Tolerances without units, on fields that are constant in space and so obey simple ODEs."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import COMM, dirichlet, left, smooth, space
from oracles import Dense, gather
from scipy import special

import fraclap_dolfinx as fl
from fraclap_dolfinx import Dt, power

BOTH = pytest.mark.parametrize("implicit", [False, pytest.param(True, marks=pytest.mark.slow)])


class Line:
    """A few cells with natural ends, a time, and two fields."""

    def __init__(self, start=0.0, other=0.0, time=0.0):
        self.V = V = space("interval", 3)
        self.A, self.t = fl.EllipticOperator(V, []), fem.Constant(V.mesh, float(time))
        self.u, self.w, self.v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        self.u.x.array[:], self.w.x.array[:] = start, other

    def number(self, value):
        return fem.Constant(self.V.mesh, float(value))

    def problem(self, term, second=None, **options):
        F = (Dt(self.u) + power(self.A, 0.5, self.u) + term) * self.v * ufl.dx
        if second is None:
            return fl.Equation(F, self.u, **options)
        return fl.Equation([F, second * self.v * ufl.dx], [self.u, self.w], **options)

    def run(self, term, times, second=None, petsc_options=None, **options):
        with self.problem(term, second, petsc_options=petsc_options) as problem:
            found = [self.values() for _ in problem.steps(times, t=self.t, **options)]
            self.statistics = problem.statistics
        return np.transpose(found)

    def values(self):
        return [gather(self.V, f).mean() for f in (self.u, self.w)]


@BOTH
@pytest.mark.parametrize("size", [1e-9, 1e-200])
def test_a_small_field_beside_a_large_one(implicit, size):
    line = Line(1e5, size)
    forced = Dt(line.w) + line.w - line.number(size) * (1 + ufl.sin(5 * line.t))
    _, (w,) = line.run(0.01 * line.u, [3], forced, implicit=implicit)
    assert w / size == pytest.approx(
        1 + (np.sin(15) - 5 * np.cos(15) + 5 * np.exp(-3)) / 26, rel=1e-3
    )


@BOTH
@pytest.mark.parametrize("delay, degree", [(0, 0), (0, 5), (0.5, 0), (0.5, 4)])
@pytest.mark.parametrize("start", [0, pytest.param(1e-80, marks=pytest.mark.slow)])
def test_a_start_at_rest(implicit, delay, degree, start):
    line = Line(start)
    since = line.t - line.number(delay)
    load = ufl.conditional(since > 0, abs(since) ** line.number(degree), 0)
    (u,), _ = line.run(-load, [1], implicit=implicit, rtol=1e-3)
    assert u == pytest.approx((1 - delay) ** (degree + 1) / (degree + 1), rel=1e-2)


@BOTH
@pytest.mark.slow
def test_a_decay_and_regrowth_and_what_atol_saves(implicit):
    line = Line(1)
    term = 20 * ufl.sin(line.t) * line.u
    u, _ = line.run(term, [np.pi, 2 * np.pi], implicit=implicit, rtol=1e-3)
    np.testing.assert_allclose(u, [np.exp(-40), 1], rtol=0.05)
    steps, line.t.value = line.statistics.steps, 0
    (u,), _ = line.run(term, [np.pi], implicit=implicit, rtol=1e-3, atol=1e-3)
    assert abs(u) < 3e-3 and line.statistics.steps < steps / 3


@BOTH
def test_a_late_clock(implicit):
    line = Line(time=1.7e9)
    (u,), _ = line.run(line.u - ufl.sin(line.t - 1.7e9), [1.7e9 + 2], implicit=implicit)
    assert u == pytest.approx((np.sin(2) - np.cos(2) + np.exp(-2)) / 2, rel=5e-4)
    assert line.t.value == 1.7e9 + 2


@pytest.mark.slow
def test_an_error_estimate_that_passes_through_zero_leads_to_no_long_step():
    for first in np.geomspace(0.02, 0.08, 30):
        line, options = Line(time=1.7e9), {"ts_dt": first}
        (u,), _ = line.run(line.u - ufl.sin(line.t - 1.7e9), [1.7e9 + 2], petsc_options=options)
        assert u == pytest.approx((np.sin(2) - np.cos(2) + np.exp(-2)) / 2, rel=1e-4)


@BOTH
@pytest.mark.parametrize("times", [np.geomspace(1e-6, 1e8, 8), [1e8]])
@pytest.mark.slow
def test_times_over_many_decades(implicit, times):
    line = Line(1)
    u, _ = line.run(line.u**2, times, implicit=implicit, rtol=1e-3)
    np.testing.assert_allclose(u, 1 / (1 + np.array(times)), rtol=1e-2)


@BOTH
@pytest.mark.slow
@pytest.mark.parametrize("end", [52, 55.5, 60, 69])
def test_a_field_of_round_off_and_a_decay_into_it_take_few_steps(implicit, end):
    line = Line(1)
    nothing = ufl.sin(line.u + line.t) ** 2 + ufl.cos(line.u + line.t) ** 2 - 1
    (u,), (w,) = line.run(
        ufl.exp(line.u) - 1, [end], Dt(line.w) + nothing, implicit=implicit, rtol=1e-3
    )
    assert abs(u) < 1e-13 and abs(w) < 1e-12 and line.statistics.steps < 400


@pytest.mark.slow
def test_a_field_that_vanishes_in_a_finite_time_gets_an_atol_with_a_warning():
    line = Line(1)
    with pytest.warns(fl.AccuracyWarning, match="vanishes at t = (1.99|2).*atol"):
        u, _ = line.run(ufl.sqrt(ufl.max_value(line.u, 0)), [1, 3])
    np.testing.assert_allclose(u, [0.25, 0], rtol=1e-3, atol=1e-8)


@pytest.mark.slow
def test_a_stiff_field_follows_its_load_in_long_steps():
    line = Line()
    (u,), _ = line.run(1e9 * (line.u - ufl.sin(line.t)), [2], rtol=1e-6)
    assert u == pytest.approx(np.sin(2), rel=1e-5) and line.statistics.steps < 150


def test_a_constraint_is_met_at_the_start_and_at_each_time():
    line = Line(1, 5)
    u, w = line.run(line.w**3, [0, 1], line.w**3 - line.u)
    np.testing.assert_allclose([u, w**3], np.exp([[0, -1], [0, -1]]), rtol=5e-4)


@pytest.mark.slow
def test_rates_that_enter_nonlinearly_or_in_another_row():
    line = Line(1)
    (u,), _ = line.run(Dt(line.u) ** 3 - line.u - line.u**3, [1])
    assert u == pytest.approx(np.e, rel=5e-4)
    line = Line(1)
    u, w = line.run(line.u * Dt(line.u) + line.u + line.u**2, [0, 1], line.w - Dt(line.u))
    np.testing.assert_allclose([u, -w], np.exp([[0, -1], [0, -1]]), rtol=5e-4)


@pytest.mark.parametrize(
    "order", [0.5, *(pytest.param(a, marks=pytest.mark.slow) for a in (0.1, 0.999, 1.001, 1.7))]
)
def test_caputos_derivative_of_a_power_of_the_time(order):
    line = Line()
    with fl.Equation(
        (Dt(line.u, order) + power(line.A, 0.5, line.u) - 1) * line.v * ufl.dx, line.u
    ) as problem:
        for times in ([1e-3, 1], [1e3]):  # the second call needs more exponentials
            for time in problem.steps(times, t=line.t):
                assert line.values()[0] == pytest.approx(
                    time**order / special.gamma(1 + order), rel=5e-4
                )


@pytest.mark.slow
def test_the_memory_goes_on_unless_the_time_is_set_back_or_u_starts_afresh():
    line = Line(1)
    with fl.Equation((Dt(line.u, 0.5) + line.u) * line.v * ufl.dx, line.u) as problem:
        for t, times in ((line.t, (1, 2)), (line.t, (1, 2)), (None, (1, 1))):
            line.u.x.array[:], line.t.value = 1, 0
            for total, time in enumerate(times, 1):
                list(problem.steps([time], t=t, rtol=1e-3))
                assert line.values()[0] == pytest.approx(special.erfcx(total**0.5), rel=2e-3)


@pytest.mark.parametrize("sets_t", [False, True])
def test_a_start_that_is_earlier_by_round_off_keeps_the_memory(sets_t):
    line = Line(1)
    with fl.Equation((Dt(line.u, 0.5) + line.u) * line.v * ufl.dx, line.u) as problem:
        list(problem.steps([3 * 0.1], t=line.t, rtol=1e-3))
        with pytest.raises(ValueError, match="0.2999999999 follows 0.30000000000000004"):
            problem.steps([0.2999999999], t=line.t)
        if sets_t:
            line.t.value = 0.3
        assert list(problem.steps([0.3, 0.6], t=line.t, rtol=1e-3)) == [0.3, 0.6]
    assert line.values()[0] == pytest.approx(special.erfcx(0.6**0.5), rel=2e-3)


@pytest.mark.slow
def test_a_tiny_max_step_is_named_as_the_cause_of_slow_progress():
    line = Line()
    with pytest.raises(fl.SlownessWarning, match=r"1e\+09 steps away. Raise max_step"):
        line.run(-1, [1], max_step=1e-9)


def test_rates_are_read_and_kept_up_to_date():
    line = Line(0, 2)
    with fl.Equation((Dt(line.u, 2) + 4 * line.u) * line.v * ufl.dx, line.u) as problem:
        list(problem.steps([np.pi / 2, 2], rates=line.w))
        np.testing.assert_allclose(line.values(), [np.sin(4), 2 * np.cos(4)], rtol=2e-3)
        list(problem.steps([1]))
        assert line.values()[0] == pytest.approx(np.sin(6), abs=2e-3)


def test_iterators_that_were_made_early_go_on_from_each_other():
    line = Line()
    with line.problem(-1) as problem:
        first, second = problem.steps([1, 3], t=line.t), problem.steps([2], t=line.t)
        assert [(next(one), round(line.values()[0], 3)) for one in (first, second, first)] == [
            (k, k) for k in (1, 2, 3)
        ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options, warning, error, words",
    [
        ({"ts_type": "bdf"}, None, None, None),
        ({"ts_type": "arkimex"}, None, None, None),
        ({"ts_rosw_type": "ra34pw2", "snes_type": "newtonls", "ksp_rtol": 0.5}, None, None, None),
        ({"ksp_type": "preonly", "ts_dt": 50}, None, None, None),
        ({"ksp_type": "bcgs", "ts_adapt_dt_max": 0.5}, None, None, None),
        ({"ts_max_reject": 10}, "ts_max_reject has no effect", None, None),
        ({"ts_type": "cn", "ts_dt": 1e-2}, "ts_type=cn not every step", None, None),
        ({"ts_adapt_type": "none", "ts_dt": 0.1}, "ts_adapt_type=none not every step", None, None),
        ({"ts_adapt_max_ignore": 1e-9}, "ts_adapt_max_ignore=1e-09 not every step", None, None),
        ({"ts_max_steps": 2}, None, fl.ConvergenceError, "ts_max_steps was reached"),
        ({"ts_type": "rk"}, "ts_type=rk not every step", ValueError, "ts_type=rk"),
        ({"ts_type": "nonsense"}, "ts_type=nonsense not every", ValueError, "ts_type=nonsense"),
        ({"pc_type": "lu"}, None, ValueError, "pc_type=lu"),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_options_for_steps_work_or_are_named(options, warning, error, words, recwarn):
    line = Line(1)
    if error is None:
        (u,), _ = line.run(line.u**2, [4], petsc_options=options, implicit=True)
        assert u == pytest.approx(0.2, rel=5e-3)
    else:
        with pytest.raises(error, match=words):
            line.run(line.u**2, [4], petsc_options=options, implicit=True)
    assert [one.category for one in recwarn] == ([fl.AccuracyWarning] if warning else [])
    assert all(warning in str(one.message) for one in recwarn)


@pytest.mark.parametrize(
    "options",
    [
        {"snes_type": "ksponly"},
        {"snes_linesearch_type": "basic", "ksp_type": "gmres"},
        {"snes_type": "newtontr"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_options_for_newtons_method_work(options):
    line = Line(1)
    line.problem(line.u**3 - 8, petsc_options=options).solve()
    assert line.values()[0] == pytest.approx(2, rel=1e-8)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_a_steady_field_of_any_size_beside_another(size):
    line = Line(80, 3 * size)
    unit = line.number(size)
    line.problem(line.u - 85, line.w**3 / unit**2 - unit * line.u / 85).solve(rtol=1e-6)
    np.testing.assert_allclose(line.values(), [85, size], rtol=2e-6)


def test_steady_states_far_under_the_start_and_at_zero():
    line = Line()
    load = line.number(0)
    with line.problem(line.u + line.u**3 - load) as problem:
        for load.value in (1e-30, 0):
            line.u.interpolate(smooth)
            problem.solve(rtol=1e-4)
            assert line.values()[0] == pytest.approx(load.value, rel=1e-4, abs=0)


def test_a_weak_reaction_with_a_null_space():
    line = Line()
    load = ufl.SpatialCoordinate(line.V.mesh)[0] - 0.5
    line.problem(1e-9 * (line.u - 1) - load).solve(rtol=1e-4)
    assert line.values()[0] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("mode, gap", [(0, 1e-4), (3, 1e-7), (0, 1e-14)])
@pytest.mark.slow
def test_near_a_singular_jacobian_it_is_right_or_says_so(mode, gap, recwarn):
    V = space("interval", 16)
    bcs, u, v = [dirichlet(V, left)], fem.Function(V), ufl.TestFunction(V)
    dense, A = Dense(V, bcs), fl.EllipticOperator(V, bcs)
    c = fem.Constant(V.mesh, COMM.bcast(dense.eigenvalues[mode] ** 0.5 * (1 - gap)))
    try:
        record = fl.Equation((power(A, 0.5, u) - c * u - 1) * v * ufl.dx, u).solve(rtol=1e-4)
    except fl.ConvergenceError:
        assert gap < 1e-12
        return
    exact = dense.solve(1.0, 0.5, -float(c.value))
    assert ["nearly singular" in str(one.message) for one in recwarn] == [True] * (gap < 1e-12)
    if not recwarn:
        assert dense.distance(u, exact) <= 2 * record.error_estimate <= 2e-4 * dense.norm(exact)


@pytest.mark.parametrize("load, bounds", [(1, (-1, 3)), (-1, (None, 2))])
def test_a_load_presses_a_free_membrane_against_its_bound(load, bounds):
    line = Line()
    line.problem(line.number(load)).solve(bounds=bounds)
    assert line.values()[0] == bounds[load < 0]


@pytest.mark.parametrize("c, degree", [(1e-18, 1), (1e-6, 3)])
@pytest.mark.slow
def test_a_reaction_under_the_round_off_of_the_power(c, degree):
    line = Line(2)
    line.problem(line.number(c) * (line.u - 1) ** degree).solve(rtol=1e-6)
    assert line.values()[0] == pytest.approx(1, abs=2e-6)


@pytest.mark.slow
def test_a_residual_that_round_off_hides_from_the_line_search():
    V = space("interval", 200, move=lambda x: 1e-6 * x)
    u, v = fem.Function(V), ufl.TestFunction(V)
    u.x.array[:] = 2
    fl.Equation((power(fl.EllipticOperator(V, []), 1, u) + u - 1) * v * ufl.dx, u).solve()
    np.testing.assert_allclose(u.x.array, 1, rtol=1e-8)


@pytest.mark.slow
def test_a_rate_that_is_asked_for_has_its_own_tolerance():
    line = Line(1e5 + 1)
    F = (Dt(line.u, 2) + line.u - 1e5) * line.v * ufl.dx
    list(fl.Equation(F, line.u).steps([5], rates=line.w))
    assert line.values()[1] == pytest.approx(-np.sin(5), rel=2e-3)


@pytest.mark.slow
def test_a_minimum_step_just_under_the_remaining_interval_terminates():
    line = Line(1)
    with pytest.warns(fl.AccuracyWarning, match="ts_adapt_dt_min"):
        (u,), _ = line.run(3 * line.u, [1], petsc_options={"ts_adapt_dt_min": 0.9})
    assert u == pytest.approx(np.exp(-3), rel=0.1)
