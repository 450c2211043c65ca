"""Where the time of `reduce` goes, its reductions, a query's cost, and the kernels' bandwidth."""

import argparse
import cProfile
import pstats
import timeit

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

import numpy as np
from threadpoolctl import threadpool_limits

import fraclap_dolfinx as fl
from fraclap_dolfinx.algebra.solvers import _policy
from fraclap_dolfinx.algebra.solvers._v_cycle import LANES, zeros_in_lanes

from .common import COMM, grid, heading, report, timed

STAGES = {
    "assembly": ("_operator.py", "__init__"),
    "multigrid set-up": ("_amg.py", "__init__"),
    "lowest eigenvalue": ("_spectrum.py", "interval"),
    "the lanes' set-up": ("_truth_solver.py", "_new_lanes"),
    "shifted solves": ("_greedy.py", "solve"),
    "extending the basis": ("_basis.py", "extend"),
    "right-hand sides": ("_basis.py", "resolvent_residuals"),
    "certificate": ("_greedy.py", "certify"),
}
# The library's own reductions and broadcasts; the last two guard the arguments.
OWN = ("sum", "max", "any", "on_root", "collective_errors", "assert_same")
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
    # A function that has been renamed is a KeyError here, and not a fraction of 0.
    seconds = {stage: entries[key][1] for stage, key in STAGES.items()}
    seconds["lowest eigenvalue"] -= seconds["multigrid set-up"]
    seconds["shifted solves"] -= seconds["right-hand sides"]
    seconds["right-hand sides"] -= seconds["the lanes' set-up"]  # the first of them needs it
    seconds["the rest"] = total - sum(seconds.values())
    own = sum(int(entries["_communicator.py", name][0]) for name in OWN)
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


def machine_bandwidth(doubles):
    """Return the GB/s at which one core adds two arrays into a third."""
    a, b, c = np.ones((3, doubles))
    return 3 * a.nbytes / best(lambda: np.add(a, b, out=c), 1) / 1e9


def cycle_bytes(cycle):
    """Return the bytes that a V-cycle must read or write, if every array passes once per kernel."""
    total = 0
    for depth, level in enumerate(cycle._levels):
        n, entries = level.columns.num_owned, len(level.buffers["s"])
        sweep = entries * (8 if depth else 12) + n * (16 + 12)  # with the pivots and the pointers
        total += 2 * sweep + 2 * 8 * len(level.buffers["r"]) + 9 * 4 * LANES * n
    return total


def kernel_bandwidths(problem):
    """Return the milliseconds and the GB/s of the lanes' product, and then of their V-cycle."""
    with problem.operator() as A:
        solver = A._discrete.A_h.solver
        lanes = solver._lane_solver()
        cycle, ab = lanes.cycle, np.array([np.ones(LANES), np.geomspace(1e-4, 1, LANES)])
        p, q = (zeros_in_lanes(solver.pencil.size, dtype) for dtype in (cycle.dtype, np.float64))
        p[:] = 1
        product = best(lambda: cycle.direction_product(ab, p, q), 5)
        descent = best(lambda: cycle.apply(ab, p, is_mass_dominated=False), 5)
        moved = 20 * solver.pencil.entries + p.nbytes + q.nbytes, cycle_bytes(cycle)
    return 1e3 * product, moved[0] / product / 1e9, 1e3 * descent, moved[1] / descent / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs=3, default=[512, 48, 1000])
    square, cube, largest = parser.parse_args().cells
    PETSc.Log.begin()
    _policy.MIN_LANE_NONZEROS = 0  # so that a tiny run has the same stages
    heading("Shares of the time", "grid", *STAGES, "the rest", "PETSc's reductions", "our own")
    for dim, cells in ((2, square), (3, cube)):
        fl.reduce((small := grid(dim, cells // 2)).operator(), small.f)  # compiles what it needs
        shares, *counts = stages(grid(dim, cells))
        report(f"{cells}^{dim}", *shares, *counts)
    heading("One query of 10 outputs", "dofs", "vectors", "outputs(s), µs", "formula, µs", "ratio")
    for cells in (32, largest):
        report(*online_cost(cells))
    if COMM.size == 1:
        columns = "product, ms", "GB/s", "cycle, ms", "GB/s", "the machine, GB/s"
        heading("The kernels' use of the memory", "grid", *columns)
        for dim, cells in ((2, square), (3, cube)):
            machine = machine_bandwidth(100 * square**2)
            report(f"{cells}^{dim}", *kernel_bandwidths(grid(dim, cells)), machine)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
