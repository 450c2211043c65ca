"""The one path from loads and functions to certified fields, for every method and problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import EPS, TINY, Array, length
from .._errors import warn_accuracy
from ..algebra._spectrum import FINE, QUICK, SHARP
from ..discrete._operator import warn_of_removed_share
from ..discrete._truth import Load, Truth
from ..online._expansion import Expansion, check_range
from ..online._parts import ErrorParts
from ..online._projection import Projection
from ._fields import Fields
from ._goal import Builder, Goal, Piece
from ._greedy import REACHABLE

# Independent loads are each resolved this much better than `rtol`, for weights that cancel.
CANCELLATION = 10
_UNDERFLOW = 1e-300  # a bound under this, for a load of size 1, is as small as doubles allow
_ATTEMPTS = 5  # each at least three times as accurate as the one before


@dataclass(frozen=True)
class Task:
    """Loads, each with a goal of as many functions. Result i is Σₗ goalₗ.functions[i](A) loadₗ.

    Attributes:
        independent: Whether each load must also meet the tolerance alone, as in a model.
        lifted: Whether the result includes the lifting.
        lifting_gain: The most that a unit residual of the lifting changes the result by, if that
            is not 1 / lower.
        retries: Whether a tighter tolerance could help; it can't with a fixed rule or basis size.
    """

    loads: Sequence[Load]
    goals: Sequence[Goal]
    rtol: float
    builder: Builder
    independent: bool = False
    lifted: bool = True
    lifting_gain: float | None = None
    retries: bool = True


def _gram(truth: Truth, bases: list[Array], lifted: bool) -> Array:
    """Return the inner products of orthonormal groups of vectors, and of the lifting."""
    ends = np.cumsum([0, *map(len, bases)])
    upper = np.zeros((ends[-1] + lifted,) * 2)
    # The last group is the kernel, to which all others are orthogonal.
    for group in range(1, len(bases) - 1):
        for column, z in enumerate(bases[group], start=ends[group]):
            Mz = truth.pencil.mass(z)
            upper[: ends[group], column] = np.concatenate([rows @ Mz for rows in bases[:group]])
    if lifted:
        load = truth.lifting.load / truth.lifting.norm / truth.pencil.root_mass_unit
        upper[:-1, -1] = np.concatenate([rows @ load for rows in bases])
    upper = truth.team.sum(upper)
    return upper + upper.T + np.eye(len(upper))


def _tilt(truth: Truth) -> float:
    """Bound the angle between the kernel that we use and the true one: its defect over the gap."""
    return truth.kernel.defect * truth.pencil.unit / truth.interval().lower if truth.rank else 0.0


def _kernel_noise(truth: Truth, load: Load, piece: Piece) -> float:
    """Bound the error of the load's part in the kernel. A mode leaks into it like lower / λ."""
    block, leaking = piece.block, load.size
    if isinstance(block, Projection):
        leaking = length(block.load * truth.interval().lower / block.theta)
    return 2 * load.noise + _tilt(truth) * (length(load.kernel) + leaking)


def _expansion(truth: Truth, task: Task, pieces: list[Piece], bases: list[Array]) -> Expansion:
    interval, lifted = truth.interval(), task.lifted and truth.has_lifting
    lifting_error = 0.0
    if truth.has_lifting:
        gain = 1 / interval.lower if task.lifting_gain is None else task.lifting_gain
        lifting_error = truth.lifting.residual * gain + 8 * EPS * truth.lifting.norm * lifted
    scales = np.array([load.scale for load in task.loads])
    return Expansion(
        blocks=tuple(piece.block for piece in pieces),
        interval=interval,
        kernel=scales[:, None] * np.array([load.kernel for load in task.loads]),
        kernel_noise=scales
        * [_kernel_noise(truth, *pair) for pair in zip(task.loads, pieces, strict=True)],
        load_factor=truth.load_factor(task.loads),
        lifting=truth.lifting.norm if lifted else 0.0,
        lifting_error=lifting_error,
        gram=_gram(truth, bases, lifted),
    )


def _weightings(task: Task) -> Array:
    count = len(task.loads)
    return np.eye(count) if task.independent else np.ones((1, count))


def _worst(expansion: Expansion, task: Task) -> tuple[float, ErrorParts]:
    """Return the largest ratio of a bound to its reference norm, and that bound's parts."""
    worst, goal = (0.0, ErrorParts()), task.goals[0]
    underflow = _UNDERFLOW * max(1.0, *(load.scale for load in task.loads))
    queries = list(zip(*(goal.functions for goal in task.goals), strict=True))
    for weights in _weightings(task):
        norms = [expansion.norm(expansion.coefficients(phis, weights)) for phis in queries]
        for phis, norm in zip(queries, goal.references(norms), strict=True):
            parts = expansion.error(phis, weights)
            ratio = 0.0 if parts.total <= underflow else parts.total / float(norm)
            if not ratio <= worst[0]:
                worst = ratio, parts
    return worst


def _rows(truth: Truth, bases: list[Array], lifted: bool) -> Array:
    """Return the vectors as fields in the user's units."""
    space, count = truth.space, sum(map(len, bases)) + lifted
    rows = np.zeros((count, space.size))
    for row, z in zip(rows, (z for group in bases for z in group), strict=False):
        space.spread(z / truth.pencil.root_mass_unit, row)
    if lifted:
        rows[-1] = truth.lifting.field
    return rows


def _pieces(truth: Truth, task: Task, rtol: float) -> list[Piece]:
    pieces: list[Piece] = []
    for load, goal in zip(task.loads, task.goals, strict=True):
        if load.is_zero or not truth.rank:
            pieces.append(Piece.empty(load, truth.rank > 0))
            continue
        # The tilt of the kernel moves some of the load's part in it into the rest.
        noise = load.noise + _tilt(truth) * length(load.kernel)
        pieces.append(task.builder(truth, replace(load, noise=noise), goal, rtol))
        truth.team.check_memory(
            2 * pieces[0].block.dim * len(task.loads) * truth.space.largest_size,
            f"bases of about {pieces[0].block.dim} vectors for each of {len(task.loads)} loads",
            "reduce fewer loads at a time, loosen rtol, or use more machines",
        )
    return pieces


def build(truth: Truth, task: Task) -> tuple[Fields, int, bool]:
    """Carry out a task, and warn if it misses its tolerance. Collective.

    Returns:
        The fields, the number of truth solves, and whether the tolerance is met.
    """
    for load, goal in zip(task.loads, task.goals, strict=True):
        # The bound takes φ at the lower end, so a steep φ needs that end to be sharp.
        steepness = truth.team.on_root(goal.steepness, truth.interval())
        truth.interval(QUICK if steepness < 2.1 else FINE if steepness < 30 else SHARP)
        for phi in (goal.functions[0], goal.functions[-1]):
            check_range(phi, truth.interval(), load.scale)
    count, solves = len(task.loads), 0
    rtol = min(task.rtol, 0.1) / (CANCELLATION if task.independent and count > 1 else count)
    goal = task.goals[0]
    wanted = task.rtol / (1 + task.rtol)
    for _ in range(_ATTEMPTS):
        pieces = _pieces(truth, task, max(rtol, EPS))
        solves += sum(piece.num_solves for piece in pieces)
        bases = [rows for piece in pieces for rows in piece.bases] + [truth.kernel.rows]
        expansion = _expansion(truth, task, pieces, bases)
        is_plain = count == 1 and not truth.has_lifting and not truth.kernel.dim
        if is_plain and pieces[0].ratio <= wanted:
            ratio, parts = pieces[0].ratio, ErrorParts()
            break
        ratio, parts = truth.team.on_root(_worst, expansion, task)
        # The terms may cancel in the sum. Then each needs more accuracy, if it can have it.
        fixed = ratio * (parts.rounding + parts.lifting) / max(parts.total, TINY)
        missed = ratio > goal.margin**0.5 * wanted
        if not (missed and task.retries and fixed < REACHABLE * wanted and rtol > EPS):
            break
        if any(rtol < piece.ratio < np.inf for piece in pieces):
            break
        # A basis may have overshot its tolerance, so the next one starts from what it reached.
        reached = max((piece.ratio for piece in pieces if piece.ratio < np.inf), default=rtol)
        rtol = reached * min(0.3, 0.5 * (wanted - fixed) / (ratio - fixed))

    first = [goal.functions[-1] for goal in task.goals]
    share = max(expansion.removed_share(first, weights) for weights in _weightings(task))
    warn_of_removed_share(truth, share)
    is_met = ratio <= task.rtol
    if not is_met:
        # Round-off holds the other parts up too, somewhat above its own.
        shares = {**vars(parts), "rounding": 10 * parts.rounding}
        cause = max(shares, key=shares.__getitem__)
        warn_accuracy(
            f"rtol={task.rtol:g} was not reached: the error bound, which still holds, is up to "
            f"{ratio:.2g} times the result's norm. {_ADVICE[cause]}"
        )
    return (
        Fields(truth.space, _rows(truth, bases, bool(expansion.lifting)), expansion),
        solves,
        is_met,
    )


_ADVICE = {
    "quadrature": "Most of it is quadrature error: allow more nodes.",
    "reduction": "Most of it is from the basis: check max_dim, training_set and petsc_options, "
    "unless the operator is very ill-conditioned.",
    "solves": "Most of it is from inexact solves: check petsc_options.",
    "lifting": "Most of it is round-off in the lifting of the Dirichlet values.",
    "rounding": "The limit is round-off, which grows with the operator's condition number.",
}
