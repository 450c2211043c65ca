"""Cholesky factors in lanes, against dense solves with the same matrices."""

import numpy as np
import pytest
from meshes import COMM, interpolate, rough, space
from oracles import Dense, gather
from scipy import linalg, sparse

import fraclap_dolfinx as fl
from fraclap_dolfinx.algebra.multishift._sums import to_pencil_units
from fraclap_dolfinx.algebra.solvers._cholesky import LaneCholesky
from fraclap_dolfinx.algebra.solvers._v_cycle import zeros_in_lanes
from fraclap_dolfinx.poles._factors import PetscFactors
from fraclap_dolfinx.poles._lane_factors import LaneFactors, assignment
from fraclap_dolfinx.poles._solver import PoleSolver
from fraclap_dolfinx.scalar._rational import RationalApproximant

# The cube's supernodes are wider than the lanes, and taller than a chunk of rows.
MESHES = [("interval", 2, 1), ("interval", 30, 2), ("triangle", 9, 2), ("hexahedron", 8, 1)]
FRACTIONS = RationalApproximant.of(1.0, np.r_[0, np.geomspace(1, 1e4, 10)], np.arange(1, 12))
ONE_POLE = RationalApproximant.of(1.0, 0.0, 1.0)


def heat(lam):
    return np.exp(-1e-2 * lam)


def operator(cell="triangle", n=6, degree=1, is_dirichlet=True):
    V = space(cell, n, degree)
    return fl.EllipticOperator(V, [fl.zero_boundary(V)] if is_dirichlet else [])


def dense_matrices(pencil):
    """Return S and M on every rank, from PETSc's rows."""
    shape = pencil.size, pencil.total
    parts = (sparse.csr_matrix(X.matrix.getValuesCSR()[::-1], shape) for X in (pencil.S, pencil.M))
    return [sparse.vstack(COMM.allgather(part)).toarray() for part in parts]


def whole(rows):
    return np.concatenate(COMM.allgather(rows), axis=-1)


def assert_close(ours, exact):
    assert np.abs(ours - exact).max() <= 1e-10 * np.abs(exact).max()


@pytest.mark.parametrize("mesh", MESHES)
def test_kernels_solve_for_any_number_of_shifts_and_loads(mesh):
    A_h = operator(*mesh)._discrete.A_h
    symbolic, (S, M), rng = (
        A_h.symbolic_factor,
        dense_matrices(A_h.pencil),
        np.random.default_rng(0),
    )
    shifts = [(1.0, 0.0), (0.0, 1.0), *((1.0, t) for t in np.geomspace(1e-3, 1e30, 6))]
    loads, work = rng.normal(size=(13, len(S))), zeros_in_lanes(len(S), float)
    exact = np.array([np.linalg.solve(a * S + b * M, loads.T).T for a, b in shifts])
    assert_close(symbolic.multiply(2.0, 3.0, loads), loads @ (2 * S + 3 * M))
    for count in range(1, 9):
        factor, weights = LaneCholesky(symbolic, shifts[:count], work), rng.normal(size=(3, count))
        for size in (1, 3, 9, 13):
            results = np.ones((size, len(S)))
            factor.add(weights[0], loads[:size], results, is_measured=True)
            assert_close(results - 1, np.tensordot(weights[0], exact[:count, :size], 1))
        combined, separate = np.zeros((1, len(S))), np.zeros((3, len(S)))
        factor.combine(weights, loads[:3], combined)
        assert_close(combined, np.einsum("jp,pji->i", weights, exact[:count, :3]))
        factor.separate(weights, loads[:1], separate)
        assert_close(separate, weights @ exact[:count, 0])
        for index, block, x in factor.solutions(loads):
            assert_close(x, exact[index, block])


def test_petscs_own_ordering_serves_without_metis(monkeypatch):
    monkeypatch.setattr("fraclap_dolfinx.algebra.solvers._cholesky._DISSECTION", "nd")
    A = operator("tetrahedron", 4)
    dense = Dense(A.V, [fl.zero_boundary(A.V)])
    dense.check(fl.OperatorFunction(A, -0.5)(rough), dense.solve(rough, 0.5))


def spoil(factor):
    values = np.frombuffer(factor._symbolic.kernels.ffi.buffer(factor._values))
    values *= 1 + 1e-4 * np.sin(np.arange(len(values)))


@pytest.mark.parametrize("size", [1, 7])
def test_kernels_measure_the_true_residuals_of_spoiled_factors(size):
    A_h = operator("triangle", 7, 2)._discrete.A_h
    pencil, (S, M) = A_h.pencil, dense_matrices(A_h.pencil)
    shifts = [(1.0, 0.0), (0.0, 1.0), (1.0, 0.1), (1.0, 3.0), (0.5, 1.0)]
    factor = LaneCholesky(A_h.symbolic_factor, shifts, zeros_in_lanes(len(S), float))
    spoil(factor)
    loads = np.random.default_rng(0).normal(size=(size, len(S)))
    for weights, (a, b) in zip(np.eye(len(shifts)), shifts, strict=True):
        x = np.zeros_like(loads)
        squares = factor.add(weights, loads, x, is_measured=True)[:, weights.argmax()]
        residuals = (x @ (a * S + b * M) - loads) * whole(pencil.dual_weights)
        expected = np.c_[(residuals**2).sum(axis=1), x**2 @ whole(pencil.roundoff_weights).T]
        np.testing.assert_allclose(squares, expected, rtol=1e-6)


def test_kernels_report_a_zero_pivot():
    symbolic = operator()._discrete.A_h.symbolic_factor
    with pytest.raises(fl.ConvergenceError, match="a factorisation failed"):
        LaneCholesky(symbolic, [(1.0, 1.0), (0.0, 0.0)], zeros_in_lanes(symbolic.size, float))


@pytest.mark.partition
@pytest.mark.crowd
@pytest.mark.parametrize("is_dirichlet", [True, False])
@pytest.mark.parametrize("phi", [-0.5, -1, -2.3, 1.5, heat])
def test_no_bound_rests_on_the_factors(phi, is_dirichlet):
    A = operator(is_dirichlet=is_dirichlet)
    dense = Dense(A.V, [fl.zero_boundary(A.V)] * is_dirichlet, nullity=int(not is_dirichlet))
    F, f = fl.OperatorFunction(A, phi, rtol=1e-9), interpolate(A.V, rough)
    if not is_dirichlet:
        f = fl.apply(A, lambda lam: lam / (1 + lam), f).u  # of mean zero
    exact = F(f)
    stages = F._certified.solver.factors()._stages
    for factor in {getattr(stage.factor, "_factor", stage.factor) for stage in stages} - {None}:
        spoil(factor)
    with pytest.warns(fl.AccuracyWarning, match="inexact solves"):
        spoiled = F(f)
    error = dense.distance(spoiled.u, gather(A.V, exact.u))
    assert exact.error_bound < error - exact.error_bound <= spoiled.error_bound


@pytest.mark.partition
@pytest.mark.crowd
@pytest.mark.parametrize("is_dirichlet", [True, False])
@pytest.mark.parametrize("phi", [-0.5, -1, -2.3, 1.5, heat])
@pytest.mark.parametrize("count", [1, 11])
def test_results_and_round_off_are_those_of_petscs_factors(phi, is_dirichlet, count):
    A = operator(is_dirichlet=is_dirichlet)
    A_h, fit = A._discrete.A_h, fl.OperatorFunction(A, phi)._certified.fit
    rational = to_pencil_units(A_h.pencil, fit.rational)
    loads = np.array([A_h.load(A_h.pencil.random(seed)).vector for seed in range(count)])
    settings = {"ksp_type": "preonly", "pc_type": "cholesky"}
    with PetscFactors(A_h, rational, settings, is_redundant=True) as petsc:
        expected = petsc.sum(fit.residual_weights, loads)
    factors = LaneFactors(A_h, rational)
    ours = factors.sum(fit.residual_weights, loads)
    assert_close(whole(ours.rows), whole(expected.rows))
    assert np.array_equal(factors.times(loads), ours.rows)
    np.testing.assert_allclose(ours.rounding, expected.rounding, rtol=1e-3)
    assert np.all(ours.solves < 10 * (expected.solves + expected.rounding))


@pytest.mark.partition
@pytest.mark.crowd
@pytest.mark.parametrize("kind", ["lanes", "petsc_factors"])
@pytest.mark.parametrize("mesh", [("interval", 1, 3), ("triangle", 5, 1)])
def test_partial_fractions_with_a_null_space_and_a_pole_at_zero(mesh, kind, request):
    if kind != "lanes":
        request.getfixturevalue(kind)
    A_h = operator(*mesh, is_dirichlet=False)._discrete.A_h
    lam, Z = linalg.eigh(*dense_matrices(A_h.pencil))
    terms = FRACTIONS.weights[:, None] * FRACTIONS.values(A_h.pencil.units.eigenvalue(lam[1:]))
    loads = np.array([A_h.load(A_h.pencil.random(seed)).vector for seed in range(10)])
    exact = np.einsum("km,jm,im->kji", terms, whole(loads) @ Z[:, 1:], Z[:, 1:])
    weights = np.random.default_rng(0).normal(size=(len(FRACTIONS), 3)).T  # stored by columns
    with PoleSolver(A_h, FRACTIONS) as solver:
        combined = solver.combine(weights, loads[:3], 0.0)
        assert_close(whole(combined), np.einsum("jk,kji->i", weights, exact[:, :3]))
        assert_close(whole(solver.separate(weights, loads[0], 0.0)), weights @ exact[:, 0])
        each = np.zeros_like(exact)
        for k, block, x in solver.solve_each_pole(solver.gather(loads)):
            each[k, block] += x
        assert_close(COMM.allreduce(each), exact)
        assert isinstance(solver.factors(), LaneFactors) is (kind == "lanes")


@pytest.mark.parametrize("ranks", [1, 2, 3, 12, 50])
@pytest.mark.parametrize(
    "rational", [FRACTIONS, FRACTIONS.times_power(2), ONE_POLE.times_power(-3)]
)
def test_each_group_of_ranks_has_each_term_once(rational, ranks):
    parts = [assignment(rational, rank, ranks) for rank in range(ranks)]
    for group in range(parts[0].groups):
        members = [part for part in parts if part.group == group]
        solved = [k for p in members for k in (*p.terms, *(p.sources if p.is_leader else ()))]
        assert sorted(solved) == list(range(len(rational)))
        assert np.ptp([len(part.terms) for part in members]) <= 1
