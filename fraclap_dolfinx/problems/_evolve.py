"""Fractional heat flow, exact in time."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._arrays import TINY, Array
from ..algebra._threads import one_thread
from ..discrete._discretisation import Source
from ..discrete._loads import Load
from ..discrete._operator import EllipticOperator, in_use
from ..offline._fields import Fields, Solution
from ..offline._goal import Goal, Task
from ..online._projection import Projection
from ..online._summand import Evaluated
from ..scalar._functions import Decay, Forcing
from ..scalar._mittag_leffler import Creep, Relaxation
from ._settings import builder_for
from ._sources import Sources

# Results vary smoothly in log t. These trade the cost of steering against that of a second attempt.
_FEW_TIMES, _PER_E, _MARGIN = 20, 3, 0.8
_SHARING = 4  # any rotation gives a bound; sharing one among more times gives a looser one
_BATCH = 16  # times whose terms stay in the cache together


Kind = Callable[[float | Array], Decay]  # of a time, or of a column of them


def _kinds(s: float, alpha: float, lowest: float) -> list[Kind]:
    """Return what becomes of the initial value, and of the load."""
    if alpha == 1:
        return [lambda t: Decay(s, t), lambda t: Forcing(s, t)]
    return [
        lambda t: Relaxation(s, t**alpha, alpha, lowest),
        lambda t: Creep(s, t**alpha, alpha, lowest),
    ]


def _stretch(times: Array) -> Array:
    return np.floor(_PER_E * np.log(times + TINY))


def _thinned(times: Array) -> Array:
    """Return the ends of ascending times, and the first of each short stretch in log t."""
    if len(times) <= _FEW_TIMES:
        return times
    first = np.unique(_stretch(times), return_index=True)[1]
    return times[np.union1d(first, [len(times) - 1])]


def _solutions(
    sources: Sources, fields: Fields, kinds: Sequence[Kind], times: list[float]
) -> list[Solution]:
    """Return the solutions at ascending times, with the bounds computed for many at once."""
    expansion, solutions = fields.expansion, []
    # Only times that lie close together go into one batch, since they share a part of the work.
    stretches = np.split(times, 1 + np.flatnonzero(np.diff(_stretch(np.array(times)))))
    for batch in (t[i : i + _BATCH].tolist() for t in stretches for i in range(0, len(t), _BATCH)):
        evaluated = []
        for summand, kind in zip(
            cast(Sequence[Projection], expansion.summands), kinds, strict=True
        ):
            query = kind(np.array(batch)[:, None]), expansion.interval
            evaluated.append(
                map(Evaluated, summand.coefficients(*query), summand.errors(*query, _SHARING))
            )
        for time, *summands in zip(batch, *evaluated, strict=True):
            solutions.append(
                sources.solution(
                    fields.having(summands=tuple(summands)), [kind(time) for kind in kinds]
                )
            )
    return solutions


def evolve(
    A: EllipticOperator,
    u0: Load,
    s: float,
    times: ArrayLike,
    *,
    f: Load | None = None,
    alpha: float = 1.0,
    rtol: float = 1e-8,
    estimate: bool = False,
    progress: bool = False,
    max_dim: int | None = None,
) -> list[Solution]:
    """Solve u' + Aˢu = f, and return the solution at each time. Collective.

    There is no time step: u(t) = exp(−tAˢ) u0 + (1 − exp(−tAˢ)) A⁻ˢ f, for u less the lifting.

    Args:
        A: The operator.
        u0: The initial value, of any of the kinds of a load. It is projected onto the space.
        s: The order, at least 0.
        times: Times of at least 0, in any order.
        f: A load that is constant in time.
        alpha: The order of the derivative in time, above 0 and at most 1. Under 1 it is Caputo's,
            and the Mittag-Leffler function E_α(−tᵅAˢ) takes the place of the exponential.
        rtol: Asks that each `error_bound` be at most rtol times the largest norm over the times.
        estimate: Whether to estimate the distance from the PDE's solution too, as in `solve`.
        progress: Whether to show how far it is, on rank 0.
        max_dim: The most vectors in a basis; by default 300.

    Example:
        >>> early, late = fl.evolve(A, 1.0, s=0.5, times=[0.1, 1.0])
        >>> late.norm < early.norm
        True
    """
    discrete = in_use(A)
    with discrete.team.together():
        s, rtol = check.real("s", s, minimum=0), check.positive("rtol", rtol)
        moments = check.vector("times", times, minimum=0).tolist()
        alpha = check.positive("alpha", alpha)
        if alpha > 1:
            raise ValueError(f"alpha must be at most 1, not {alpha:g}")
        builder = builder_for("krylov", progress, max_dim=max_dim)
    discrete.team.agree(s=s, alpha=alpha, rtol=rtol, times=moments, f=f is None, max_dim=max_dim)
    discrete.team.check_memory(
        len(moments) * discrete.space.largest_size,
        f"the solutions at {len(moments):,} times",
        "pass the times in batches",
    )
    with one_thread():
        given = [Source("u0", u0, less_lifting=1.0)] + ([] if f is None else [Source("f", f)])
        sources = Sources(discrete, given, estimate)
        if not moments:
            return []
        kinds = _kinds(s, alpha, discrete.problem.interval().lower)[: len(given)]
        distinct, order = np.unique(moments), np.argsort(moments).tolist()
        # A few times shape the basis. If the bound at another then misses, all of them do.
        for steering in (_thinned(distinct), distinct):
            margin = 1.0 if len(steering) == len(distinct) else _MARGIN
            goals = [Goal([kind(t) for t in steering.tolist()], True, margin) for kind in kinds]
            fields = sources.build(Task(sources.loads, goals, rtol, builder))
            is_met = fields.rtol == rtol
            ordered = dict(
                zip(order, _solutions(sources, fields, kinds, sorted(moments)), strict=True)
            )
            solutions = [ordered[index] for index in range(len(moments))]
            allowed = rtol * max(one.norm for one in solutions)
            loose = [index for index, one in enumerate(solutions) if one.error_bound > allowed]
            for index in discrete.team.comm.bcast(loose if is_met else []):
                # Alone, a time may get a sharper bound than in its batch.
                solutions[index] = sources.solution(
                    fields, [kind(moments[index]) for kind in kinds]
                )
            is_missed = discrete.team.any([one.error_bound > allowed for one in solutions])
            if margin == 1 or not is_met or not is_missed:
                break
        return solutions
