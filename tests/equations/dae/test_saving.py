"""`Equation.save` and `Equation.load`, against Mittag-Leffler's series and on other partitions."""

import os

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from meshes import COMM
from released import FOLDER, released_equation
from scipy import special

import fraclap_dolfinx as fl
from fraclap_dolfinx import Dt, power

pytestmark = pytest.mark.partition


@pytest.fixture
def path(tmp_path):
    yield COMM.bcast(tmp_path) / "state"
    COMM.barrier()


def mittag_leffler(alpha, beta, z):
    k = np.arange(80)
    return (z**k * special.rgamma(alpha * k + beta)).sum()


def relaxing(order, comm=COMM, cells=6, s=0.5, reaction=lambda u: u, degree=1):
    """Return an equation whose uniform part obeys Dᵅu = −u, with its unknown and its time."""
    V = fem.functionspace(mesh.create_unit_interval(comm, cells), ("Lagrange", degree))
    u, t = fem.Function(V), fem.Constant(V.mesh, 0.0)
    F = (Dt(u, order) + power(fl.EllipticOperator(V, []), s, u) + reaction(u)) * ufl.TestFunction(V)
    return fl.Equation(F * ufl.dx, u), u, t


def total(u):
    return u.function_space.mesh.comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))


@pytest.mark.parametrize("order", [0.6, 1.5, pytest.param(2, marks=pytest.mark.slow)])
def test_a_run_goes_on_with_its_memory_on_another_number_of_ranks(order, path):
    problem, u, t = relaxing(order)
    u.interpolate(lambda x: 2 * x[0])
    list(problem.steps([0.5], t=t, rtol=1e-3))
    problem.save(path)
    list(problem.steps([1], t=t, rtol=1e-3))
    expected = fl.point_values(u, [0.0, 0.5])
    later, w, t = relaxing(order, MPI.COMM_SELF)
    rates = fem.Function(w.function_space) if order > 1 else None
    t.value = later.load(path)
    assert t.value == 0.5
    list(later.steps([1], t=t, rates=rates, rtol=1e-3))
    assert total(w) == pytest.approx(mittag_leffler(order, 1, -1.0), rel=2e-3)
    assert fl.point_values(w, [0.0, 0.5]) == pytest.approx(expected, rel=3e-3)
    if rates:
        assert total(rates) == pytest.approx(-mittag_leffler(order, order, -1.0), rel=3e-3)


def test_a_time_that_was_not_set_is_named(path):
    problem, u, t = relaxing(0.6)
    list(problem.steps([0.5], t=t))
    problem.save(path)
    problem.load(path)
    t.value = 0
    with pytest.warns(fl.AccuracyWarning, match="set t to the time that load returns"):
        list(problem.steps([1], t=t))


def test_another_mesh_or_equation_is_refused_by_name_and_changes_nothing(path):
    problem, u, _ = relaxing(0.6)
    u.x.array[:] = 1
    problem.save(path)
    for options, words in [
        ({"cells": 7}, "another mesh"),
        ({"degree": 2}, "another equation, with another space"),
        ({"order": 0.7}, "another equation, with another order of Dt"),
        ({"s": 0.6}, "another equation: the terms"),
        ({"reaction": lambda u: u**2}, "another equation: the terms"),
    ]:
        other, w, _ = relaxing(**{"order": 0.6, **options})
        with pytest.raises(ValueError, match=words):
            other.load(path)
        assert not w.x.array.any()
    with pytest.raises(ValueError, match="it holds a fraclap_dolfinx.Equation"):
        fl.ReducedModel.load(path, fl.EllipticOperator(u.function_space, []))
    with pytest.raises(ValueError, match="it holds a fraclap_dolfinx.ReducedModel"):
        problem.load(FOLDER / "v2_krylov.fraclap")


def test_a_damaged_file_is_refused_and_a_failed_save_leaves_the_old_one(path, monkeypatch):
    problem, u, _ = relaxing(1)
    u.x.array[:] = 1
    problem.save(path)
    u.x.array[:] = 2
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(os, "fsync", lambda _: 1 / 0)
        problem.save(path)
    assert problem.load(path) == 0 and (u.x.array == 1).all()
    data = path.read_bytes()
    for damaged, words in ((data[:-8], "truncated"), (data[:-1] + b"\x01", "checksum")):
        COMM.barrier()
        if COMM.rank == 0:
            path.write_bytes(damaged)
        COMM.barrier()
        with pytest.raises(ValueError, match=words):
            problem.load(path)


def test_the_released_file_opens_and_goes_on():
    problem, (u, w), t = released_equation()
    t.value = problem.load(FOLDER / "v2_equation.fraclap")
    list(problem.steps([1], t=t))
    expected = mittag_leffler(1.5, 1, -1.0)
    np.testing.assert_allclose(u.x.array, expected, rtol=3e-4)
    np.testing.assert_allclose(w.x.array, 2 * expected, rtol=3e-4)
