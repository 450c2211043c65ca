"""The calls of equations that `ufl.derivative` makes from an energy."""

from mpi4py import MPI  # noqa: F401

import ufl
from case import call
from dolfinx import fem
from oracles import scatter

import fraclap_dolfinx as fl


@call(most_dofs=(20, 60))
def minimum_of_an_energy(case):
    problem, draws, oracle = case.problem, case.draws, case.oracle
    s, is_square = draws.between("s", 0.1, 1.2), draws.chance("square", 0.5)
    rate, f, u = case.eigenvalue() ** s, problem.field(), fem.Function(problem.V)
    half, misfit = fl.power(problem.A, s / 2, u), u - scatter(problem.V, f)
    energy = ufl.inner(half, half) if is_square else ufl.inner(u, fl.power(problem.A, s, u))
    energy += fem.Constant(problem.mesh, rate) * ufl.inner(misfit, misfit)
    weight = 1 if problem.density is None else problem.density
    equation = fl.Equation(ufl.derivative(weight * energy * ufl.dx, u), u)
    case.rtol *= 10
    case.do(equation.solve, rtol=case.rtol / 10)
    lifting, M = oracle.lifting, oracle.M
    exact = lifting + oracle.apply(lambda lam: rate / (lam**s + rate), M @ (f - lifting))
    if not is_square:  # the first factor u keeps its lifting
        exact -= oracle.apply(lambda lam: lam**s / (lam**s + rate), M @ lifting) / 2
    size = oracle.norm(f) + oracle.norm(lifting)
    case.judge_unbounded(u, exact, (problem.blur + 1e-12) * size)
