"""The greedy loop that both reduced methods share."""

import logging
import sys
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._checks import TINY, Array
from ..online._projection import Projection
from ..scalar._interval import Interval
from ..truth._truth import Truth
from ._basis import Basis

logger = logging.getLogger("fraclap_dolfinx")


@dataclass(frozen=True)
class Step:
    """The next truth solve.

    Attributes:
        excess: The estimated error over the allowed one, at its worst.
        near_floor: Whether round-off is within sight.
        alpha: The factor of the stiffness matrix.
        beta: The factor of the mass matrix.
        terms: The right-hand side, as factors of the residual columns.
        rtol: The tolerance of the solve.
    """

    excess: float
    near_floor: bool
    alpha: float
    beta: float
    terms: Array
    rtol: float


class Strategy(Protocol):
    """What a basis is for. It runs on rank 0 only."""

    def plan(self, estimate: Projection, interval: Interval) -> Step:
        """Choose the next solve."""

    def verify(self, projection: Projection, interval: Interval) -> float:
        """Return the certified excess, and from now on watch what made it exceed 1."""


@dataclass(frozen=True)
class Limits:
    """The user's settings of the loop."""

    max_dim: int = 300
    progress: bool = False


def allowance(target: Array | float, rounding: Array | float) -> Array:
    """Return the error left for the basis: none is worth removing far below the round-off."""
    return np.asarray(np.maximum(np.maximum(target - rounding, 0.25 * rounding), TINY))


class _Reporter:
    """Logs each step on rank 0, and draws a bar there if the user asks."""

    def __init__(self, label: str, is_root: bool, has_bar: bool) -> None:
        self._label, self._is_root, self._has_bar = label, is_root, has_bar and is_root
        self._first, self._done = 2.0, 0.0

    def _draw(self, size: int, end: str = "") -> None:
        if self._has_bar:
            bar = "#" * round(30 * self._done)
            sys.stderr.write(f"\r{self._label} [{bar:<30}] {self._done:4.0%}  {size} vectors{end}")
            sys.stderr.flush()

    def step(self, size: int, step: Step, iterations: int) -> None:
        if self._is_root:
            shift = step.beta / step.alpha if step.alpha else np.inf
            message = "%s: %d vectors, error %.2g times the target, shift %.3g, %d iterations"
            logger.info(message, self._label, size, step.excess, shift, iterations)
        excess = float(np.clip(step.excess, 1, 1e30))
        self._first = max(self._first, excess)
        self._done = max(self._done, 1 - np.log(excess) / np.log(self._first))
        self._draw(size)

    def finish(self, size: int, reason: str) -> None:
        if self._is_root:
            logger.info("%s: stopped at %d vectors: %s", self._label, size, reason)
        self._done = 1.0
        self._draw(size, "\n")


def grow(
    label: str, truth: Truth, basis: Basis, strategy: Strategy, limits: Limits
) -> tuple[Projection, int]:
    """Extend a basis until its certified error is small enough, or can shrink no more.

    Returns:
        The certified projection, and the number of truth solves.
    """
    team, solver = truth.team, truth.solver
    reporter = _Reporter(label, team.comm.rank == 0, limits.progress)
    solves, best, idle, may_certify, obstacle = 0, np.inf, 0, True, ""
    certified: list[float] = []
    while True:
        step = team.on_root(strategy.plan, basis.estimate(), truth.interval())
        best, idle = (step.excess, 0) if step.excess < 0.8 * best else (best, idle + 1)
        if basis.size >= min(limits.max_dim, truth.rank):
            obstacle = "it spans the space" if basis.size == truth.rank else "max_dim is reached"
        elif idle > (12 if step.near_floor else 100):
            obstacle = "the error has stopped falling"

        if obstacle or (may_certify and step.excess <= 1):
            projection = basis.certify()
            certified.append(team.on_root(strategy.verify, projection, truth.interval()))
            if len(certified) > 5 and certified[-1] > 0.8 * min(certified[:-4]):
                obstacle = "the bound has stopped falling"
            if certified[-1] <= 1 or obstacle:
                done = "the bound meets its target, or is down to round-off"
                reporter.finish(basis.size, done if certified[-1] <= 1 else obstacle)
                return projection, solves
            basis.resume()
            best, idle, may_certify = np.inf, 0, False
            continue

        a, b, _ = truth.pencil.mix(step.alpha, step.beta)
        before = solver.iterations
        w = solver.solve(a, b, basis.residual(step.terms), step.rtol)
        solves, may_certify = solves + 1, True
        if not basis.extend(w):
            obstacle = "the last solve gave no new direction"
        reporter.step(basis.size, step, solver.iterations - before)
