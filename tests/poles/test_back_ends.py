"""Iterative solves for fixed poles, and the change to Cholesky factors, against dense matrices."""

import numpy as np
import pytest
import ufl
from meshes import COMM, interpolate, rough, smooth, space
from oracles import Dense, DenseEquation, gather

import fraclap_dolfinx as fl
from fraclap_dolfinx.algebra.solvers import _policy as policy


def heat(lam):
    return np.exp(-1e-2 * lam)


def make_problem(is_dirichlet=True, cell="triangle", n=12):
    V = space(cell, n)
    bcs = [fl.zero_boundary(V)] if is_dirichlet else []
    return fl.EllipticOperator(V, bcs), Dense(V, bcs, nullity=int(not is_dirichlet))


def unrelated(V, count):
    return [interpolate(V, lambda x, k=k: rough((1 + k / 7) * x)) for k in range(count)]


@pytest.mark.partition
@pytest.mark.parametrize("is_dirichlet", [True, False])
@pytest.mark.parametrize("phi", [lambda lam: (1 + lam) ** -1.3, np.sqrt, heat])
def test_a_block_fills_the_lanes_with_loads_of_any_size(phi, is_dirichlet, rounds):
    A, dense = make_problem(is_dirichlet)
    fields = unrelated(A.V, 11)
    for f, size in zip(fields, [1e-30, 0, 1e30, *np.ones(8)], strict=True):
        f.x.array[:] *= size
    F = fl.OperatorFunction(A, phi, rtol=1e-6, factorise=False)
    for row, f in zip(F.apply_many([f.x.array for f in fields]), fields, strict=True):
        exact = dense.apply(phi, f)
        assert dense.distance(row, exact) <= 1e-6 * dense.norm(exact)
    assert len(rounds) >= len(F._certified.solver) / 2


@pytest.mark.partition
def test_factors_are_made_once_they_would_have_saved_their_cost(rounds, monkeypatch, caplog):
    caplog.set_level("INFO", "fraclap_dolfinx")
    monkeypatch.setattr(policy, "FACTORISATION_COST", 4.0)
    A, dense = make_problem()
    F, used = fl.OperatorFunction(A, -0.5, rtol=1e-6), []
    for f in unrelated(A.V, 14):
        rounds.clear()
        dense.check(F(f), dense.solve(f, 0.5), 1e-6)
        used.append(bool(rounds))
    assert used[:2] == [True, True] and not used[-1] and used == sorted(used, reverse=True)
    assert COMM.rank or caplog.text.count("making factors") == 1


def test_a_large_block_gets_factors_at_once_and_a_small_one_none(rounds):
    A, dense = make_problem()
    F, rows = fl.OperatorFunction(A, -0.5), np.array([f.x.array for f in unrelated(A.V, 8)])
    few = F.apply_many(rows)
    assert rounds
    rounds.clear()
    many = F.apply_many(np.tile(rows, (16, 1)))
    assert not rounds
    assert dense.distance(many[-1], gather(A.V, few[-1])) < 2e-8 * dense.norm(gather(A.V, few[-1]))


def test_factors_that_come_late_have_no_more_poles_than_those_asked_for(rounds):
    A, _ = make_problem()
    rtols = np.geomspace(1e-7, 1e-5, 12)
    late, at_once, never = (
        [
            len(fl.OperatorFunction(A, -0.5, rtol=r, factorise=choice)._certified.solver)
            for r in rtols
        ]
        for choice in (None, True, False)
    )
    assert late == at_once and sum(late) < sum(never)


def test_a_product_form_and_factorise_true_get_factors_at_once(rounds):
    A, dense = make_problem()
    dense.check(fl.OperatorFunction(A, heat)(smooth), dense.apply(heat, smooth))
    dense.check(fl.OperatorFunction(A, -0.5, factorise=True)(smooth), dense.solve(smooth, 0.5))
    assert not rounds


def test_without_compiled_kernels_factors_take_over(rounds, monkeypatch):
    monkeypatch.setattr(
        "fraclap_dolfinx.algebra.solvers._truth_solver.kernels", lambda *arguments: None
    )
    A, dense = make_problem()
    F = fl.OperatorFunction(A, -0.5)
    dense.check(F(smooth), dense.solve(smooth, 0.5))
    assert F._certified.solver.factors() and not rounds


@pytest.mark.partition
def test_steps_in_time_and_a_steady_state(rounds):
    A, dense = make_problem(False, "hexahedron", 4)
    u = interpolate(A.V, lambda x: 0.3 + 0.2 * np.cos(np.pi * x[0]) * x[1])
    F = (u**3 + u - 2 * ufl.SpatialCoordinate(A.V.mesh)[2]) * ufl.TestFunction(A.V) * ufl.dx
    oracle = DenseEquation([dense], [np.sqrt], [F], [u])
    (later,), steady = oracle.states([0.3]), oracle.steady()
    with fl.FractionalProblem(A, 0.5, F, u) as problem:
        list(problem.steps([0.3], rtol=1e-5))
        assert rounds and dense.distance(u, later) <= 1e-4 * dense.norm(later)
        rounds.clear()
        problem.solve(rtol=1e-8)
        assert rounds and dense.distance(u, steady) <= 3e-8 * dense.norm(steady)


def test_samples_and_sensors_agree_with_those_of_factors(rounds, monkeypatch):
    V, points = space("triangle", 12), np.random.default_rng(0).random((9, 2))

    def results():
        with fl.MaternField(V, nu=0.7, length=0.8) as field:
            posterior = field.condition(points, np.sin(5 * points[:, 0]), noise=0.5)
            return gather(V, field.sample(9, seed=1)[-1]), gather(V, posterior.mean)

    monkeypatch.setattr(policy, "FACTORISATION_COST", np.inf)
    in_lanes = results()
    assert len(rounds) > 20
    rounds.clear()
    monkeypatch.setattr(policy, "MIN_LANE_NONZEROS", np.inf)
    for ours, other in zip(in_lanes, results(), strict=True):
        assert np.linalg.norm(ours - other) <= 1e-6 * np.linalg.norm(other)
    assert not rounds
