"""Fixtures, and the rules that keep the ranks of a parallel run together."""

import gc
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

# The dense oracles run on every rank at once.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

from mpi4py import MPI

import pytest

COMM = MPI.COMM_WORLD


def pytest_collection_modifyitems(config, items):
    if COMM.size > 1:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("serial")])
        items[:] = [item for item in items if not item.get_closest_marker("serial")]
    gc.freeze()  # makes the collection after each test cheap


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if COMM.rank > 0:
        config.pluginmanager.get_plugin("terminalreporter")._tw._file = open(os.devnull, "w")


def pytest_runtest_logreport(report):
    """End a parallel run at its first failure: the other ranks may be waiting in a collective."""
    if report.failed and COMM.size > 1:
        print(f"\nrank {COMM.rank}: {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__)
        sys.__stderr__.flush()
        time.sleep(1)  # mpiexec drops output that is still on its way
        COMM.Abort(1)


@pytest.fixture(autouse=True)
def synchronise():
    yield
    gc.collect()
    COMM.barrier()


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    path = Path(COMM.bcast(tempfile.mkdtemp() if COMM.rank == 0 else None))
    yield path
    COMM.barrier()
    if COMM.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def multigrid(monkeypatch):
    """Send problems that are small enough for a dense oracle down the path of large ones."""
    monkeypatch.setattr("fraclap_dolfinx.algebra.solvers._policy.MAX_DIRECT_DOFS", 0)


@pytest.fixture
def lanes(multigrid, monkeypatch):
    """The same, for the path of still larger ones."""
    monkeypatch.setattr("fraclap_dolfinx.algebra.solvers._policy.MIN_LANE_NONZEROS", 0)
    monkeypatch.setattr("fraclap_dolfinx.algebra.solvers._policy._MIN_LANE_DOFS_3D", 0)
    monkeypatch.setattr("fraclap_dolfinx.algebra.solvers._amg._MAX_COARSEST_SIZE", 12)
    monkeypatch.setattr("fraclap_dolfinx.algebra.pencil._pencil._MIN_BLOCK_PRODUCT_ROWS", 0)


@pytest.fixture
def petsc_factors(monkeypatch):
    """Give fixed poles PETSc's factors, as where the kernels do not compile."""
    monkeypatch.setattr("fraclap_dolfinx.algebra._discrete_operator.kernels", lambda *_: None)


@pytest.fixture
def rounds(lanes, monkeypatch):
    """The precision of each round that the lanes finish."""
    from fraclap_dolfinx.algebra.solvers._lanes import LaneSolver

    seen, solve = [], LaneSolver.solve

    def watched(self, *arguments):
        iterations = solve(self, *arguments)
        seen.append(self.cycle.dtype)
        return iterations

    monkeypatch.setattr(LaneSolver, "solve", watched)
    return seen


@pytest.fixture(params=["direct", "multigrid"])
def either_solver(request):
    if request.param == "multigrid":
        request.getfixturevalue("multigrid")
