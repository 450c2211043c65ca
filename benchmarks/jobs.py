"""The jobs that `release.py` times. They use only the public interface, as any release has it.

Each takes a size, and returns a function that does the job once, with its tolerance times a given
factor. That function returns its seconds and its true relative error, from a solution that is
computed without the library.
"""

from functools import cache, partial

import numpy as np
from dolfinx import fem
from reference_solutions import catalogue
from reference_solutions.sine import Sine

import fraclap_dolfinx as fl

from .common import grid, timed

LOADS = 200


def equation(pose, cells, dim=2):
    """Solve an equation of the catalogue at `rtol` 1e-4, from the making of the `Equation` on."""
    pose = pose if dim == 2 else partial(pose, dim=dim)
    exact = cache(pose(cells).exact)

    def run(factor):
        posed = pose(cells)
        return timed(posed.run, factor * 1e-4)[0], max(posed.errors(exact()))

    return run


def loads(cells):
    """Make an operator and its inverse square root, and apply that to random stripes."""
    problem, rng = grid(2, cells), np.random.default_rng(0)
    f, x = fem.Function(problem.V), problem.V.tabulate_dof_coordinates()
    rows = [np.sin(x @ rng.normal(0, 10, 3) + rng.uniform(0, 7)) > 0 for _ in range(LOADS)]
    sine = Sine(problem.V, cells)

    def work(rtol):
        with problem.operator() as A, fl.OperatorFunction(A, -0.5, rtol=rtol) as phi_A:
            for f.x.array[:] in rows:
                solution = phi_A(f)
        return solution

    def run(factor):
        seconds, solution = timed(work, factor * 1e-6)
        exact = sine.coefficients(f) * sine.eigenvalues**-0.5
        return seconds, sine.distance(solution.u, exact) / solution.norm

    return run


def all_orders(cells, dim):
    """Make an operator, and a model for all orders."""
    problem = grid(dim, cells)
    sine = Sine(problem.V, cells)
    exact = sine.coefficients(problem.f) * sine.eigenvalues**-0.5

    def work(rtol):
        with problem.operator() as A:
            return fl.reduce(A, problem.f, rtol=rtol).solve(0.5)

    def run(factor):
        seconds, solution = timed(work, factor * 1e-8)
        return seconds, sine.distance(solution.u, exact) / solution.norm

    return run


_POSES = {pose.__name__: pose for pose in catalogue.CATALOGUE}
_POSES["allen_cahn"] = partial(catalogue.caputo_allen_cahn, order=1)

# For each name: the job as a function of the cells on a side, and the usual number of those.
JOBS = {
    **{f"{name} 64^2": (partial(equation, pose), 64) for name, pose in _POSES.items()},
    **{f"{name} 8^2": (partial(equation, pose), 8) for name, pose in _POSES.items()},
    **{
        f"{name} 40^1": (partial(equation, pose, dim=1), 40)
        for name, pose in _POSES.items()
        if name != "quasi_geostrophic"
    },
    "loads 64^2": (loads, 64),
    "loads 256^2": (loads, 256),
    "all_orders 512^2": (partial(all_orders, dim=2), 512),
    "all_orders 48^3": (partial(all_orders, dim=3), 48),
}
