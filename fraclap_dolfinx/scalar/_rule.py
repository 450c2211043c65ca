"""Quadrature rules for Kato's formula, as sums of shifted inverses."""

from dataclasses import dataclass

import numpy as np

from .._checks import EPS, Array
from ._functions import SpectralFunction
from ._interval import Interval, supremum

MINUS, PLUS = 0, 1  # the halves of the integral: shifts below and above the split
SAMPLING = 2.0  # a rule's error oscillates, so it is sampled more densely than a divided difference


def side_order(side: int, s: float) -> float:
    """Return s₋ = 1 − s or s₊ = s."""
    return s if side == PLUS else 1 - s


def sine(s: float) -> float:
    """Return sin(πs)/π, accurately at both ends of [0, 1]."""
    return float(np.sin(np.pi * min(s, 1 - s)) / np.pi)


def side_weight(side: int, s: float) -> float:
    """Return β₀(s±) = sin(πs) / (π s±)."""
    order = side_order(side, s)
    return sine(s) / order if order else 1.0


def side_matrix(side: int, z: Array, scale: float) -> tuple[Array, Array]:
    """Return α and β of the matrix αS + βM behind w± at z = exp(-y), for the operator A/scale."""
    ones = np.ones_like(z)
    return (z / scale, ones) if side == PLUS else (ones / scale, z)


@dataclass(frozen=True)
class Rule:
    """The rational function Σ weights / (alpha λ + beta)."""

    alpha: Array
    beta: Array
    weights: Array

    @classmethod
    def on_side(cls, side: int, z: Array, weights: Array, scale: float) -> "Rule":
        """Return the rule Σ weights · w±(z)."""
        return cls(*side_matrix(side, z, scale), weights)

    def __add__(self, other: "Rule") -> "Rule":
        return Rule(
            np.r_[self.alpha, other.alpha],
            np.r_[self.beta, other.beta],
            np.r_[self.weights, other.weights],
        )

    def __call__(self, lam: Array) -> Array:
        return 1 / (lam[:, None] * self.alpha + self.beta) @ self.weights

    def gains(self, interval: Interval) -> Array:
        """Return, per node, the most that a unit residual of its solve adds to the error."""
        return np.abs(self.weights) / (self.alpha * interval.lower + self.beta)

    def error(self, phi: SpectralFunction, interval: Interval) -> float:
        """Bound the distance from φ over the interval, round-off included."""
        lam = interval.samples(SAMPLING)
        return float(supremum(self(lam) - phi(lam)) + 8 * EPS * self.gains(interval).sum())


def mesh_step(num_dofs: int) -> float:
    """Return the paper's step k = 1 / log √N."""
    return float(2 / np.log(max(num_dofs, 2)))


def paper_sizes(step: float, s: float) -> tuple[int, int]:
    """Return the paper's sizes M± = ⌈π² / (4 s± k²)⌉ for the step k."""
    minus, plus = (int(np.ceil(np.pi**2 / (4 * order * step**2))) for order in (1 - s, s))
    return minus, plus


def split_size(total: int, s: float) -> tuple[int, int]:
    """Share a number of nodes between the halves in the paper's ratio, 1/s₋ to 1/s₊."""
    minus = min(max(round(total * s), 1), total - 1)
    return minus, total - minus
