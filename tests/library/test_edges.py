"""Degenerate loads, extreme scales and unusual partitions, with every method."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, mesh
from meshes import (
    COMM,
    dirichlet,
    everywhere,
    interpolate,
    laplace,
    left,
    mass,
    rough,
    smooth,
    space,
)
from oracles import Dense, gather

import fraclap_dolfinx as fl

pytestmark = pytest.mark.parametrize("method", ["krylov", "gauss", "sinc", "rbm"])


def problem(V, **forms):
    bcs = [fl.zero_boundary(V)]
    return fl.EllipticOperator(V, bcs, **forms), Dense(V, bcs)


def test_zero_load_has_bound_zero(method):
    A, _ = problem(space("triangle", 6))
    x, v = ufl.SpatialCoordinate(A.V.mesh), ufl.TestFunction(A.V)
    for f in (0, 0.0, fem.Function(A.V), 0 * x[0], 0 * v * ufl.dx(A.V.mesh), lambda x: 0 * x[0]):
        solution = fl.solve(A, f, 0.5, method=method)
        assert not solution.u.x.array.any() and solution.error_bound == solution.norm == 0
    if method in ("krylov", "rbm"):
        model = fl.reduce(A, 0, method=method)
        online = model.online(points=[[0.5, 0.5]])
        assert model.dim == 0 and not model.solve_many([0.1, 0.9]).any()
        assert online.outputs(0.5) == online.error_bound(0.5) == online.norm(0.5) == 0
        assert model.derivative(0.5).error_bound == 0
        assert (
            fl.evolve(A, 0, 0.5, [1], f=0)[0].error_bound
            == fl.apply_power(A, 0, 1).error_bound
            == 0
        )


@pytest.mark.parametrize("k", [1, 15])
def test_a_single_eigenvector(method, k, either_solver):
    A, dense = problem(space("quadrilateral", 16))
    f = interpolate(A.V, lambda x: np.sin(k * np.pi * x[0]) * np.sin(k * np.pi * x[1]))
    solution, angle = fl.solve(A, f, 0.6, method=method), k * np.pi / 16
    eigenvalue = 24 * 16**2 * np.sin(angle / 2) ** 2 / (2 + np.cos(angle))
    dense.check(solution, gather(A.V, f) * eigenvalue**-0.6)
    assert method != "krylov" or solution.num_solves <= 4


@pytest.mark.partition
@pytest.mark.parametrize(
    "cell, n", [("interval", 2), ("interval", 4), ("quadrilateral", 2), ("triangle", 3)]
)
def test_fewer_dofs_than_vectors_or_ranks(method, cell, n):
    A, dense = problem(space(cell, n))
    dense.check(fl.solve(A, rough, 0.3, method=method, rtol=1e-11), dense.solve(rough, 0.3), 1e-11)
    spectrum = A.spectrum()
    assert [spectrum.lambda_min, spectrum.lambda_max] == pytest.approx(dense.eigenvalues[[0, -1]])


@pytest.mark.partition
def test_no_free_dofs(method):
    V = space("triangle", 1)
    A = fl.EllipticOperator(V, [dirichlet(V, everywhere, smooth)])
    solution = fl.solve(A, 1.0, 0.5, method=method)
    expected = interpolate(V, smooth).x.array
    assert np.array_equal(solution.u.x.array, expected) and solution.error_bound < 1e-14
    assert np.array_equal(A.solve_shifted(1, 1, 1.0).x.array, expected)
    assert np.array_equal(fl.reduce(A, 1.0).solve(0.2).u.x.array, expected)
    with pytest.raises(ValueError, match="no free dofs"):
        A.spectrum()


@pytest.mark.partition
def test_ranks_without_cells(method, either_solver, folder):
    def all_on_the_last(comm, parts, types, cells):
        count = len(cells[0]) // 3
        return graph.adjacencylist(np.full((count, 1), comm.size - 1, dtype=np.int32))._cpp_object

    msh = mesh.create_rectangle(COMM, [[0, 0], [1, 1]], [16, 16], partitioner=all_on_the_last)
    assert COMM.size == 1 or min(COMM.allgather(msh.topology.index_map(2).size_local)) == 0
    A, dense = problem(fem.functionspace(msh, ("Lagrange", 1)))
    dense.check(fl.solve(A, smooth, 0.5, method=method, rtol=1e-3), dense.solve(smooth, 0.5), 1e-3)
    if method == "krylov":
        fl.reduce(A, smooth, rtol=1e-3).save(folder / "model")
        online = fl.ReducedModel.load(folder / "model", A).online(points=[[0.5, 0.5]])
        assert online.outputs(0.0) == pytest.approx(smooth(np.array([0.5, 0.5, 0])), rel=0.01)
        assert gather(A.V, fl.sample_matern(A.V, nu=1, length=0.3, rtol=1e-2)[0]).std() > 0.1


@pytest.mark.partition
def test_sub_communicators_while_other_ranks_do_something_else(method):
    group = COMM.Split(int(COMM.rank == 0))
    comm, count = (MPI.COMM_SELF, 1) if COMM.rank == 0 else (group, 2)
    for n in range(6, 6 + count):
        A, dense = problem(space("triangle", n, comm=comm))
        dense.check(
            fl.solve(A, 1.0, 1 / n, method=method, rtol=1e-4), dense.solve(1.0, 1 / n), 1e-4
        )
    group.Free()


@pytest.mark.parametrize(
    "load, a, m",
    [
        (1e100, 1, 1),
        (1e-100, 1e100, 1),
        (1e100, 1e-100, 1),
        (1, 1e100, 1e-100),
        (1e-100, 1e-100, 1e-100),
    ],
)
def test_extreme_scales_keep_the_relative_accuracy(method, load, a, m, multigrid):
    V = space()
    forms = {
        "a": laplace(V, fem.Constant(V.mesh, float(a))),
        "m": mass(V, fem.Constant(V.mesh, float(m))),
    }
    A, dense = problem(V, **forms)
    solution = fl.solve(A, load, 0.9, method=method)
    exact, factor = dense.solve(1.0, 0.9), load * (m / a) ** 0.9
    error = dense.distance(solution.u.x.array / factor, exact)
    assert error <= solution.error_bound / (factor * m**0.5) <= 1e-8 * dense.norm(exact)


def test_an_impossible_tolerance_ends_promptly(method, either_solver):
    V = space()
    bcs = [dirichlet(V, left, smooth)]
    with pytest.warns(fl.AccuracyWarning, match="rtol=1e-16"):
        solution = fl.solve(fl.EllipticOperator(V, bcs), rough, 0.5, method=method, rtol=1e-16)
    dense = Dense(V, bcs)
    dense.check(solution, dense.solve(rough, 0.5), 1e-10)
    assert solution.num_solves < 120


def test_numbers_of_any_kind(method):
    A, dense = problem(space("triangle", 6))
    solution = fl.solve(A, np.int32(2), np.float32(0.25), method=method, rtol=np.array(1e-8))
    dense.check(solution, dense.solve(2, 0.25))
    if method in ("krylov", "rbm"):
        model = fl.reduce(A, [2], method=method, s_range=[0, np.int64(1)])
        dense.check(model.solve(1, weights=np.int8(3)), dense.solve(6, 1))
        assert np.array_equal(model.solve_many(range(2)), model.solve_many((0.0, 1.0)))
        first, second = (fl.evolve(A, 1, 1, times)[0].u for times in (np.uint8(1), [1.0]))
        assert np.allclose(first.x.array, second.x.array, rtol=1e-7, atol=0)
