"""Iterative solves that start from what earlier ones have found. Every method is collective.

Two kinds of solution help. Those of the same pole for the last few loads do if the loads change
slowly. Those of the other poles for this load do, since their right-hand sides are alike. The
lanes gain more than the second kind does, and take its place.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from .._arrays import TINY, Array
from ..algebra._policy import FEWEST_IN_LANES
from ..algebra._problem import Problem
from ..algebra._solver import TIGHTEST
from ..algebra._sums import TruthSolves
from ..scalar._rational import Shift

_NEIGHBOURS = 16  # solutions for one load at most: later solves gain too little from more
_REMEMBERED = 6  # loads at most: older ones add nothing that round-off leaves visible
_MOST_VECTORS = 80  # remembered for all solves together, which is about the operator's own memory
_AIM = 0.8  # of a solve's target: a miss costs only one more product and an iteration
_ROOM_SHARE = 0.25  # of the free memory may go to them


class _Span:
    """The last few of some vectors, with their reduced matrices for one or more forms."""

    def __init__(self, problem: Problem, capacity: int, forms: int) -> None:
        self._team, self._count = problem.team, 0
        self._rows = np.empty((capacity, problem.pencil.size))
        self._reduced = np.zeros((forms, capacity, capacity))

    def __len__(self) -> int:
        return min(self._count, len(self._rows))

    def add(self, x: Array, *products: Array) -> None:
        """Keep a vector in place of the oldest, given each form's product with it."""
        if len(self._rows):
            slot, self._count = self._count % len(self._rows), self._count + 1
            self._rows[slot], n = x, len(self)
            sums = self._team.sum([self._rows[:n] @ product for product in products])
            self._reduced[:, slot, :n] = self._reduced[:, :n, slot] = sums

    def galerkin(self, factors: tuple[float, ...], rhs: Array) -> Array:
        """Return the best solution in the span, for this combination of the forms."""
        n = len(self)
        matrix = np.tensordot(factors, self._reduced[:, :n, :n], 1)
        scale = np.where(np.diag(matrix) > 0, np.diag(matrix), np.inf) ** -0.5
        system = matrix * scale * scale[:, None], self._team.sum(self._rows[:n] @ rhs) * scale
        return (self._team.on_root(np.linalg.lstsq, *system, 1e-14)[0] * scale) @ self._rows[:n]


class Memory:
    """The solutions of each of a recipe's solves for the last few loads."""

    def __init__(self, problem: Problem, solves: int) -> None:
        affordable = _ROOM_SHARE * problem.team.room() / max(problem.pencil.largest, 1)
        depth = min(_REMEMBERED, int(min(_MOST_VECTORS, max(affordable, 0))) // solves)
        self.spans: dict[int, _Span] = defaultdict(lambda: _Span(problem, depth, 1))


class Recycling(TruthSolves):
    """The operator's own solver for the solves of one load, in their order."""

    def __init__(self, problem: Problem, is_chain: bool, memory: Memory | None) -> None:
        super().__init__(problem)
        self.width, self._memory = self._solver.width, memory
        self._has_neighbours = not is_chain and self.width == 1
        self._neighbours = _Span(problem, _NEIGHBOURS if self._has_neighbours else 0, 2)
        self.restart()

    def restart(self) -> None:
        """Go back to the recipe's first solve."""
        self._turn, self._spare = 0, 0.0
        self._started: dict[int, Array] = {}

    def _own(self, turn: int) -> _Span | None:
        return None if self._memory is None else self._memory.spans[turn]

    def start(self, shifts: Sequence[Shift], loads: Sequence[Array], targets: Array) -> None:
        """Make the next few solves together. `solve` then checks each, and mends it if need be."""
        if len(shifts) < FEWEST_IN_LANES:
            return
        guesses, residuals = {}, list(loads)
        for k, (shift, b) in enumerate(zip(shifts, loads, strict=True)):
            if own := self._own(self._turn + k):
                guesses[k] = own.galerkin((1.0,), b)
                residuals[k] = b - self.pencil.shifted(*shift, guesses[k])
        sizes = np.array([self.pencil.dual_norm(residual) for residual in residuals])
        with np.errstate(over="ignore"):
            rtols = np.maximum(targets / np.maximum(sizes, TINY), TIGHTEST)
        needed = np.flatnonzero(sizes > targets)
        if len(needed) >= FEWEST_IN_LANES:
            rows = [residuals[k] for k in needed]
            changes = self._solver.solve_many(np.array(shifts)[needed], rows, rtols[needed])
            for k, change in zip(needed.tolist(), changes, strict=True):
                guesses[k] = guesses[k] + change if k in guesses else change
        self._started = {self._turn + k: x for k, x in guesses.items()}

    def solve(self, shift: Shift, rhs: Array, target: float) -> Array:
        (b,), own = rhs, self._own(self._turn)
        # Once a pole remembers, its neighbours save less than it costs to measure them.
        has_neighbours = self._has_neighbours and not own
        if self._turn in self._started:
            x = self._started.pop(self._turn)
            product = self.pencil.shifted(*shift, x)
        elif own or self._neighbours:
            x = own.galerkin((1.0,), b) if own else self._neighbours.galerkin(shift, b)
            product = super().product(shift, x)
        else:
            x, product = np.zeros_like(b), np.zeros_like(b)
        # The targets stand for equal shares of the error, so one solve may use what others left.
        share, target = target, target * (1 + self._spare)
        guess, residual = x, b - product
        size = self.pencil.dual_norm(residual)
        if size > target:
            x = x + self._solver.solve(*shift, residual, max(_AIM * target / size, TIGHTEST))
            product = super().product(shift, x)
            size = self.pencil.dual_norm(b - product)
            if size > target:
                rest, size, _ = self._solver.refine(*shift, b - product, target)
                x += rest
                product = super().product(shift, x)
            if has_neighbours:
                w = x - guess
                self._neighbours.add(w, self.pencil.stiffness(w), self.pencil.mass(w))
        if own is not None:
            own.add(x, product)
        self._spare = max(target - size, 0.0) / max(share, TINY)
        self._turn, self._product = self._turn + 1, product
        return x[None]

    def product(self, shift: Shift, x: Array) -> Array:
        """Return (a S + b M) x for the last solution, which `solve` has just computed afresh."""
        return self._product
