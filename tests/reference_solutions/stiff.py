"""Published stiff ODEs and DAEs, M y′ = f(t, y), with their values at the end.

The problems and the values are those of the Test Set for IVP Solvers of the University of Bari
(F. Mazzia and C. Magherini), which takes all but Akzo Nobel's from Hairer and Wanner, Solving
Ordinary Differential Equations II. Each f takes the module with its functions, `numpy` or `ufl`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, linalg


class StiffProblem(NamedTuple):
    """An initial value problem of index 0 or 1, with a consistent start at t = 0."""

    f: Callable
    mass: np.ndarray
    start: list[float]
    end: float
    values: list[float]

    def by_scipy(self, rtol, method="LSODA"):
        """Return the values at the end. A constraint is differentiated, by a complex step."""
        null = linalg.null_space(self.mass.T)
        projector, steps = null @ null.T, 1e-40j * np.eye(len(self.start) + 1)

        def slope(t, y):
            f = np.array(self.f(t, y, np))
            if not null.size:
                return np.linalg.solve(self.mass, f)
            moved = np.array(self.f(t + steps[0], y[:, None] + steps[1:], np))
            slopes = projector @ moved.imag / 1e-40
            return np.linalg.solve(self.mass + slopes[:, 1:], f - projector @ f - slopes[:, 0])

        tolerances = {"rtol": rtol, "atol": rtol * np.abs(self.values)}
        return integrate.solve_ivp(slope, (0, self.end), self.start, method, **tolerances).y[:, -1]


def _van_der_pol_eps(t, y, m):
    return [y[1], ((1 - y[0] ** 2) * y[1] - y[0]) / 1e-6]


def _van_der_pol_mu(t, y, m):
    return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]


def _robertson(t, y, m):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


def _robertson_dae(t, y, m):
    return [*_robertson(t, y, m)[:2], y[0] + y[1] + y[2] - 1]


def _hires(t, y, m):
    binding = 280 * y[5] * y[7]
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -binding + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        binding - 1.81 * y[6],
        -binding + 1.81 * y[6],
    ]


def _oregonator(t, y, m):
    return [
        77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1])),
        (y[2] - (1 + y[0]) * y[1]) / 77.27,
        0.161 * (y[0] - y[2]),
    ]


def _akzo_nobel(t, y, m):
    r1, r2 = 18.7 * y[0] ** 4 * m.sqrt(y[1]), 0.58 * y[2] * y[3]
    r3, r4 = 0.58 / 34.4 * y[0] * y[4], 0.09 * y[0] * y[3] ** 2
    r5, inflow = 0.42 * y[5] ** 2 * m.sqrt(y[1]), 3.3 * (0.9 / 737 - y[1])
    return [
        -2 * r1 + r2 - r3 - r4,
        -r1 / 2 - r4 - r5 / 2 + inflow,
        r1 - r2 + r3,
        -r2 + r3 - 2 * r4,
        r2 - r3 + r5,
        115.83 * y[0] * y[3] - y[5],
    ]


def _transistor(t, y, m):
    """Return the current into each node through the resistors and the two transistors."""
    first, second = (1e-6 * (m.exp((y[i] - y[i + 1]) / 0.026) - 1) for i in (1, 4))
    return [
        (0.1 * m.sin(200 * np.pi * t) - y[0]) / 1000,
        (6 - 2 * y[1]) / 9000 - 0.01 * first,
        first - y[2] / 9000,
        (6 - y[3]) / 9000 - 0.99 * first,
        (6 - 2 * y[4]) / 9000 - 0.01 * second,
        second - y[5] / 9000,
        (6 - y[6]) / 9000 - 0.99 * second,
        -y[7] / 9000,
    ]


_BETWEEN = np.array([[1.0, -1.0], [-1.0, 1.0]])  # a capacitor between two nodes
_CAPACITORS = 1e-6 * linalg.block_diag(_BETWEEN, 2, 3 * _BETWEEN, 4, 5 * _BETWEEN)
_ROBERTSON = [1, 0, 0], 1e11, [0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050]

# fmt: off
STIFF_PROBLEMS = {
    "van_der_pol_eps": StiffProblem(
        _van_der_pol_eps, np.eye(2), [2, 0], 2, [1.706167732170483, -0.8928097010247975]
    ),
    "van_der_pol_mu": StiffProblem(
        _van_der_pol_mu, np.eye(2), [2, 0], 2000, [1.706167732170469, -0.8928097010248125e-3]
    ),
    "robertson": StiffProblem(_robertson, np.eye(3), *_ROBERTSON),
    "robertson_dae": StiffProblem(_robertson_dae, np.diag([1.0, 1, 0]), *_ROBERTSON),
    "hires": StiffProblem(
        _hires, np.eye(8), [1, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122,
        [7.371312573325668e-4, 1.442485726316185e-4, 5.888729740967575e-5, 1.175651343283149e-3,
         2.386356198831331e-3, 6.238968252742796e-3, 2.849998395185769e-3, 2.850001604814231e-3],
    ),
    "oregonator": StiffProblem(
        _oregonator, np.eye(3), [1, 2, 3], 360,
        [1.000814870318523, 1228.178521549917, 132.0554942846706],
    ),
    "akzo_nobel": StiffProblem(
        _akzo_nobel, np.diag([1.0, 1, 1, 1, 1, 0]),
        [0.444, 0.00123, 0, 0.007, 0, 115.83 * 0.444 * 0.007], 180,
        [0.1150794920661702, 0.1203831471567715e-2, 0.1611562887407974,
         0.3656156421249283e-3, 0.1708010885264404e-1, 0.4873531310307455e-2],
    ),
    "transistor": StiffProblem(
        _transistor, _CAPACITORS, [0, 3, 3, 6, 3, 3, 6, 0], 0.2,
        [-0.5562145012262709e-2, 3.006522471903042, 2.849958788608128, 2.926422536206241,
         2.704617865010554, 2.761837778393145, 4.770927631616772, 1.236995868091548],
    ),
}
# fmt: on
