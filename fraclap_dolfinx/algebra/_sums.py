"""A rational function of the operator, by one shifted solve after another.

If solve k leaves the residual rₖ, the sum errs by at most Σ gainₖ ‖rₖ‖. Round-off hides up to
αₖ noise(S xₖ) + βₖ noise(M xₖ) in that residual, and the like in a link's right-hand side.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple, Protocol

import numpy as np

from .._arrays import Array
from ..scalar._rational import Link, Rational, Shift
from ._kernel import Kernel
from ._pencil import Pencil
from ._problem import Problem


class ShiftSolver(Protocol):
    """Solves with a S + b M for rows of right-hand sides. Collective on the pencil's ranks."""

    pencil: Pencil
    kernel: Kernel
    width: int = 1  # how many solves it can `start` at once

    def start(self, shifts: Sequence[Shift], loads: Sequence[Array], targets: Array) -> None:
        """Learn the next few solves, each for one load."""
        return None

    def solve(self, shift: Shift, rhs: Array, target: float) -> Array:
        """Return the solutions, with residuals of about `target` or less."""

    def product(self, shift: Shift, x: Array) -> Array:
        """Return (a S + b M) x."""

    def has(self, shift: Shift) -> bool:
        """Return whether this rank solves with this shift. Another rank may do so alone."""
        return True

    def share(self, shift: Shift, x: Array) -> Array:
        """Return the solutions of the rank that has this shift."""
        return x


class TruthSolves(ShiftSolver):
    """The operator's own solver, refined until each residual meets its target."""

    def __init__(self, problem: Problem) -> None:
        self.pencil, self.kernel, self._solver = problem.pencil, problem.kernel, problem.solver

    def solve(self, shift: Shift, rhs: Array, target: float) -> Array:
        return np.array([self._solver.refine(*shift, b, target)[0] for b in rhs])

    def product(self, shift: Shift, x: Array) -> Array:
        return self._solver.product(*shift, x)


class Sum(NamedTuple):
    """A result for each load, by rows, with its errors from the residuals and from round-off."""

    rows: Array
    solves: Array
    rounding: Array


def in_pencil(pencil: Pencil, rational: Rational) -> Rational:
    """Return a function of the user's λ as the solves with the pencil that give it."""
    return rational.substituted(pencil.units.eigenvalue(1.0)).normalised()


def _linked(solver: ShiftSolver, link: Link, rows: Array) -> tuple[Array, Array]:
    """Return (p S + q M) times each row, and the squared round-off in its two terms."""
    pencil, rhs = solver.pencil, np.zeros_like(rows)
    for b, x in zip(rhs, rows, strict=True):
        for factor, times in ((link.p, pencil.stiffness), (link.q, pencil.mass)):
            if factor:
                b += factor * times(x)
    solver.kernel.remove_from_load(rhs)
    return rhs, np.array([pencil.squared_noise(x) for x in rows]) * [link.p**2, link.q**2]


def rounds(shifts: Sequence[Shift], width: int, first: int = 0) -> dict[int, slice]:
    """Split independent solves into runs of `width`, each by the number of its first solve.

    The large shifts, which are cheap one by one, get the run that falls short.
    """
    (a, b), (last_a, last_b), count = shifts[0], shifts[-1], len(shifts)
    falls = b * last_a > last_b * a
    ends = sorted({0, *range(count % width if falls else 0, count, width), count})
    return {first + i: slice(first + i, first + j) for i, j in zip(ends, ends[1:], strict=False)}


def _rounds_of(rational: Rational, width: int) -> dict[int, slice]:
    """Return the `rounds` of all runs of solves that have one right-hand side."""
    found: dict[int, slice] = {}
    shifts = rational.shifts
    for _, run in groupby(range(len(rational)), rational.links.get):
        numbers = list(run)
        found |= rounds([shifts[k] for k in numbers], width, numbers[0])
    return found


def shifted_sum(
    solver: ShiftSolver, rational: Rational, gains: Array, loads: Array, targets: Array
) -> Sum:
    """Return the sum of the solves that this solver has, each to its target. Collective."""
    pencil, total, shape = solver.pencil, np.zeros_like(loads), (len(loads), len(rational))
    residuals, own_noise, link_noise = np.zeros(shape), np.zeros((*shape, 2)), np.zeros((*shape, 2))
    sources = {link.source for link in rational.links.values()}
    kept: dict[int, Array] = {}
    last_link, starts = None, _rounds_of(rational, solver.width) if solver.width > 1 else {}
    for k, shift in enumerate(rational.shifts):
        link = rational.links.get(k)
        if not solver.has(shift):
            x = np.empty_like(loads)
        else:
            if link is not None and link != last_link:
                last_link, (linked, noise) = link, _linked(solver, link, kept[link.source])
            rhs, link_noise[:, k] = (loads, 0.0) if link is None else (linked, noise)
            if together := starts.get(k):
                shifts = rational.shifts[together]
                solver.start(shifts, [rhs[0]] * len(shifts), targets[together])
            x = solver.solve(shift, rhs, float(targets[k]))
            for i, row in enumerate(x):
                residual = solver.product(shift, row)
                residual -= rhs[i]
                solver.kernel.remove_from_load(residual)
                residual *= pencil.dual_weights
                residuals[i, k] = residual @ residual
                own_noise[i, k] = pencil.squared_noise(row) * np.square(shift)
                if rational.weights[k]:
                    total[i] += rational.weights[k] * row
        if k in sources:
            kept = {k: solver.share(shift, x)}  # a chain has one link at a time
    squares = pencil.team.sums(residuals=residuals, own=own_noise, link=link_noise)
    rounding = (np.sqrt(squares["own"]) + np.sqrt(squares["link"])).sum(axis=2)
    return Sum(solver.kernel.remove(total), np.sqrt(squares["residuals"]) @ gains, rounding @ gains)
