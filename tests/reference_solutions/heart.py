"""A sheet of heart muscle: the fractional monodomain equation, for the library and in NumPy.

The cells follow the minimal ventricular model, with the epicardial parameters of Bueno-Orovio,
Cherry and Fenton (J. Theor. Biol. 253, 2008). Times are in milliseconds, and lengths in
centimetres. The fibres turn across the sheet, and a corner gets one pulse. The mass is lumped.
"""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import fraclap_dolfinx as fl

AT_REST = 0.0, 1.0, 1.0, 0.0  # the potential u, and the gates v, w and s
DIFFUSIVITY, ANISOTROPY = 1.171e-3, 4  # along the fibres, and that over the one across them
PULSE_START, PULSE_END, PULSE_RADIUS = 1.0, 2.0, 0.21
NUMPY = SimpleNamespace(conditional=np.where, tanh=np.tanh)


def cell_rates(m, u, v, w, s):
    """Return the four time derivatives in a single cell. m is `ufl` or `NUMPY`."""

    def sigmoid(slope, centre):
        return 0.5 + 0.5 * m.tanh(slope * (u - centre))

    is_excited, is_raised, is_stirred = u > 0.3, u > 0.13, u > 0.006
    sodium = m.conditional(is_excited, v * (u - 0.3) * (1.55 - u) / 0.11, 0.0)
    plateau = w * s / 1.8875 - 1 / (30.0181 - 29.0224 * sigmoid(2.0458, 0.65))
    leak = m.conditional(is_stirred, u / 6, u / 400)
    recovery = m.conditional(is_stirred, -v / 1150, (1 - v) / 60)
    w_limit = m.conditional(is_stirred, 0.94, 1 - u / 0.07)
    return [
        sodium + m.conditional(is_raised, plateau, -leak),
        m.conditional(is_excited, -v / 1.4506, recovery),
        m.conditional(is_raised, -w / 200, (w_limit - w) / (60 - 45 * sigmoid(65, 0.03))),
        (sigmoid(2.0994, 0.9087) - s) / m.conditional(is_raised, 16.0, 2.7342),
    ]


class Sheet:
    """The unit square of so many cells a side, on one rank."""

    def __init__(self, cells):
        msh = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        self.V = V = fem.functionspace(msh, ("Lagrange", 1))
        trial, test, angle = (
            ufl.TrialFunction(V),
            ufl.TestFunction(V),
            ufl.SpatialCoordinate(msh)[1],
        )

        def along(f):
            return ufl.cos(angle) * f.dx(0) + ufl.sin(angle) * f.dx(1)

        energy = ufl.dot(ufl.grad(trial), ufl.grad(test))
        energy += (ANISOTROPY - 1) * along(trial) * along(test)
        self._dx = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
        self._a, self._m = DIFFUSIVITY / ANISOTROPY * energy * ufl.dx, trial * test * self._dx
        self._stiffness = fem.assemble_matrix(fem.form(self._a)).to_scipy().copy()
        self._masses = np.array(fem.assemble_vector(fem.form(test * self._dx)).array)
        self._electrode = fem.Function(V)
        self._electrode.interpolate(lambda x: x[0] ** 2 + x[1] ** 2 < PULSE_RADIUS**2)

    def by_the_library(self, order, end, rtol=1e-3):
        """Return the last potential, after an output every half millisecond."""
        V, t = self.V, fem.Constant(self.V.mesh, 0.0)
        fields = [fem.Function(V) for _ in AT_REST]
        for field, value in zip(fields, AT_REST, strict=True):
            field.x.array[:] = value
        with fl.EllipticOperator(V, [], a=self._a, m=self._m) as A:
            pulse = ufl.conditional(ufl.And(t >= PULSE_START, t < PULSE_END), self._electrode, 0.0)
            rates = cell_rates(ufl, *fields)
            rates[0] += pulse - fl.power(A, order, fields[0])
            pairs = zip(fields, rates, strict=True)
            F = [(fl.Dt(y) - rate) * ufl.TestFunction(V) * self._dx for y, rate in pairs]
            with fl.Equation(F, fields) as equation:
                times = np.linspace(0, end, round(2 * end) + 1)[1:]
                list(equation.steps(times, t=t, rtol=rtol, atol=rtol / 10))
        return fields[0].x.array

    def power(self, order):
        """Return the product with a power of the operator, which is sparse only for the order 1."""
        if order == 1:
            return lambda u: self._stiffness @ u / self._masses
        roots = np.sqrt(self._masses)
        lam, modes = np.linalg.eigh(self._stiffness.toarray() / roots / roots[:, None])
        lam[0] = 0
        return ((modes * lam**order) @ modes.T * roots / roots[:, None]).dot

    def by_midpoint_steps(self, power, end, step):
        """Return the last potential, by the explicit midpoint rule."""
        electrode = self._electrode.x.array
        state = np.repeat(np.array(AT_REST)[:, None], len(electrode), axis=1)
        for k in range(round(end / step)):
            stimulus, stage = electrode * (PULSE_START <= (k + 0.5) * step < PULSE_END), state
            for fraction in (0.5, 1.0):
                rates = np.array(cell_rates(NUMPY, *stage))
                rates[0] += stimulus - power(stage[0])
                stage = state + fraction * step * rates
            state = stage
        return state[0]

    def error(self, potential, exact):
        """Return the relative error in the mean square."""
        return np.sqrt(self._masses @ (potential - exact) ** 2 / (self._masses @ exact**2))
