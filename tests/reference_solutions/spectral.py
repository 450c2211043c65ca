"""Equations for Q1 on a uniform square, in its eigenvectors and without the library.

The eigenvectors are products of cosines, of sines, or of both for periodic sides. A *spectrum*
holds a field's coefficients in them. Nonlinear terms use a Gauss rule that is exact for a cubic.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import gamma


class _Axis:
    """The eigenvectors along one side, at its nodes and at its Gauss points."""

    def __init__(self, cells, sides):
        j = np.arange(cells + 1)
        k = {"natural": j, "held": j[1:-1], "periodic": 2 * j[:-1]}[sides]
        angles = np.pi * k / cells
        phases = np.outer(j, angles)
        modes = {"natural": 1, "held": 0, "periodic": 1}[sides] * np.cos(phases)
        modes += (sides != "natural") * np.sin(phases)
        points, weights = np.polynomial.legendre.leggauss(3)
        share = (1 + points[:, None]) / 2
        values = (modes[:-1, None] * (1 - share) + modes[1:, None] * share).reshape(3 * cells, -1)
        self.weights = np.tile(weights, cells) / (2 * cells)
        weighted = values.T * self.weights
        self.modes, self.values, self.nodes = modes, values, j / cells
        self.slopes = np.repeat(cells * np.diff(modes, axis=0), 3, axis=0)
        self.project = np.linalg.solve(weighted @ values, weighted)
        self.lam = 6 * cells**2 * (1 - np.cos(angles)) / (2 + np.cos(angles))
        self.points = (j[:-1, None] + share.T).ravel() / cells


class _FlatAxis:
    """The second axis of an interval, which lies at y = 1/2."""

    modes = values = project = np.ones((1, 1))
    slopes, weights, lam = np.zeros((1, 1)), np.ones(1), np.zeros(1)
    nodes = points = np.array([0.5])


class Square:
    """The unit square of so many cells a side. Its sides are "natural", "held" or "periodic".

    With `dim` 1 it is only the square's middle line.
    """

    def __init__(self, cells, sides, dim=2):
        self._cells, self._x = cells, _Axis(cells, sides)
        self._y = self._x if dim == 2 else _FlatAxis
        self.lam = np.add.outer(self._x.lam, self._y.lam)
        self.points = np.array(np.meshgrid(self._x.points, self._y.points, indexing="ij"))

    def interpolate(self, f):
        """Return the spectrum of the field with a function's values at the nodes."""
        nodes = np.array(np.meshgrid(self._x.nodes, self._y.nodes, indexing="ij"))
        return np.linalg.pinv(self._x.modes) @ f(nodes) @ np.linalg.pinv(self._y.modes).T

    def values(self, spectrum):
        """Return a field at the Gauss points."""
        return self._x.values @ spectrum @ self._y.values.T

    def gradient(self, spectrum):
        """Return its two derivatives there."""
        x, y = self._x, self._y
        return x.slopes @ spectrum @ y.values.T, x.values @ spectrum @ y.slopes.T

    def project(self, values):
        """Return the spectrum of the projection of values at the Gauss points."""
        return self._x.project @ values @ self._y.project.T

    def cubed(self, spectrum):
        """Return the spectrum of a field's cube."""
        values = self.values(spectrum)
        return self.project(values * values * values)  # NumPy's power is slow for negative numbers

    def integral(self, values):
        """Return the integral of values at the Gauss points."""
        return self._x.weights @ values @ self._y.weights

    def at(self, spectrum, x):
        """Return a field at nodes, whose coordinates are the rows of x."""
        i, j = np.rint(self._cells * x[:, :2]).astype(int).T
        return (self._x.modes @ spectrum @ self._y.modes.T)[i, j]


def integrate(slope, starts, end, method="DOP853"):
    """Return some spectra at a time, where `slope(t, *spectra)` lists their derivatives."""
    shape = np.shape(starts)

    def flat(t, y):
        return np.ravel(slope(t, *y.reshape(shape)))

    found = solve_ivp(flat, (0, end), np.ravel(starts), method, [end], rtol=1e-9, atol=1e-11)
    return found.y.reshape(shape)


def exponential_steps(rates, nonlinear, start, end, count):
    """Return y for y′ = −rates y + nonlinear(y), by equal steps of Cox and Matthews's ETDRK4."""
    h, y = end / count, start
    z = -h * rates[..., None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)  # no cancellation
    e = np.exp(z)
    q, first, middle, last = (
        h * f.mean(axis=-1).real
        for f in (
            (np.exp(z / 2) - 1) / z,
            (e * (4 - 3 * z + z**2) - 4 - z) / z**3,
            (2 + z + e * (z - 2)) / z**3,
            (e * (4 - z) - 4 - 3 * z - z**2) / z**3,
        )
    )
    half = np.exp(-h * rates / 2)
    for _ in range(count):
        a = half * y + q * (Ny := nonlinear(y))
        b = half * y + q * (Na := nonlinear(a))
        c = half * a + q * (2 * (Nb := nonlinear(b)) - Ny)
        y = half**2 * y + first * Ny + 2 * middle * (Na + Nb) + last * nonlinear(c)
    return y


def caputo(order, rates, nonlinear, start, end, rate=0.0, count=1200):
    """Return y for Dᵅy = −rates y + nonlinear(y), by the trapezoidal rule for its integral form.

    The times crowd near zero, where y is singular.
    """
    times, y = end * np.linspace(0, 1, count + 1) ** 2, start
    slopes = np.zeros((count + 1, *start.shape))
    slopes[0] = nonlinear(y) - rates * y
    for n in range(1, count + 1):
        ages = times[n] - times[: n + 1]
        means = -np.diff(ages ** (order + 1)) / np.diff(times[: n + 1]) / gamma(order + 2)
        weights = -np.diff(np.r_[times[n] ** order / gamma(order + 1), means, 0])
        known = start + rate * times[n] + np.tensordot(weights[:-1], slopes[:n], 1)
        for _ in range(5):
            y = (known + weights[-1] * nonlinear(y)) / (1 + weights[-1] * rates)
        slopes[n] = nonlinear(y) - rates * y
    return y
