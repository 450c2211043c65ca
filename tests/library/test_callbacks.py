"""A callback's error reaches every rank, and a number that differs between them is refused."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import COMM, laplace, left, space

import fraclap_dolfinx as fl

pytestmark = pytest.mark.partition


def fail():
    if COMM.rank == COMM.size - 1:
        raise KeyError("no data on this rank")


@pytest.fixture
def A():
    V = space("triangle", 4)
    A = fl.EllipticOperator(V, [fl.zero_boundary(V)])
    norm = fl.solve(A, 1.0, 0.5).norm
    yield A
    assert fl.solve(A, 1.0, 0.5).norm == norm  # the ranks are still in step


def test_an_error_on_one_rank_is_raised_on_all(A):
    V, u, sensors = A.V, fem.Function(A.V), [[0.5, 0.5]]

    def between_collective_calls(u):
        values = fl.point_values(u, sensors)
        fail()
        return values[0], fl.point_load(V, sensors)

    def problem(msh):
        W = fem.functionspace(msh, ("Lagrange", 1))
        fail()
        return fl.EllipticOperator(W, [fl.zero_boundary(W)]), 1.0

    for call in [
        lambda: fl.gradient(A, 1.0, 0.5, lambda u: fail() or (1.0, u), u, []),
        lambda: fl.gradient(A, 1.0, 0.5, between_collective_calls, u, []),
        lambda: fl.gradient(A, 1.0, 0.5, lambda u: fail() or (fl.solve(A, u, 1).norm, u), u, []),
        lambda: fl.adapt(problem, V.mesh, 0.5),
        lambda: fl.solve(A, lambda x: fail() or x[0], 0.5),
        lambda: fl.apply(A, lambda lam: fail() or 1 / lam, 1.0),
        lambda: fl.OperatorFunction(A, lambda lam: fail() or 1 / lam),
        lambda: fl.FractionalProblem(A, lambda lam: fail() or lam, 0, u),
    ]:
        with pytest.raises(KeyError, match="no data"):
            call()


@pytest.mark.parametrize("kind", [KeyError, SystemExit])
def test_a_phi_or_a_load_may_fail_at_any_call(A, kind):
    u, calls = fem.Function(A.V), []
    F = (u**3 - 1) * ufl.TestFunction(A.V) * ufl.dx

    def root(x):
        if x.size == 1 and not x.any():  # a φ is allowed to fail at 0
            return 1.0
        calls.append(x)
        if COMM.rank == COMM.size - 1 and len(calls) == fatal:
            raise kind("no data on this rank")
        return 1 + x**0.5

    for call in [
        lambda: fl.solve(A, lambda x: root(abs(x[0])), 0.5),
        lambda: fl.apply(A, root, 1.0, rtol=0.1),
        lambda: fl.OperatorFunction(A, root, rtol=0.1)(1.0),
        lambda: u.x.array.fill(0) or fl.FractionalProblem(A, root, F, u).solve(rtol=0.1),
    ]:
        fatal = 0
        calls.clear()
        call()
        # A lone rank makes the serial calls too, and cannot hang.
        for fatal in range(1, COMM.allgather(len(calls))[-1] + 1, 1 if COMM.size > 1 else 9):  # noqa: B007
            calls.clear()
            with pytest.raises(kind, match="no data"):
                call()


def test_a_refusal_within_a_callback_is_raised_once(A):
    def J(u):
        try:
            return 1.0, fl.point_load(A.V, [[5, 5]], [1, 2])
        except ValueError as error:
            raise LookupError("bad sensors") from error

    with pytest.raises(LookupError, match="bad sensors"):
        fl.gradient(A, 1.0, 0.5, J, fem.Function(A.V), [])


@pytest.mark.skipif(COMM.size == 1, reason="one rank agrees with itself")
def test_a_number_that_differs_between_the_ranks_is_refused(A):
    V, u, number = A.V, fem.Function(A.V), 1.0 + COMM.rank
    constant, load = fem.Constant(V.mesh, number), -ufl.TestFunction(V) * ufl.dx
    held = fem.dirichletbc(number, fem.locate_dofs_geometrical(V, left), V)
    for call in [
        lambda: fl.gradient(A, 1.0, 0.5, lambda u: (number, u), u, []),
        lambda: fl.gradient(A, 1.0, 0.5, constant * u * ufl.dx, u, []),
        lambda: fl.solve(A, number, 0.5),
        lambda: fl.solve(A, fem.form(constant * load), 0.5),
        lambda: fl.apply(A, lambda lam: 1 / (number + lam), 1.0),
        lambda: fl.EllipticOperator(V, [], a=laplace(V, constant)),
        lambda: fl.EllipticOperator(V, [held]),
        lambda: fl.FractionalProblem(A, 0.5, load, u).solve(bounds=(None, number)),
        lambda: fl.FractionalProblem(A, 0.5, load, u).solve(bounds=(constant, None)),
    ]:
        with pytest.raises(ValueError, match="the same on every rank"):
            call()
    rounded = np.nextafter(1.0, 2) if COMM.rank else 1.0
    assert fl.gradient(A, 1.0, 0.5, lambda u: (rounded, u), u, []).value == 1.0
