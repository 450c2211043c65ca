"""The methods without a basis: one truth solve for each node of a Gauss or sinc rule."""

from dataclasses import dataclass

import numpy as np

from .._arrays import EPS
from ..algebra._load import ScaledLoad
from ..algebra._problem import Problem
from ..offline._goal import Goal, Piece
from ..online._expansion import Evaluated
from ..online._gauss import MINUS, PLUS, gauss_rule, mesh_step, paper_sizes, side_gain, split_size
from ..online._parts import ErrorParts
from ..scalar._functions import Power
from ..scalar._interval import Interval
from ..scalar._laguerre import check_node_count
from ..scalar._rule import Rule
from ._2_gauss_error import smallest_size
from ._4_sinc import best_sinc, paper_step, sinc_for_tolerance, sinc_rule


@dataclass(frozen=True)
class RuleSettings:
    """The user's choices for a quadrature rule; see `solve`."""

    nodes: int | tuple[int, int] | str | None = None
    step: float | str | None = None
    merge: bool = True
    scale: float | None = None

    def sizes(self, s: float, num_dofs: int) -> tuple[int, int] | None:
        """Return the sizes of the two halves, or None if the tolerance decides them."""
        if isinstance(self.nodes, str):
            return paper_sizes(mesh_step(num_dofs), s)
        return split_size(self.nodes, s) if isinstance(self.nodes, int) else self.nodes


def _gauss(s: float, tolerance: float, interval: Interval, dofs: int, user: RuleSettings) -> Rule:
    """Return the Gauss rule whose error is under `tolerance` times the largest λ^-s."""
    scale, sizes, merge_error = user.scale or interval.lower, user.sizes(s, dofs), EPS
    if sizes is None:
        scaled = Interval(interval.lower / scale, interval.upper / scale)
        share = 0.45 * tolerance * scaled.lower**-s
        gain = side_gain(MINUS, interval, scale)
        sizes = smallest_size(MINUS, s, scaled, share / gain), smallest_size(PLUS, s, scaled, share)
        merge_error = max(0.1 * share / max(gain, 1.0), EPS)
    if not user.merge:
        check_node_count(sum(sizes))
    rule = gauss_rule(s, sizes, interval, scale, merge_error if user.merge else None)
    check_node_count(len(rule.weights))
    return rule


def _sinc(s: float, tolerance: float, interval: Interval, dofs: int, user: RuleSettings) -> Rule:
    """Return the sinc rule, likewise."""
    scale, sizes = user.scale or interval.lower, user.sizes(s, dofs)
    step = user.step if isinstance(user.step, float) else None
    if user.nodes == "mesh" or (user.step == "paper" and sizes is None):
        step = step or mesh_step(dofs)
    if sizes is None:
        return sinc_for_tolerance(s, tolerance, interval, scale, step, user.merge)
    if isinstance(user.nodes, int):  # the total includes the node at the split
        sizes = (sizes[0] - 1, sizes[1]) if sizes[0] > sizes[1] else (sizes[0], sizes[1] - 1)
    if user.step == "paper":
        step = step or paper_step(s, sizes)
    return sinc_rule(s, sizes, step, scale) if step else best_sinc(s, sizes, interval, scale)


def _norm_floor(problem: Problem, load: ScaledLoad, s: float, interval: Interval) -> float:
    """Return about the least that ‖(A/lower)^-s f‖ can be, from two loose solves."""
    pencil, estimates = problem.pencil, []
    for alpha, beta in ((0.0, 1.0), (1.0, interval.lower)):
        a, b, _ = pencil.mix(alpha, beta)
        x = problem.solver.solve(a, b, load.vector, 1e-3)
        mass, energy, overlap = problem.team.sum(
            [x @ pencil.mass(x), x @ pencil.stiffness(x), x @ load.vector]
        )
        # (x, f) ≤ ‖A^s x‖ ‖A^-s f‖, and ‖A^s x‖ ≤ ‖x‖ θ^s for s ≤ 1/2 by Jensen's inequality.
        if mass > 0:
            theta = max(energy / mass * pencil.unit / interval.lower, 1.0)
            estimates.append(abs(overlap) / np.sqrt(mass) * theta**-s)
    return 0.7 * float(max(estimates, default=load.size))


def build_sum(
    problem: Problem, load: ScaledLoad, goal: Goal, rtol: float, *, method: str, user: RuleSettings
) -> Piece:
    """Return the sum of a rule's solves (the paper's Algorithm 1), with its bound. Collective."""
    (phi,), pencil, interval = goal.functions, problem.pencil, problem.interval()
    assert isinstance(phi, Power)
    allowed = rtol / (1 + rtol) * _norm_floor(problem, load, phi.s, interval)
    make = _gauss if method == "gauss" else _sinc
    tolerance = 0.7 * allowed / load.size
    rule = problem.team.on_root(make, phi.s, tolerance, interval, problem.pencil.total, user)

    # The sum is kept in units of the largest λ^-s.
    unit = interval.lower**-phi.s
    gains = rule.gains(interval) / unit
    u, residuals = np.zeros_like(load.vector), np.zeros(2)
    target = min(0.25 * allowed / gains.sum(), 0.01 * load.size)
    for alpha, beta, weight, gain in zip(rule.alpha, rule.beta, rule.weights, gains, strict=True):
        a, b, size = pencil.mix(float(alpha), float(beta))
        x, residual, noise = problem.solver.refine(a, b, load.vector, target)
        u += weight / size / unit * x
        residuals += gain * np.array([residual, noise + load.noise])

    norm, scale = float(np.sqrt(problem.team.sum(u @ pencil.mass(u)))), load.scale * unit
    parts = ErrorParts(
        quadrature=load.scale * (load.size + load.noise) * rule.error(phi, interval),
        solves=float(scale * residuals[0]),
        rounding=float(scale * (residuals[1] + 4 * EPS * np.sqrt(len(gains)) * norm)),
    )
    return Piece(
        Evaluated(np.array([scale * norm]), parts),
        [u[None] / (norm or 1.0)],
        len(gains),
        is_sum=True,
    )
