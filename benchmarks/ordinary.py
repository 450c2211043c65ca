"""A fractional equation, beside the same one at s = 1 in plain DOLFINx, at the same true error.

The plain scripts are laid out as DOLFINx's demos are: a `NonlinearProblem` with an LU factor, and
Crank–Nicolson steps of one size. They are told for free how many steps reach our error.
"""

import argparse

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from reference_solutions import catalogue
from reference_solutions.spectral import exponential_steps
from threadpoolctl import threadpool_limits
from ufl import dx, grad, inner

import fraclap_dolfinx as fl

from .common import grid, heading, report, timed

OPTIONS = {
    "snes_linesearch_type": "none",
    "snes_rtol": 1e-8,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}


def plain_problem(F, u, bcs=()):
    return NonlinearProblem(F, u, bcs=list(bcs), petsc_options_prefix="p_", petsc_options=OPTIONS)


def allen_cahn(cells):
    """Return our problem, the plain script as a function of its steps, and that one's solution."""
    posed = catalogue.caputo_allen_cahn(cells, 1)
    V, square = posed.A.V, posed.square

    def script(count):
        u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        u.interpolate(catalogue.ripples)
        rate, mid = fem.Constant(V.mesh, count / posed.end), (u + old) / 2
        F = (rate * (u - old) + mid**3 - mid) * v * dx + 0.01 * inner(grad(mid), grad(v)) * dx
        problem = plain_problem(F, u)
        for _ in range(count):
            old.x.array[:] = u.x.array
            problem.solve()
        return u

    start, rates = square.interpolate(catalogue.ripples), 0.01 * square.lam
    exact = exponential_steps(rates, lambda y: y - square.cubed(y), start, posed.end, 400)
    return posed, script, exact


def cahn_hilliard(cells):
    """The same. The plain equation's time is scaled, so that its pattern forms as far as ours."""
    posed, (s, eps, end) = catalogue.cahn_hilliard(cells), catalogue.CAHN_HILLIARD.values()
    V, square, end = posed.A.V, posed.square, end * (2 * eps**2) ** (1 - s)
    W = fem.functionspace(V.mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))

    def script(count):
        w, old, (v, q) = fem.Function(W), fem.Function(W), ufl.TestFunctions(W)
        w.sub(0).interpolate(catalogue.ripples)
        (u, mu), before, rate = ufl.split(w), ufl.split(old)[0], fem.Constant(V.mesh, count / end)
        mid = (u + before) / 2
        F = rate * (u - before) * v * dx + inner(grad(mu), grad(v)) * dx
        F += (mu - mid**3 + mid) * q * dx - eps**2 * inner(grad(mid), grad(q)) * dx
        problem = plain_problem(F, w)
        for _ in range(count):
            old.x.array[:] = w.x.array
            problem.solve()
        u = fem.Function(V)
        u.interpolate(w.sub(0))
        return u

    lam, start = square.lam, square.interpolate(catalogue.ripples)
    rates = lam * (eps**2 * lam + 1)
    exact = exponential_steps(rates, lambda y: lam * (2 * y - square.cubed(y)), start, end, 4000)
    return posed, script, exact


def in_time(make, cells, rtol):
    tiny, script, _ = make(4)
    tiny.run(), script(100)  # these compile the forms
    posed, script, exact = make(cells)
    ours, statistics = timed(posed.run, rtol)
    target, count = max(posed.errors()), 20
    while True:  # the script's error falls like the square of its steps
        theirs, u = timed(script, count)
        error = max(posed._replace(fields=[u]).errors([exact]))
        if error <= target:
            break
        count = int(1.05 * count * (error / target) ** 0.5) + 1
    steps = f"{statistics.steps}, {count}"
    report(
        make.__name__,
        f"{cells}^2",
        steps,
        f"{target:.2g}, {error:.2g}",
        ours,
        theirs,
        ours / theirs,
    )


def steady(cells):
    """Return the seconds for Aˢu + u³ = 30 f, at s = 0.5 and in the plain script."""
    setting = grid(2, cells)
    u, v = fem.Function(setting.V), ufl.TestFunction(setting.V)
    rest = (u**3 - 30 * setting.f) * v * dx

    def ours():
        with setting.operator() as A, fl.FractionalProblem(A, 0.5, rest, u) as problem:
            problem.solve()

    def theirs():
        u.x.array[:] = 0
        plain_problem(inner(grad(u), grad(v)) * dx + rest, u, [setting.bc]).solve()

    return timed(ours)[0], timed(theirs)[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    cells = 4 if parser.parse_args().quick else 64
    columns = "grid", "steps: ours, plain", "errors", "ours, seconds", "plain", "ratio"
    heading("Beside s = 1 in plain DOLFINx", "equation", *columns)
    for make in (allen_cahn, cahn_hilliard):
        in_time(make, cells, 1e-3)
    steady(4)  # compiles the forms
    ours, theirs = np.median([steady(2 * cells) for _ in range(3)], axis=0)
    report("steady, cubic", f"{2 * cells}^2", "", "", ours, theirs, ours / theirs)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
