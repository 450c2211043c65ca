"""A model in coefficients and the order: the 2 × 2 thermal block, on 1 rank."""

import argparse

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from threadpoolctl import threadpool_limits

import fraclap_dolfinx as fl

from .common import cellwise, grid, heading, report, timed

RTOL, ORDERS, RANGE = 1e-3, (0.1, 0.9), (0.1, 1.0)


def thermal_block(cells):
    """Return the operator, and the conductivity of each quarter of the square."""
    V = grid(2, cells).V
    quarter = cellwise(V.mesh, lambda x: 1.0 * (x[0] > 0.5) + 2 * (x[1] > 0.5))
    constants = [fem.Constant(V.mesh, 1.0) for _ in range(4)]
    kappa = sum(ufl.conditional(ufl.eq(quarter, q), k, 0) for q, k in enumerate(constants))
    a = kappa * ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    return fl.EllipticOperator(V, [fl.zero_boundary(V)], a=a), constants


def reduce(A, constants):
    return fl.reduce_parametric(A, 1.0, dict.fromkeys(constants, RANGE), s_range=ORDERS, rtol=RTOL)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=256)
    parser.add_argument("--queries", type=int, default=15)
    arguments = parser.parse_args()
    reduce(*thermal_block(2))  # compiles the forms
    A, constants = thermal_block(arguments.cells)
    offline, model = timed(reduce, A, constants)
    online, rng, rows = model.online(points=[[0.3, 0.4], [0.7, 0.6]]), np.random.default_rng(0), []
    u, exact = fem.Function(A.V), fem.Function(A.V)
    squared = fem.form((u - exact) ** 2 * ufl.dx)

    def afresh(s, values, rtol):
        for constant, value in zip(constants, values, strict=True):
            constant.value = value
        return timed(A.update)[0], timed(fl.solve, A, 1.0, s, rtol=rtol, u=exact)[0]

    def query(s, values):
        return online.outputs(s, values), online.output_bounds(s, values)

    for _ in range(arguments.queries):
        s, values = rng.uniform(*ORDERS), rng.uniform(*RANGE, 4)
        loose, tight = afresh(s, values[::-1], RTOL), afresh(s, values, 1e-8)
        query(s, values[::-1])  # as in a loop of queries, the model is in the cache
        (quick, _), (whole, result) = timed(query, s, values), timed(model.solve, s, values, u=u)
        sharpness = result.error_bound / fem.assemble_scalar(squared) ** 0.5
        rows.append(
            [sum(loose), sum(tight), quick, whole, sharpness, result.error_bound / result.norm]
        )
    loose, tight, quick, whole, sharpness, ratios = np.transpose(rows)
    heading(
        f"The thermal block on {arguments.cells}^2, at new values",
        "what",
        "median",
        "least",
        "most",
    )
    for name, values in {
        "basis vectors": [model.dim],
        "bound over the true error": sharpness,
        "bound over rtol times the norm": ratios / RTOL,
        "offline stage, s": [offline],
        "update and solve at rtol 1e-3, s": loose,
        "the same at rtol 1e-8": tight,
        "offline stage, in such calls at 1e-3": offline / loose,
        "outputs with their bounds, ms": 1e3 * quick,
        "a field with its bound, ms": 1e3 * whole,
        "update and solve at 1e-3, over outputs with bounds": loose / quick,
    }.items():
        report(name, *(float(f(values)) for f in (np.median, np.min, np.max)))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
