"""The solutions of a recipe's solves for the last few loads, from which later solves start.

That pays where the loads change slowly, as in a time loop. Every method is collective.
"""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array
from ._pencil import Pencil

_REMEMBERED = 6  # loads at most: older ones add nothing that round-off leaves visible
_MOST_VECTORS = 80  # for all solves together, which is about the operator's own memory
_ROOM_SHARE = 0.25  # of the free memory may go to them
_DEPENDENT = 1e-14  # a direction with less than this share of the energy is round-off


def _galerkin(grams: Array, overlaps: Array) -> Array:
    """Solve each of a stack of small systems, which may be singular."""
    diagonals = np.einsum("kii->ki", grams)
    scales = np.where(diagonals > 0, diagonals, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(grams * scales[:, None] * scales[:, :, None])
    values[values <= _DEPENDENT * np.abs(values[:, -1:])] = np.inf
    parts = np.einsum("kij,ki->kj", vectors, overlaps * scales) / values
    return np.einsum("kij,kj->ki", vectors, parts) * scales


class History:
    """For each solve, its last solutions and their products in its own energy."""

    def __init__(self, pencil: Pencil, solves: int) -> None:
        self._team = pencil.team
        affordable = _ROOM_SHARE * self._team.room() / max(pencil.largest, 1)
        self.depth = min(_REMEMBERED, int(min(_MOST_VECTORS, max(affordable, 0))) // solves)
        self._rows = np.zeros((solves, self.depth, pencil.size))  # untouched rows take no memory
        self._grams = np.zeros((solves, self.depth, self.depth))
        self._counts = np.zeros(solves, dtype=int)

    def _overlaps(self, numbers: Array, vectors: Sequence[Array]) -> Array:
        n = min(self._counts.max(), self.depth)
        pairs = zip(numbers, vectors, strict=True)
        return self._team.sum([self._rows[k, :n] @ vector for k, vector in pairs])

    def guess(self, numbers: Array, loads: Sequence[Array]) -> Array | None:
        """Return the best combination for each of these solves, if they have been made before."""
        if not self._counts[numbers].all():
            return None
        overlaps = self._overlaps(numbers, loads)
        n, guesses = overlaps.shape[1], np.empty((len(numbers), self._rows.shape[2]))
        factors = self._team.on_root(_galerkin, self._grams[numbers, :n, :n], overlaps)
        for k, c, guess in zip(numbers, factors, guesses, strict=True):
            np.dot(c, self._rows[k, :n], out=guess)
        return guesses

    def add(self, numbers: Array, solutions: Array, products: Array) -> None:
        """Keep solutions in place of the oldest, given their products with their own matrices."""
        slots = self._counts[numbers] % self.depth
        self._rows[numbers, slots] = solutions
        self._counts[numbers] += 1
        overlaps = self._overlaps(numbers, list(products))
        n = overlaps.shape[1]
        self._grams[numbers, slots, :n] = self._grams[numbers, :n, slots] = overlaps
