"""Communicators and memory last, however many objects a script makes."""

import gc
import tracemalloc
from contextlib import nullcontext, suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from meshes import COMM, interpolate, smooth, space
from oracles import Dense
from processes import resident_megabytes

import fraclap_dolfinx as fl
from fraclap_dolfinx.algebra.runtime._communicator import communicator_of
from fraclap_dolfinx.algebra.runtime._memory import _physical_memory


@pytest.mark.slow
def test_five_thousand_live_results():
    V = space("triangle", 4)
    model = fl.reduce(fl.EllipticOperator(V, [fl.zero_boundary(V)]), 1.0)
    orders = np.linspace(0, 1, 5000)
    results = [model.solve(s) for s in orders]
    np.testing.assert_allclose([r.u.x.array for r in results], model.solve_many(orders), atol=1e-14)


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads Linux's /proc")
@pytest.mark.slow
def test_five_hundred_dropped_operators_with_collection_on_one_rank(monkeypatch):
    for index in range(500):
        if index % 10 == 0:  # the meshes come and go too, and the solvers alternate
            V = space("triangle", 24)
            bcs = [fl.zero_boundary(V)]
            monkeypatch.setattr(
                "fraclap_dolfinx.algebra.solvers._policy.MAX_DIRECT_DOFS", index % 20 * 100
            )
        A = fl.EllipticOperator(V, bcs)
        if index % 4 == 0:
            fl.solve(A, 1.0, 1, rtol=0.1)
        if COMM.rank == 0 and index % 7 == 0:
            gc.collect()
        if index == 100:
            early = resident_megabytes()
    assert resident_megabytes() - early < 8  # leaking the matrices alone would take 25 or more


def test_a_finished_model_keeps_one_copy_of_its_basis():
    V = space("quadrilateral", 128)
    A = fl.EllipticOperator(V, [fl.zero_boundary(V)])
    f = fl.solve(A, 1.0, 0.0, rtol=0.1).u  # a form would make DOLFINx list its whole cache
    tracemalloc.start()
    model = fl.reduce(A, f)
    gc.collect()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    basis = model.dim * model.solve(0.5).u.x.array.nbytes
    assert basis <= kept < 1.15 * basis and peak < 4 * basis


def test_ranks_that_work_alone_still_share_the_machine():
    assert communicator_of(MPI.COMM_SELF)._memory_limit == communicator_of(COMM)._memory_limit


@pytest.mark.parametrize(
    "line, folder, name",
    [
        ("0::/slurm/job/step", "", "memory.max"),
        ("4:memory:/slurm/job/step", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_enclosing_control_group_counts(tmp_path, line, folder, name):
    job = tmp_path / "sys/fs/cgroup" / folder / "slurm/job"
    for path, text in {
        tmp_path / "proc/self/cgroup": f"3:cpu:/other\n{line}\n",
        job / "step" / name: "max\n",
        job / name: "3000000\n",
        job.parent / name: "5000000\n",
    }.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert _physical_memory(tmp_path) == 3e6


@pytest.fixture
def few_communicators():
    """Use up all but 400 of MPI's communicators, where it has as few as MPICH."""
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    is_short = len(taken) < 5000
    for _ in range(400):
        taken.pop().Free()
    yield is_short
    for comm in taken:
        comm.Free()


def test_more_open_functions_than_mumps_has_communicators_for(
    few_communicators, petsc_factors, monkeypatch
):
    monkeypatch.setattr("fraclap_dolfinx.algebra.solvers._policy._MAX_NATIVE_FACTOR_DOFS", 0)
    V = space("triangle", 6)
    bcs, f = [fl.zero_boundary(V)], interpolate(V, smooth)
    A, dense, kept = fl.EllipticOperator(V, bcs), Dense(V, bcs), []
    for s in np.linspace(0.1, 0.9, 20):
        kept.append(fl.OperatorFunction(A, -s))
        exact = dense.solve(f, s)
        for row in kept[-1].apply_many([f.x.array] * 4):
            assert dense.distance(row, exact) <= 1e-8 * dense.norm(exact)


@pytest.mark.slow
def test_dropped_factors_are_freed_and_too_many_open_ones_are_refused(few_communicators):
    V = space("triangle", 6)
    bcs, mumps = [fl.zero_boundary(V)], {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    A = fl.EllipticOperator(V, bcs)
    for _ in range(20):
        F = fl.OperatorFunction(A, -0.5, factorise=True)
        F.cycle = F, F.apply_many(np.ones((4, len(F(1.0).u.x.array))))
    kept = []
    with pytest.raises(ValueError, match=r"close\(\) some") if few_communicators else nullcontext():
        for _ in range(200):
            kept.append(fl.EllipticOperator(V, bcs, petsc_options=mumps))
            kept[-1].solve_shifted(1, 0, 1.0)
    for operator in kept:
        operator.close()
    Dense(V, bcs).check(fl.solve(A, 1.0, 0.5), Dense(V, bcs).solve(1.0, 0.5))
