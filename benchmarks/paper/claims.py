"""Two measurements without a figure, where the paper's choices are unsafe."""

import numpy as np

import fraclap_dolfinx as fl

from ..common import bump, grid, heading, report
from .cases import Case, cells_for


def training_grid(quick, s=0.2):
    """The paper's uniform training grid against the logarithmic one, both asked for 1e-8."""
    case = Case("Square bump", cells_for(quick))
    heading(f"Square bump, s = {s}", "training set", "vectors", "true error", "our bound")
    for kind in ("uniform", "log"):
        model = fl.reduce(case.A, case.f, method="rbm", training_set=kind, scale=1)
        solution = model.solve(s)
        report(kind, model.dim, case.error(solution, s), solution.error_bound / solution.norm)


def unit_of_length(quick, s=0.5):
    """The error of 200 Gauss nodes on squares of two sizes, with and without scaling."""
    heading(f"Relative error of 200 nodes, s = {s}", "side", "split at 1", "split at λ_min")
    for side in (1.0, 1e-6):
        problem = grid(2, cells_for(quick), bump)
        problem.V.mesh.geometry.x[:] *= side
        A = problem.operator()
        exact = fl.solve(A, problem.f, s, rtol=1e-11).u.x.array
        errors = []
        for scale in (1, None):
            u = fl.solve(A, problem.f, s, method="gauss", nodes=200, scale=scale, rtol=1e-11).u
            squares = A.V.mesh.comm.allreduce(np.sum([(u.x.array - exact) ** 2, exact**2], axis=1))
            errors.append(np.sqrt(squares[0] / squares[1]))
        report(side, *errors)
