"""A rational function as a recipe of shifted solves, and what each solve's residual does to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array

LOAD = -1  # the source of a solve that starts from the load


class Solve(NamedTuple):
    """xₖ = (pλ + q) / (αλ + β) · x_source, which enters the result with a weight.

    With matrices, that is a solve with αS + βM for the right-hand side (pS + qM) x_source. A solve
    from the load has p = 0 and q = 1.
    """

    alpha: float
    beta: float
    weight: float = 0.0
    source: int = LOAD
    p: float = 0.0
    q: float = 1.0


@dataclass(frozen=True)
class Rational:
    """The weighted sum of some solves. Partial fractions share a source; a product is a chain."""

    solves: Sequence[Solve]

    @property
    def matrices(self) -> list[tuple[float, float]]:
        """The distinct pairs (α, β)."""
        return list(dict.fromkeys((solve.alpha, solve.beta) for solve in self.solves))

    def values(self, lam: Array) -> Array:
        """Return each xₖ for a unit load, by rows."""
        rows = np.ones((len(self.solves) + 1, len(lam)))  # the last row is the load
        for k, (alpha, beta, _, source, p, q) in enumerate(self.solves):
            rows[k] = (p * lam + q) / (alpha * lam + beta) * rows[source]
        return rows[:-1]

    def __call__(self, lam: Array) -> Array:
        return np.array([solve.weight for solve in self.solves]) @ self.values(lam)

    def gains(self, lam: Array) -> Array:
        """Return the factor from each solve's residual to the result's error, by rows."""
        rows = np.zeros((len(self.solves) + 1, len(lam)))
        for k, (alpha, beta, weight, source, p, q) in reversed(list(enumerate(self.solves))):
            rows[k] = (rows[k] + weight) / (alpha * lam + beta)
            rows[source] += (p * lam + q) * rows[k]
        return rows[:-1]

    def after(self, chain: Sequence[Solve], p: float = 0.0, q: float = 1.0) -> "Rational":
        """Return this function applied to (pλ + q) times the end of a chain of solves."""
        if not chain:
            return self
        moved = [
            solve._replace(source=solve.source + len(chain))
            if solve.source != LOAD
            else solve._replace(source=len(chain) - 1, p=p, q=q)
            for solve in self.solves
        ]
        return Rational([*chain, *moved])
