"""The calls of equations."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from case import call
from dolfinx import fem
from meshes import COMM
from oracles import DenseEquation, scatter
from scipy import optimize, special
from systems.posed import LUMPED, shared_file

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
    is_lumped = V.ufl_element().degree == 1 and draws.apart().chance("lumped")
    F = (
        weight
        * ufl.inner(
            (1 + ufl.inner(u, u) / fem.Constant(V.mesh, 4 * problem.unit**2)) * u - f,
            ufl.TestFunction(V),
        )
        * (LUMPED if is_lumped else ufl.dx(degree=5))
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


def _in_mass(problem, expression):
    """Return m(expression, v)."""
    weight = 1 if problem.density is None else problem.density
    return weight * ufl.inner(expression, ufl.TestFunction(problem.V)) * ufl.dx


def _low_modes(case, s):
    """Return a few slow modes as one field, the function that scales each, and the fastest rate."""
    oracle = case.oracle
    count = min(oracle.nullity + 3, len(oracle.lam))
    weights = oracle.modes[:, :count].T @ oracle.M @ case.problem.field()
    rates = oracle.lam[:count] ** s
    fastest = rates.max(initial=0.0) or 1.0
    return lambda f: oracle.modes[:, :count] @ (weights * f(rates / fastest)), fastest


def _judge_obstacle(case, s, rate):
    """Press (Aˢ + rate) u = rate f under its median value, against bounded least squares."""
    problem, oracle = case.problem, case.oracle
    if not len(oracle.lam):
        return
    f, u, roots = (
        problem.field("pressed"),
        fem.Function(problem.V),
        np.sqrt(oracle.lam**s / rate + 1),
    )
    in_modes, lifting = oracle.modes.T @ oracle.M, oracle.lifting[oracle.P.argmax(axis=0)]
    matrix, target = roots[:, None] * in_modes @ oracle.P, in_modes @ (f - oracle.lifting) / roots
    top = COMM.bcast(float(np.median(lifting + np.linalg.solve(matrix, target))))
    sizes = np.linalg.norm(matrix, axis=0)
    unit = np.linalg.norm(target) + np.linalg.norm(sizes * (top - lifting)) or 1.0
    bounds = -np.inf, sizes * (top - lifting) / unit
    found = optimize.lsq_linear(matrix / sizes, target / unit, bounds, method="bvls", tol=1e-14)
    rest = fem.Constant(problem.mesh, rate) * (u - scatter(problem.V, f))
    with fl.Equation(_in_mass(problem, fl.power(problem.A, s, u) + rest), u) as equation:
        equation.solve(rtol=1e-6, bounds=(None, top))
    _judge_steps(case, u, oracle.lifting + oracle.P @ (unit * found.x / sizes), 1e-6, 0.0)


def _judge_steps(case, u, exact, rtol, size):
    assert case.oracle.distance(u, exact) <= 20 * rtol * max(case.oracle.norm(exact), size)


@call(harsh=False, most_dofs=(20, 60))
def equation_of_any_order_in_time(case):
    problem, draws, lifting = case.problem, case.draws, case.oracle.lifting
    s, order = draws.between("s", 0.1, 1.2), draws.pick("order", [0.4, 0.9, 1.0, 1.5, 2.0])
    (modes, fastest), rtol = _low_modes(case, s), max(case.rtol, 1e-4)
    u, t = fem.Function(problem.V), fem.Constant(problem.mesh, 0.0)
    factor, span = fem.Constant(problem.mesh, draws.unit("equation")), fastest ** (-1 / order)
    F = factor * _in_mass(problem, fl.Dt(u, order) + fl.power(problem.A, s, u))
    equation, start = fl.Equation(F, u), draws.pick("start", [0.0, 1e5]) * span
    options = {"t": t, "rtol": rtol, "breaks": [start + 0.3 * span] * draws.chance("break")}
    if order % 1 == 0 and draws.chance("fixed steps"):
        options["dt"] = span / 10

    def march():
        u.x.array[:], t.value = scatter(problem.V, lifting + modes(np.ones_like)).x.array, start
        for time in (0.5, 1):
            list(equation.steps([start + time * span], **options))
            if time < 1 and draws.record["saved"]:
                with shared_file() as path:
                    equation.save(path)
                    u.x.array[:] = 0
                    t.value = equation.load(path)

    draws.chance("saved")
    case.do(march)
    k = np.arange(60)[:, None]  # Mittag-Leffler's series
    exact = lifting + modes(lambda z: ((-z) ** k * special.rgamma(order * k + 1)).sum(axis=0))
    _judge_steps(case, u, exact, rtol, case.oracle.norm(modes(np.ones_like)))
    _judge_obstacle(case, s, fastest)


@call(harsh=False, most_dofs=(20, 60))
def equation_with_a_constraint_and_moving_values(case):
    problem, draws, oracle, V = case.problem, case.draws, case.oracle, case.problem.V
    s, unit = draws.between("s", 0.1, 1.2), fem.Constant(problem.mesh, draws.unit("constraint"))
    (modes, fastest), rtol = _low_modes(case, s), max(case.rtol, 1e-4)
    u, w = scatter(V, oracle.lifting + modes(np.ones_like)), fem.Function(V)
    growth = fem.Constant(problem.mesh, fastest) * scatter(V, oracle.lifting)
    F = [
        _in_mass(problem, fl.Dt(u) + w / unit - growth),
        _in_mass(problem, w - unit * fl.power(problem.A, s, u)),
    ]
    values = [bc.g.value if hasattr(bc.g, "value") else bc.g.x.array for bc in problem.bcs]
    first = list(map(np.array, values))

    def update(time):
        for now, start in zip(values, first, strict=True):
            now[...] = start * (1 + fastest * time)

    with fl.Equation(F, [u, w]) as equation:
        list(equation.steps([1 / fastest], rtol=rtol, update=update))
    _judge_steps(case, u, 2 * oracle.lifting + modes(lambda z: np.exp(-z)), rtol, 0.0)


@call(lifted=False, most_dofs=(20, 60))
def steady_equation_with_nested_powers(case):
    problem, draws, oracle = case.problem, case.draws, case.oracle
    inner, outer = draws.between("inner", 0.1, 1), draws.between("outer", -1, 0.5)
    rate, f = case.eigenvalue() ** (inner + outer), problem.field()
    u, A = fem.Function(problem.V), problem.A
    rest = fem.Constant(problem.mesh, rate) * (u - scatter(problem.V, f))
    equation = fl.Equation(_in_mass(problem, fl.power(A, outer, fl.power(A, inner, u)) + rest), u)
    case.rtol *= 10
    case.do(equation.solve, rtol=case.rtol / 10)
    exact = oracle.apply(
        lambda lam: rate / (np.where(lam > 0, lam ** (inner + outer), 0) + rate), oracle.M @ f
    )
    case.judge_unbounded(u, exact, (problem.blur + 1e-12) * oracle.norm(f))
