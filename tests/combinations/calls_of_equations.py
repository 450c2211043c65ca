"""The calls of equations."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from case import call
from dolfinx import fem
from oracles import DenseEquation, scatter

import fraclap_dolfinx as fl


def _equation(case):
    """Return a monotone equation whose terms are all of a size, its function, and its oracle."""
    problem, draws, V = case.problem, case.draws, case.problem.V
    s, oracle = draws.between("s", 0.1, 1.2), case.oracle
    rate = (oracle.spectrum[0] if len(oracle.spectrum) else 1.0) ** s
    start = oracle.lifting + oracle.apply(
        np.ones_like, oracle.M @ (problem.field() - oracle.lifting)
    )
    u, f = scatter(V, start), scatter(V, problem.field("load"))
    weight = fem.Constant(V.mesh, rate * draws.size("strength", 0.1, 3))
    weight = weight if problem.density is None else weight * problem.density
    F = (
        weight
        * ufl.inner(
            (1 + ufl.inner(u, u) / fem.Constant(V.mesh, 4 * problem.unit**2)) * u - f,
            ufl.TestFunction(V),
        )
        * ufl.dx(degree=5)
    )
    inner = (abs(problem.unit_points - 0.5).max(axis=1) < 0.3) & draws.chance("bcs", 0.3)
    nodes = np.flatnonzero(scatter(V, np.repeat(inner, problem.block)).x.array[:: problem.block])
    bcs = [fem.dirichletbc(f, nodes.astype(np.int32))] if inner.any() else []
    dense = DenseEquation([oracle], [lambda lam: lam**s], [F], [u], bcs)
    return fl.FractionalProblem(problem.A, s, F, u, bcs=bcs), u, dense, rate


@call(most_dofs=(20, 60))
def steady_equation(case):
    equation, u, dense, _ = _equation(case)
    exact, case.rtol = dense.steady(), 10 * case.rtol
    equation.solve(rtol=case.rtol / 10)
    case.judge_unbounded(u, exact, (case.problem.blur + 1e-12) * case.oracle.norm(exact))


@call(harsh=False, most_dofs=(20, 60))
def equation_in_time(case):
    equation, u, dense, rate = _equation(case)
    times, rtol = [0.02 / rate, 1 / rate], max(case.rtol, 1e-5)
    exact, implicit = (
        dense.states(times) if len(dense.directions.T) else [dense.start] * 2,
        case.draws.chance("implicit", 0.3),
    )
    for index, _ in enumerate(equation.steps(times, rtol=rtol, implicit=implicit)):
        assert case.oracle.distance(u, exact[index]) <= 10 * rtol * case.oracle.norm(exact[index])
