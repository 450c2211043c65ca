"""Published stiff ODEs and DAEs, posed as uniform fields, against their reference values.

To see each problem's error over rtol, its steps and its seconds:

    python -m pytest -q -s tests/equations/timestepping/test_published.py -k "uniform and hires"
"""

import time

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import COMM, space
from oracles import gather
from reference_solutions.stiff import STIFF_PROBLEMS

import fraclap_dolfinx as fl

RTOL = 1e-4
LIMIT = 50  # on the relative error of each component, in units of rtol
QUICK = "robertson_dae"
LONG = [pytest.mark.slow, pytest.mark.serial]


def solved(problem, rtol):
    """Return the values at the end, by field and node, and the statistics."""
    V = space("interval", 2)
    v, t = ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    y = [fem.Function(V) for _ in problem.start]
    for field, value in zip(y, problem.start, strict=True):
        field.x.array[:] = value
    rows = [
        sum(float(row[j]) * fl.Dt(y[j]) for j in np.flatnonzero(row)) - f
        for row, f in zip(problem.mass, problem.f(t, y, ufl), strict=True)
    ]
    with fl.EllipticOperator(V, []) as A:
        # The power of a uniform field is zero.
        rows[0] += float(problem.mass[0, 0] / problem.end) * fl.power(A, 0.5, y[0])
        with fl.Equation([row * v * ufl.dx(degree=2) for row in rows], y) as equation:
            list(equation.steps([problem.end], t=t, rtol=rtol))
            return np.array([gather(V, field) for field in y]), equation.statistics


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[] if k == QUICK else LONG) for k in STIFF_PROBLEMS]
)
def test_uniform_fields_reach_the_published_values(name):
    problem, begin = STIFF_PROBLEMS[name], time.perf_counter()
    values, work = solved(problem, RTOL)
    errors = abs(values.T / problem.values - 1).max(axis=0) / RTOL
    if COMM.rank == 0:
        print(
            f"\n{name}: {errors.max():.3g} × rtol in y[{errors.argmax()}], {work.steps} steps, "
            f"{work.rejected} rejected, {time.perf_counter() - begin:.1f} s"
        )
    assert errors.max() <= LIMIT, errors


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("name", STIFF_PROBLEMS)
def test_scipy_confirms_the_published_values(name):
    problem = STIFF_PROBLEMS[name]
    np.testing.assert_allclose(problem.by_scipy(1e-13), problem.values, rtol=1e-8)
