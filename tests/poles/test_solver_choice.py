"""The solvers that only large problems or many ranks reach, on problems with a dense oracle."""

from types import SimpleNamespace

import numpy as np
import pytest
from meshes import COMM, interpolate, rough, smooth, space
from oracles import Dense

import fraclap_dolfinx as fl
from fraclap_dolfinx.algebra.pencil._pencil import SolverHints
from fraclap_dolfinx.algebra.runtime._options import Options
from fraclap_dolfinx.algebra.solvers import _policy as policy
from fraclap_dolfinx.poles import _factors
from fraclap_dolfinx.poles._shared_poles import SharedPoleFit
from fraclap_dolfinx.poles._solver import PoleSolver

SolverKind = policy.SolverKind


def heat(lam):
    return np.exp(-1e-3 * lam)


def make_problem(cell="triangle", n=10, **options):
    V = space(cell, n)
    bcs = [fl.zero_boundary(V)]
    return fl.EllipticOperator(V, bcs, **options), Dense(V, bcs)


def check(F, dense, phi, count=7):
    fields = [interpolate(dense.V, lambda x, k=k: rough(x) + k * smooth(x)) for k in range(count)]
    dense.check(F(fields[0]), dense.apply(phi, fields[0]))
    for row, f in zip(F.apply_many([f.x.array for f in fields]), fields, strict=True):
        assert dense.distance(row, dense.apply(phi, f)) <= 1e-8 * dense.norm(dense.apply(phi, f))


def packages(F):
    solvers = F._certified.solver.factors()._solvers.values()
    local = {(s.ksp.getPC().getType(), s.ksp.getPC().getFactorSolverType()) for s in solvers}
    return set().union(*COMM.allgather(local))


@pytest.mark.parametrize(
    "dimension, dofs, solver_kinds, poles_get_factors",
    [
        (1, 1e8, [SolverKind.CHOLESKY], True),
        (3, 1e3, [SolverKind.CHOLESKY], True),
        (2, 1e6, [SolverKind.AMG, SolverKind.CHOLESKY], True),
        (2, 1e7, [SolverKind.AMG, SolverKind.ROBUST_AMG], True),
        (3, 40_000, [SolverKind.AMG, SolverKind.ROBUST_AMG, SolverKind.CHOLESKY], True),
        (3, 40_001, [SolverKind.AMG, SolverKind.ROBUST_AMG, SolverKind.CHOLESKY], False),
        (3, 1e6, [SolverKind.AMG, SolverKind.ROBUST_AMG], False),
    ],
)
def test_the_policy_is_the_table_of_the_manual(dimension, dofs, solver_kinds, poles_get_factors):
    pencil = SimpleNamespace(
        hints=SolverHints(dimension), total=dofs, comm=SimpleNamespace(mpi=COMM)
    )
    assert policy.truth_solver_kinds(pencil, Options(), False) == solver_kinds
    assert policy.factors_are_worthwhile(pencil, Options()) is poles_get_factors
    assert policy.factors_are_worthwhile(pencil, Options(values={"pc_type": "lu"}))
    for option in ({"pc_type": "gamg"}, {"ksp_type": "cg"}, {"ksp_rtol": 0.1}, {"ksp_max_it": 9}):
        assert not policy.factors_are_worthwhile(pencil, Options(values=option))


@pytest.mark.parametrize("cell, n", [("triangle", 10), ("tetrahedron", 5)])
def test_mumps_takes_over_from_petscs_own_factors(cell, n, monkeypatch, petsc_factors):
    monkeypatch.setattr(policy, "_MAX_NATIVE_FACTOR_DOFS", 0)
    A, dense = make_problem(cell, n)
    dense.check(fl.solve(A, rough, 0.4), dense.solve(rough, 0.4))
    F = fl.OperatorFunction(A, -0.4)
    check(F, dense, lambda lam: lam**-0.4)
    assert packages(F) == {("cholesky", "mumps")}


def test_a_large_cube_gets_no_factors(monkeypatch, multigrid):
    monkeypatch.setattr(policy, "_MAX_POLE_FACTOR_DOFS_3D", 0)
    A, dense = make_problem("hexahedron", 7)
    F = fl.OperatorFunction(A, -1.4)
    check(F, dense, lambda lam: lam**-1.4, count=3)
    assert not F._certified.solver.factors()


def test_a_factorisation_that_the_options_name_is_used():
    A, dense = make_problem(petsc_options={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"})
    F = fl.OperatorFunction(A, -0.5)
    check(F, dense, lambda lam: lam**-0.5)
    assert packages(F) == {("lu", "mumps")}


@pytest.mark.partition
@pytest.mark.crowd
@pytest.mark.parametrize("phi", [-0.5, -1, -1.3, 0.5, heat])
def test_each_of_petscs_factors_is_on_one_rank(phi, petsc_factors):
    """One pole leaves ranks without any, and a product form passes its solutions between them."""
    A, dense = make_problem("triangle", 5)
    with fl.OperatorFunction(A, phi) as F:
        check(F, dense, phi if callable(phi) else lambda lam: lam ** float(phi), count=5)
        counts = COMM.allgather(len(F._certified.solver.factors()._solvers))
        assert (
            sum(counts) == F._certified.solver._num_distinct_shifts
            and max(counts) - min(counts) <= 1
        )


@pytest.mark.partition
@pytest.mark.crowd
def test_poles_are_assigned_to_ranks_with_no_cells():
    V = space("interval", 1, 3)
    dense = Dense(V, [], nullity=1)
    check(fl.OperatorFunction(fl.EllipticOperator(V, []), 0.5), dense, np.sqrt, count=4)


@pytest.mark.skipif(COMM.size == 1, reason="one rank has nothing to distribute over")
@pytest.mark.parametrize("phi", [np.sqrt, heat])
def test_factors_that_fit_on_no_rank_are_distributed(phi, monkeypatch):
    A, dense = make_problem()
    whole = _factors.plans

    def plans(*arguments, **options):
        return [
            p._replace(doubles=np.inf) if p.is_redundant else p
            for p in whole(*arguments, **options)
        ]

    monkeypatch.setattr("fraclap_dolfinx.poles._factors.plans", plans)
    F = fl.OperatorFunction(A, phi)
    check(F, dense, phi)
    assert F._certified.solver.factors().pencil is A._discrete.A_h.pencil


def test_slowly_changing_loads_take_fewer_iterations_and_keep_their_bounds(multigrid):
    V = space("quadrilateral", 30)
    bcs = [fl.zero_boundary(V)]
    A, dense, counts = fl.EllipticOperator(V, bcs), Dense(V, bcs), []
    F, solver = fl.OperatorFunction(A, -0.6, rtol=1e-6, factorise=False), A._discrete.A_h.solver
    loads = [lambda x, t=t: np.tanh(smooth(x) * (1 + t / 50)) for t in range(10)]
    for f in [*loads, rough, 0.0, loads[0], loads[0]]:
        before = solver.iterations
        dense.check(F(f), dense.solve(f, 0.6), 1e-6)
        counts.append(solver.iterations - before)
    assert max(counts[6:10]) < 0.3 * counts[0]

    # The matrix uses no warm start, so it is the same map each time.
    K, x = F.matrix(), interpolate(V, smooth)
    first, second = K.createVecs()
    K.mult(x.x.petsc_vec, first)
    F(rough)
    K.mult(x.x.petsc_vec, second)
    assert np.array_equal(first.array, second.array)


@pytest.mark.partition
@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}])
def test_one_set_of_poles_serves_a_family_and_sums_its_loads(options):
    A, dense = make_problem("triangle", 8, petsc_options=options)
    discrete = A._discrete

    def family(lam):
        steps = np.geomspace(1e-5, 1e3, 20)[:, None]
        return np.vstack([1 / (1 + steps * lam**s) for s in (0.2, 0.6, 1)]), 1.0

    fit = SharedPoleFit(discrete.A_h, family, 1e-6)
    poles = PoleSolver(discrete.A_h, fit.fractions)
    functions = [lambda lam: 1 / (1 + 0.03 * lam**0.45), lambda lam: np.exp(-0.1 * lam**0.3)]
    weights = fit.weights(np.array([phi(fit.lam) for phi in functions]))
    loads = [discrete.A_h.load(discrete.vector("f", f)) for f in (smooth, rough)]
    x = poles.combine(weights, np.array([b.scale * b.vector for b in loads]), 1e-8)
    exact = dense.apply(functions[0], smooth) + dense.apply(functions[1], rough)
    assert dense.distance(discrete.field(x), exact) < 2e-6 * dense.norm(exact)
    assert fit.error <= 1e-6 and len(poles) < 25
    poles.destroy()
