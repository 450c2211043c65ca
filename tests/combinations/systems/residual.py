"""A drawn system in NumPy: E Dt(y) + G(y) = 0, for the dofs y of all fields in a row."""

from functools import cache
from types import SimpleNamespace

import numpy as np

from .problem import Profile

_STEP = 1e-40  # of the complex-step derivative, which is exact to round-off


class Residual:
    """The terms of a system at the quadrature points, for a column of states at once."""

    exp, sqrt = np.exp, np.sqrt

    def __init__(self, problem):
        self.problem, self.grid, unknowns = problem, problem.grid, problem.unknowns
        grid, ends = self.grid, np.cumsum([0] + [len(one.start) for one in unknowns])
        self.parts, self.size = list(map(slice, ends[:-1], ends[1:])), ends[-1]
        self.held = np.zeros(self.size, dtype=bool)
        self._boundary_shape, self._powers = np.zeros(self.size), {}
        values, spectrum = grid.values["P1"], problem.spectrum(problem.boundary)
        for i, (one, part) in enumerate(zip(unknowns, self.parts, strict=True)):
            if one.s is not None:
                self._powers[i] = values @ problem.spectrum(one.boundary).power(one.s)
                self.held[part] = grid.held(one.boundary)
                self._boundary_shape[part] = self.held[part] * problem.boundary_shape
        self._power_of = cache(lambda s: values @ spectrum.of_load(s) @ grid.tests["P1"])
        self._skew = (grid.tests["P1"] @ grid.slopes - grid.slope_tests @ values) / 2
        self._values = [grid.values[one.space] for one in unknowns]
        self._tests = [grid.tests[one.space] for one in unknowns]
        self._numbers = SimpleNamespace(
            **{
                name: grid.values[x.space] @ x.dofs[:, None] if isinstance(x, Profile) else x
                for name, x in problem.numbers.items()
            }
        )

    def Dt(self, i):
        return 0.0 if self._rates is None else self._values[i] @ self._rates[self.parts[i]]

    def power(self, i):
        return self._powers[i] @ self._dofs[i]

    def power_of(self, values, s):
        return self._power_of(s) @ values

    def slope(self, i):
        return self.grid.slopes @ self._dofs[i]

    def test(self, i, values):
        if np.ndim(values) == 0:  # a Dt alone, which G lacks
            return 0.0
        return self._tests[i] @ values

    def test_slope(self, i, values):
        return self.grid.slope_tests @ values

    def transport(self, speed, i):
        return speed * (self._skew @ self._dofs[i]) if speed else 0.0

    def _evaluate(self, states, signal, rates=None):
        p = self._numbers
        self._dofs, self._rates = [states[part] for part in self.parts], rates
        self.load = p.base + signal * p.shape
        fields = map(np.matmul, self._values, self._dofs)
        return np.concatenate(self.problem.rows(self, p, *fields))

    def __call__(self, y, signal):
        """Return G, for this value of the load's signal."""
        return self._evaluate(y[:, None], signal)[:, 0]

    def jacobian(self, y):
        return self._evaluate(y[:, None] + 1j * _STEP * np.eye(self.size), 0.0).imag / _STEP

    def mass(self):
        """Return E."""
        identity = np.eye(self.size)
        return self._evaluate(0 * identity, 0.0, 1j * identity).imag

    def dirichlet_values(self, signal):
        return signal * self._boundary_shape

    def joined(self, name, default=0.0):
        """Return an attribute of all unknowns as one vector."""
        vector = np.full(self.size, default)
        for unknown, part in zip(self.problem.unknowns, self.parts, strict=True):
            if getattr(unknown, name) is not None:
                vector[part] = getattr(unknown, name)
        return vector
