"""Eight shifted solves at once, against dense matrices."""

import logging

import numpy as np
import pytest
import ufl
from meshes import (
    COMM,
    bump,
    cellwise,
    dirichlet,
    elasticity,
    laplace,
    left,
    mass,
    rough,
    smooth,
    space,
)
from oracles import Dense

import fraclap_dolfinx as fl
from fraclap_dolfinx.algebra.solvers._ksp import SolveFailure
from fraclap_dolfinx.algebra.solvers._lanes import LaneSolver

pytestmark = pytest.mark.usefixtures("lanes")


def make_problem(kind):
    """Return a space, its conditions, its two forms, and the dimension of the null space."""
    cell, n, degree, shape = {
        "cube": ("hexahedron", 8, 1, ()),
        "quadratic": ("triangle", 12, 2, ()),
        "elastic": ("triangle", 16, 1, (2,)),
    }.get(kind, ("triangle", 24, 1, ()))
    V = space(cell, n, degree, shape)
    a, m = elasticity(V) if shape else laplace(V), mass(V)
    if kind == "graded":
        V.mesh.geometry.x[:] **= 2
    if kind == "weighted":
        weight = cellwise(V.mesh, lambda x: np.where(x[0] + x[1] < 0.9, 1e-2, 1e2))
        a, m = 1e-20 * laplace(V, weight), 1e20 * (mass(V, 1 / weight) + mass(V, 1, ufl.ds))
    return V, [] if kind == "singular" else [dirichlet(V, left)], a, m, int(kind == "singular")


KINDS = ["plain", "cube", "quadratic", "elastic", "weighted", "graded", "singular"]


@pytest.mark.partition
@pytest.mark.parametrize("kind", KINDS)
def test_each_lane_meets_its_own_tolerance(kind, rounds):
    V, bcs, a, m, _ = make_problem(kind)
    A_h = fl.EllipticOperator(V, bcs, a=a, m=m)._discrete.A_h
    pencil, interval = A_h.pencil, A_h.interval()
    t = pencil.units.scaled_eigenvalue(np.geomspace(interval.lower, interval.upper, 9))
    shifts = np.r_[[[1, 0], [0, 1]], np.c_[np.ones(9), t]]
    loads = np.array([10.0 ** (9 * k - 40) * pencil.random(seed=k) for k in range(11)])
    loads[5] = 0
    A_h.nullspace.remove_from_load(loads)
    rtols = np.geomspace(1e-3, 1e-9, 11)
    solutions = A_h.solver.solve_many(shifts, list(loads), rtols)
    assert rounds == [np.float32] * 2
    for (a, b), x, load, rtol in zip(shifts, solutions, loads, rtols, strict=True):
        residual = a * pencil.stiffness(x) + b * pencil.mass(x) - load
        missed, size = pencil.comm.sum([residual @ residual, load @ load]) ** 0.5
        assert missed <= rtol * size or (kind == "singular" and not b and missed <= 2 * rtol * size)


def lanes_and_loads(kind, precision=0):
    """Return a pencil, its `LaneSolver`, eight shifts across the spectrum, and a load for each."""
    V, bcs, a, m, _ = make_problem(kind)
    A = fl.EllipticOperator(V, bcs, a=a, m=m)
    A_h = A._discrete.A_h
    pencil, interval = A_h.pencil, A_h.interval()
    del A_h.solver._precisions[:precision]
    t = pencil.units.scaled_eigenvalue(np.geomspace(interval.lower, interval.upper, 8))
    loads = np.array([pencil.random(seed=k) for k in range(8)])
    return A, pencil, A_h.solver._lane_solver(), np.c_[np.ones(8), t], loads


@pytest.mark.partition
@pytest.mark.parametrize("precision", [0, 1])
def test_the_kernels_products_and_sums_agree_with_petsc_and_numpy(precision):
    _, pencil, lanes, shifts, rows = lanes_and_loads("quadratic", precision)
    cycle, ab = lanes.cycle, shifts.T.copy()
    rows = rows.astype(cycle.dtype).astype(float)
    exact = np.array([pencil.shifted(a, b, x) for (a, b), x in zip(shifts, rows, strict=True)])
    np.testing.assert_allclose(lanes.products(shifts, rows), exact, atol=1e-13)
    p, q = np.zeros((cycle.num_columns, 8), cycle.dtype), np.zeros((pencil.size, 8))
    p[: pencil.size] = rows.T
    np.testing.assert_allclose(cycle.direction_product(ab, p, q), (rows * exact).sum(1), rtol=1e-12)
    np.testing.assert_allclose(q.T, exact, atol=1e-13)
    z, sums = cycle.apply(ab, p[: pencil.size], is_mass_dominated=False)
    np.testing.assert_allclose(sums, (rows * z.T).sum(1), rtol=1e-12)


@pytest.mark.parametrize("precision", [0, 1])
def test_a_lane_takes_no_more_iterations_beside_others_than_alone(precision):
    _, pencil, lanes, shifts, loads = lanes_and_loads("graded", precision)
    rtols, x = np.full(8, 1e-12), np.empty_like(loads)
    alone = [lanes.solve(shifts[[k]], [loads[k]], rtols[:1], [x[k]], False) for k in range(8)]
    # The residuals of all lanes together must meet the tolerance, which may take one more.
    assert lanes.solve(shifts, list(loads), rtols, list(x), False) <= max(alone) + 1
    for (a, b), solution, load in zip(shifts, x, loads, strict=True):
        residual = pencil.shifted(a, b, solution) - load
        assert pencil.comm.sum(residual @ residual) <= 2e-12**2 * pencil.comm.sum(load @ load)


@pytest.mark.parametrize("fault", ["indefinite", "not finite", "too slow"])
def test_cg_that_fails_in_one_lane_says_so_and_can_be_used_again(fault, monkeypatch):
    _, _, lanes, shifts, loads = lanes_and_loads("plain")
    rtols, first, second = np.full(8, 1e-8), np.empty_like(loads), np.empty_like(loads)
    lanes.solve(shifts, list(loads), rtols, list(first), False)
    bad_shifts = shifts.copy()
    bad_shifts[3, 1] *= {"indefinite": -1, "not finite": np.nan, "too slow": 1}[fault]
    with monkeypatch.context() as patch, pytest.raises(SolveFailure):
        if fault == "too slow":
            patch.setattr("fraclap_dolfinx.algebra.solvers._lanes._MAX_LANE_ITERATIONS", 2)
        lanes.solve(bad_shifts, list(loads), rtols, list(second), False)
    lanes.solve(shifts, list(loads), rtols, list(second), False)
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("kind", KINDS)
def test_bases_and_fixed_poles_keep_their_bounds(kind, rounds):
    V, bcs, a, m, null_dim = make_problem(kind)
    A, dense = fl.EllipticOperator(V, bcs, a=a, m=m), Dense(V, bcs, a, m, null_dim)
    f = fl.solve(A, lambda x: np.resize(rough(x), (*V.value_shape, x.shape[1])), 0, reaction=1).u
    unit = dense.eigenvalues[null_dim]

    def phi(lam):
        return 1 / (1 + (lam / unit) ** 0.7)

    F = fl.OperatorFunction(A, phi, rtol=1e-6, factorise=False)
    for call, exact in [
        (
            lambda: fl.solve(A, f, 0.7, reaction=unit**0.7, rtol=1e-6),
            dense.solve(f, 0.7, unit**0.7),
        ),
        (lambda: fl.apply(A, phi, f, rtol=1e-6), dense.apply(phi, f)),
        (lambda: F(f), dense.apply(phi, f)),
    ]:
        rounds.clear()
        dense.check(call(), exact, 1e-6)
        assert rounds
    F, solver, counts = fl.OperatorFunction(A, phi, rtol=1e-6), A._discrete.A_h.solver, []
    for _ in range(2):  # the second time it starts from its own solutions
        before = solver.iterations
        dense.check(F(f), exact, 1e-6)
        counts.append(solver.iterations - before)
    assert counts[1] <= counts[0] / 4 or kind == "weighted"  # there round-off prevents it


@pytest.mark.slow
def test_models_are_hardly_larger_with_batched_solves(rounds, monkeypatch):
    V, loads = space("quadrilateral", 24), [rough, smooth, bump]
    bcs = [fl.zero_boundary(V)]
    models, dense = [fl.reduce(fl.EllipticOperator(V, bcs), f) for f in loads], Dense(V, bcs)
    for s in (0, 0.1, 0.5, 1):
        dense.check(models[0].solve(s), dense.solve(rough, s))
    assert len(rounds) >= 2 * len(loads)
    monkeypatch.setattr("fraclap_dolfinx.algebra.solvers._policy.MIN_LANE_NONZEROS", np.inf)
    one_by_one = sum(fl.reduce(fl.EllipticOperator(V, bcs), f).dim for f in loads)
    assert sum(model.dim for model in models) <= 1.15 * one_by_one


def test_a_very_wide_spectrum_is_planned_after_its_first_solve(monkeypatch):
    solve, lowest = LaneSolver.solve, []

    def watched(self, shifts, *arguments):
        lowest.append(shifts[:, 1].min())
        return solve(self, shifts, *arguments)

    monkeypatch.setattr(LaneSolver, "solve", watched)
    V = space("quadrilateral", 24, move=lambda x: x**3)
    bcs = [fl.zero_boundary(V)]
    model, dense = fl.reduce(fl.EllipticOperator(V, bcs), rough), Dense(V, bcs)
    dense.check(model.solve(0.1), dense.solve(rough, 0.1))
    assert lowest[0] > 0


def test_a_whole_order_needs_no_lanes(rounds):
    V, bcs, *_ = make_problem("plain")
    fl.solve(fl.EllipticOperator(V, bcs), rough, 1)
    assert not rounds


@pytest.mark.parametrize("failing", [[np.float32], [np.float32, np.float64]])
def test_after_a_stall_it_goes_on_in_double_and_then_one_by_one(failing, rounds, monkeypatch):
    solve = LaneSolver.solve

    def stalling(self, *arguments):
        if self.cycle.dtype in failing:
            raise SolveFailure("lanes", "DIVERGED_ITS", 80)
        return solve(self, *arguments)

    monkeypatch.setattr(LaneSolver, "solve", stalling)
    V, bcs, *_ = make_problem("plain")
    dense = Dense(V, bcs)
    dense.check(fl.solve(fl.EllipticOperator(V, bcs), rough, 0.5), dense.solve(rough, 0.5))
    assert set(rounds) == {np.float32, np.float64} - set(failing)


def test_no_bound_rests_on_the_kernels(monkeypatch):
    solve = LaneSolver.solve

    def spoiled(self, shifts, loads, rtols, out, is_mass_dominated):
        iterations = solve(self, shifts, loads, rtols, out, is_mass_dominated)
        for x in out:
            x *= 1 + 1e-3 * np.sin(np.arange(len(x)))
        return iterations

    monkeypatch.setattr(LaneSolver, "solve", spoiled)
    V, bcs, *_ = make_problem("plain")
    A, dense = fl.EllipticOperator(V, bcs), Dense(V, bcs)
    dense.check(fl.solve(A, rough, 0.5), dense.solve(rough, 0.5))
    F = fl.OperatorFunction(A, -0.5, rtol=1e-6, factorise=False)
    dense.check(F(rough), dense.solve(rough, 0.5), 1e-6)


def test_a_users_options_are_obeyed_and_the_log_says_so(rounds, caplog):
    V, bcs, *_ = make_problem("plain")
    with caplog.at_level(logging.INFO, "fraclap_dolfinx"):
        A = fl.EllipticOperator(V, bcs, petsc_options={"mg_levels_ksp_max_it": 2})
        fl.solve(A, rough, 0.5)
    assert not rounds
    assert COMM.rank or "one by one, as petsc_options" in caplog.text


@pytest.mark.parametrize("method", ["krylov", "gauss", "sinc"])
def test_dirichlet_values_and_the_papers_rules(method, rounds):
    V = space("triangle", 12)
    bcs = [dirichlet(V, left, smooth)]
    result = fl.solve(fl.EllipticOperator(V, bcs), rough, 0.3, method=method)
    Dense(V, bcs).check(result, Dense(V, bcs).solve(rough, 0.3))
    assert len(rounds) >= result.num_solves // 8 - 1 > 0


def test_an_interrupt_that_leaves_arrays_with_petsc_does_no_harm():
    V, bcs, *_ = make_problem("plain")
    A, dense = fl.EllipticOperator(V, bcs), Dense(V, bcs)
    pencil = A._discrete.A_h.pencil
    unfinished = pencil.as_petsc(np.zeros(pencil.size), np.zeros(pencil.size))
    unfinished.__enter__()
    dense.check(fl.solve(A, rough, 0.5), dense.solve(rough, 0.5))
