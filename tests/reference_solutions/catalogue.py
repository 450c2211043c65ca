"""Equations from the literature on the unit square, each with a solution from `spectral.py`.

Each function takes the cells on a side, and returns a `Posed`. With `dim` 1 it poses the equation
on the square's middle line.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad

import fraclap_dolfinx as fl
from fraclap_dolfinx import Dt, power

from .spectral import Square, caputo, exponential_steps, integrate

COMM = MPI.COMM_WORLD
CAHN_HILLIARD = {"order": 0.7, "eps": 0.04, "end": 0.5}


class Posed(NamedTuple):
    """An equation, its operator and its fields, and how to solve it. `exact` gives spectra."""

    F: object
    A: fl.EllipticOperator
    fields: list
    square: Square
    exact: Callable
    end: float | None
    options: dict = {}

    def run(self, rtol=1e-4, end=None, petsc_options=None, **options):
        """Solve it, and return the statistics."""
        u = self.fields if len(self.fields) > 1 else self.fields[0]
        with fl.Equation(self.F, u, petsc_options=petsc_options) as problem:
            if self.end is None:
                problem.solve(rtol=rtol)
            else:
                list(problem.steps([end or self.end], rtol=rtol, **self.options, **options))
            return problem.statistics

    def errors(self, exact=None):
        """Return each field's relative distance from the spectral solution, at the nodes."""
        V = self.A.V
        x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
        found = []
        for u, spectrum in zip(self.fields, self.exact() if exact is None else exact, strict=True):
            right = spectrum(x) if callable(spectrum) else self.square.at(spectrum, x)
            squares = np.square([u.x.array[: len(x)] - right, right]).sum(axis=1)
            found.append(np.sqrt(np.divide(*COMM.allreduce(squares, MPI.SUM))))
        return found


def _square(cells, dim, sides, *starts, value=0.0):
    """Return the operator, the test function, the oracle, and a function for each start."""
    if dim == 2:
        msh = mesh.create_unit_square(COMM, cells, cells, mesh.CellType.quadrilateral)
    else:
        msh = mesh.create_unit_interval(COMM, cells)
    V = fem.functionspace(msh, ("Lagrange", 1))
    bcs = []
    if sides == "held":
        bcs = [fem.dirichletbc(fem.Constant(msh, value), fl.zero_boundary(V).dof_indices()[0], V)]
    A = fl.EllipticOperator(V, bcs, periodic=np.eye(2) if sides == "periodic" else ())
    fields = [fem.Function(V) for _ in starts]
    for u, start in zip(fields, starts, strict=True):
        u.interpolate(lambda x, start=start: start(x + [[0], [0.5 * (dim == 1)], [0]]))
    return (
        A,
        ufl.TestFunction(V),
        Square(cells, sides, dim),
        *fields,
        *(bc.g for bc in bcs if value),
    )


def ripples(x):
    c = [np.cos(np.pi * k * x[axis]) for k, axis in ((2, 0), (3, 1), (5, 0), (1, 1), (4, 1))]
    return 0.1 + 0.15 * c[0] * c[1] + 0.1 * c[2] * c[3] + 0.05 * c[4]


def hill(x):
    return np.sin(np.pi * x[0]) ** 3 * np.sin(np.pi * x[1]) ** 3 * (1 + x[0])


def zero(x):
    return 0 * x[0]


def cahn_hilliard(cells, dim=2):
    (s, eps, end), (A, v, square, u) = (
        CAHN_HILLIARD.values(),
        _square(cells, dim, "natural", ripples),
    )
    mu = u**3 - u + eps**2 * power(A, 1, u)
    F = (Dt(u) + power(A, s, mu)) * v * dx

    def exact():
        lam = square.lam
        rates = lam**s * (eps**2 * lam + 1)

        def nonlinear(y):
            return lam**s * (2 * y - square.cubed(y))

        return [exponential_steps(rates, nonlinear, square.interpolate(ripples), end, 4000)]

    return Posed(F, A, [u], square, exact, end)


def porous_medium(cells, dim=2):
    def start(x):
        return np.maximum(1 - 12 * (x[0] - 0.4) ** 2 - 12 * (x[1] - 0.5) ** 2, 0) ** 2

    A, v, square, u = _square(cells, dim, "natural", start)
    F = (Dt(u) + power(A, 0.6, u**3)) * v * dx

    def slope(t, y):
        return [-(square.lam**0.6) * square.cubed(y)]

    return Posed(F, A, [u], square, lambda: integrate(slope, [square.interpolate(start)], 1), 1.0)


def quasi_geostrophic(cells):
    def start(x):
        a, b = 2 * np.pi * x[0], 2 * np.pi * x[1]
        return np.sin(a) * np.sin(b) + np.cos(b)

    A, v, square, theta = _square(cells, 2, "periodic", start)
    velocity = ufl.perp(grad(power(A, -0.5, theta)))
    F = (Dt(theta) + ufl.dot(velocity, grad(theta)) + 0.01 * power(A, 0.5, theta)) * v * dx

    def slope(t, y):
        roots = np.sqrt(square.lam)
        psi = square.gradient(np.divide(y, roots, out=0 * y, where=roots > 0))
        own = square.gradient(y)
        return [-square.project(psi[0] * own[1] - psi[1] * own[0]) - 0.01 * roots * y]

    return Posed(
        F, A, [theta], square, lambda: integrate(slope, [square.interpolate(start)], 0.5), 0.5
    )


def lossy_wave(cells, dim=2):
    A, v, square, u = _square(cells, dim, "held", hill)
    F = (Dt(u, 2) + power(A, 1, u) + 0.05 * power(A, 0.6, Dt(u)) + 10 * u**3) * v * dx

    def slope(t, y, rate):
        cubic = square.cubed(y)
        return [rate, -square.lam * y - 0.05 * square.lam**0.6 * rate - 10 * cubic]

    def exact():
        return integrate(slope, [square.interpolate(hill), 0 * square.lam], 2)[:1]

    return Posed(F, A, [u], square, exact, 2.0)


def schroedinger(cells, dim=2):
    A, v, square, a, b = _square(cells, dim, "held", hill, zero)
    density = a**2 + b**2
    F = [
        (Dt(a) - power(A, 0.75, b) + density * b) * v * dx,
        (Dt(b) + power(A, 0.75, a) - density * a) * v * dx,
    ]

    def slope(t, y, z):
        a, b, rates = square.values(y), square.values(z), square.lam**0.75
        density = a**2 + b**2
        return [rates * z - square.project(density * b), square.project(density * a) - rates * y]

    def exact():
        return integrate(slope, [square.interpolate(hill), 0 * square.lam], 0.5)

    return Posed(F, A, [a, b], square, exact, 0.5)


def caputo_allen_cahn(cells, order=0.6, dim=2):
    A, v, square, u = _square(cells, dim, "natural", ripples)
    F = (Dt(u, order) + 0.01 * power(A, 0.75, u) + u**3 - u) * v * dx

    def exact():
        def nonlinear(y):
            return y - square.cubed(y)

        return [caputo(order, 0.01 * square.lam**0.75, nonlinear, square.interpolate(ripples), 4)]

    return Posed(F, A, [u], square, exact, 4.0)


def diffusive_wave(cells, dim=2):
    A, v, square, u, rate = _square(cells, dim, "held", hill, hill)
    F = (Dt(u, 1.5) + power(A, 0.7, u) + u**3) * v * dx

    def exact():
        def nonlinear(y):
            return -square.cubed(y)

        start = square.interpolate(hill)
        return [caputo(1.5, square.lam**0.7, nonlinear, start, 1, rate=start)]

    return Posed(F, A, [u], square, exact, 1.0, {"rates": rate})


def moving_data(cells, dim=2):
    A, v, square, u, g = _square(cells, dim, "held", zero, value=1.0)
    t, x = fem.Constant(A.V.mesh, 0.0), ufl.SpatialCoordinate(A.V.mesh)
    F = (Dt(u) + power(A, 0.5, u) - x[0] * ufl.cos(3 * t)) * v * dx

    def update(time):
        g.value[...] = np.sin(5 * time)

    def slope(t, y):  # of u less the boundary's value
        load = square.points[0] * np.cos(3 * t) - 5 * np.cos(5 * t)
        return [square.project(load) - square.lam**0.5 * y]

    def exact():
        (y,) = integrate(slope, [0 * square.lam], 1)
        return [lambda x: square.at(y, x) + np.sin(5)]

    return Posed(F, A, [u], square, exact, 1.0, {"t": t, "update": update})


def optimal_control(cells, dim=2):
    """Minimise ‖y − target‖² + α‖q‖² with Aˢy = q. The adjoint is p = −αq."""
    A, v, square, y, p, target = _square(cells, dim, "held", zero, zero, hill)
    F = [(power(A, 0.6, y) + p / 1e-6) * v * dx, (power(A, 0.6, p) - y + target) * v * dx]
    target.x.array[:] = target.x.array > 0.5

    def exact():
        rates = square.lam**0.6
        state = square.interpolate(lambda x: 1.0 * (hill(x) > 0.5)) / (1 + 1e-6 * rates**2)
        return [state, -1e-6 * rates * state]

    return Posed(F, A, [y, p], square, exact, None)


CATALOGUE = [
    cahn_hilliard,
    porous_medium,
    quasi_geostrophic,
    lossy_wave,
    schroedinger,
    caputo_allen_cahn,
    diffusive_wave,
    moving_data,
    optimal_control,
]
