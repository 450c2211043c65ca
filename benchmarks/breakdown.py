"""Where the time of `reduce` goes, how many global reductions it makes, and two small choices."""

import argparse
import cProfile
import pstats
import timeit

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
from threadpoolctl import threadpool_limits

import fraclap_dolfinx as fl

from .common import COMM, grid, heading, report, timed

STAGES = {
    "assembly": ("_operator.py", "__init__"),
    "multigrid set-up": ("_multigrid.py", "__init__"),
    "lowest eigenvalue": ("_spectrum.py", "interval"),
    "shifted solves": ("_greedy.py", "solve"),
    "extending the basis": ("_basis.py", "extend"),
    "right-hand sides": ("_basis.py", "resolvent_residuals"),
    "certificate": ("_greedy.py", "certify"),
}
# The library's own reductions and broadcasts; `together` and `agree` guard the arguments.
OWN = ("sum", "max", "any", "on_root", "together", "agree")
EVENTS = ("VecNorm", "VecTDot", "VecDot", "VecMDot", "VecMax", "BVDotVec", "BVDot", "BVMatProject")


def petsc_reductions():
    return sum(int(PETSc.Log.Event(name).getPerfInfo()["count"]) for name in EVENTS)


def stages(problem):
    profile, before = cProfile.Profile(), petsc_reductions()
    total, _ = timed(profile.runcall, lambda: fl.reduce(problem.operator(), problem.f))
    entries = {}
    for (path, _, name), (_, calls, _, seconds, _) in pstats.Stats(profile).stats.items():
        if "fraclap_dolfinx" in path:
            key = path.rsplit("/", 1)[-1], name
            entries[key] = np.add(entries.get(key, 0), [calls, seconds])
    # A function that has been renamed is a KeyError here, and not a share of 0.
    seconds = {stage: entries[key][1] for stage, key in STAGES.items()}
    seconds["lowest eigenvalue"] -= seconds["multigrid set-up"]
    seconds["shifted solves"] -= seconds["right-hand sides"]
    seconds["the rest"] = total - sum(seconds.values())
    own = sum(int(entries["_team.py", name][0]) for name in OWN)
    return [f"{value / total:.0%}" for value in seconds.values()], petsc_reductions() - before, own


def best(call, number):
    return min(timeit.repeat(call, number=number, repeat=7)) / number


def online_cost(cells):
    """Return the microseconds of one `outputs` call, and of the bare formula of its size."""
    problem, rng = grid(2, cells), np.random.default_rng(0)
    online = fl.reduce(problem.operator(), problem.f).online(points=rng.random((10, 2)))
    W, theta, s = rng.random((10, online.dim)), 1 + rng.random(online.dim), 0.37
    ours, bare = best(lambda: online.outputs(s), 20_000), best(lambda: W @ theta**-s, 20_000)
    return problem.dofs, online.dim, 1e6 * ours, 1e6 * bare, ours / bare


def gram_schmidt_cost(dofs, size=20):
    """Return the milliseconds of one Gram–Schmidt pass in a NumPy block and in SLEPc's BV."""
    block, vector = np.ones((size, dofs)), PETSc.Vec().createSeq(dofs)
    basis, w, h = SLEPc.BV().create(PETSc.COMM_SELF), np.ones(dofs), np.ones(size)
    basis.setSizesFromVec(vector, size)
    basis.setFromOptions()
    basis.setRandom()
    in_numpy = best(lambda: np.subtract(w, 1e-12 * (block @ w) @ block, out=w), 10)
    return 1e3 * in_numpy, 1e3 * best(
        lambda: (basis.dotVec(vector), basis.multVec(-1, 1, vector, h)), 10
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs=3, default=[512, 48, 1000])
    square, cube, largest = parser.parse_args().cells
    PETSc.Log.begin()
    heading("Shares of the time", "grid", *STAGES, "the rest", "PETSc's reductions", "our own")
    for dim, cells in ((2, square), (3, cube)):
        fl.reduce((small := grid(dim, 8)).operator(), small.f)  # compiles the forms
        shares, *counts = stages(grid(dim, cells))
        report(f"{cells}^{dim}", *shares, *counts)
    heading("One query of 10 outputs", "dofs", "vectors", "outputs(s), µs", "formula, µs", "ratio")
    for cells in (32, largest):
        report(*online_cost(cells))
    if COMM.size == 1:
        heading("A Gram–Schmidt pass over 20 vectors", "NumPy block, ms", "SLEPc BV, ms")
        report(*gram_schmidt_cost(square**2))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
