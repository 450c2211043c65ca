"""The problem behind the files in fixtures/, which every later release must open.

Run this file to write the fixtures of a new format version. It never overwrites one.
"""

import warnings
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from meshes import cellwise, dirichlet, from_arrays, laplace, left, triangle_grid

FOLDER = Path(__file__).parent / "fixtures"
POINTS = [[0.1, 0.4], [0.9, 0.3]]
WEIGHTS = np.array([1.0, 0.5])


def released_problem():
    """Return loads, and a space of two strips: one with boundary values, one with a null space."""
    cells, points = triangle_grid(4, lambda centres: abs(centres[:, 0] - 0.375) > 0.1)
    V = fem.functionspace(from_arrays("triangle", cells, points), ("Lagrange", 1))
    bcs = [dirichlet(V, left, lambda x: 1 + x[1])]
    return V, bcs, [lambda x: x[1] - 0.5, lambda x: (x[0] < 0.4) * x[1] ** 2]


def released_parameters():
    """Return that space with a form that has two parameters, their ranges, and a load."""
    V, bcs, loads = released_problem()
    k, c = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    a = laplace(V, 1 + k * cellwise(V.mesh, lambda x: x[1]) + c * cellwise(V.mesh, lambda x: x[0]))
    return V, bcs, a, {k: (0, 4), c: (-0.5, 2)}, loads[0]


def released_equation():
    """Return a system with Caputo's memory and a constraint, its unknowns at 1, and its time."""
    import fraclap_dolfinx as fl

    V = fem.functionspace(from_arrays("triangle", *triangle_grid(2)), ("Lagrange", 1))
    W = fem.functionspace(V.mesh, ("DG", 0))
    u, w = fem.Function(V), fem.Function(W)
    u.x.array[:] = 1
    F = [
        (fl.Dt(u, 1.5) + fl.power(fl.EllipticOperator(V, []), 0.5, u) + u) * ufl.TestFunction(V),
        (w - 2 * u) * ufl.TestFunction(W),
    ]
    return fl.Equation([term * ufl.dx for term in F], [u, w]), (u, w), fem.Constant(V.mesh, 0.0)


if __name__ == "__main__":
    import fraclap_dolfinx as fl
    from fraclap_dolfinx.online.files._archive import VERSION

    warnings.simplefilter("error", fl.AccuracyWarning)
    V, bcs, loads = released_problem()
    A = fl.EllipticOperator(V, bcs)
    models = {
        method: fl.reduce(A, loads, method=method, rtol=1e-3, estimate=True)
        for method in ("krylov", "rbm")
    }
    V, bcs, a, parameters, f = released_parameters()
    models["parametric"] = fl.reduce_parametric(
        fl.EllipticOperator(V, bcs, a=a), f, parameters, rtol=0.01
    )
    for name, model in models.items():
        for saved, suffix in ((model, "fraclap"), (model.online(points=POINTS), "npz")):
            path = FOLDER / f"v{VERSION}_{name}.{suffix}"
            if not path.exists():
                saved.save(path)
    if not (path := FOLDER / f"v{VERSION}_equation.fraclap").exists():
        problem, _, t = released_equation()
        list(problem.steps([0.5], t=t))
        problem.save(path)
