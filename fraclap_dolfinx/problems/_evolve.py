"""Fractional heat flow, exact in time."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from ..algebra._parallel import one_thread
from ..discrete._operator import EllipticOperator, truth_of
from ..offline._build import Task, build
from ..offline._fields import Solution
from ..offline._goal import Goal
from ..scalar._functions import Decay, Forcing
from ._settings import builder_for


def evolve(
    A: EllipticOperator,
    u0: Any,
    s: float,
    times: ArrayLike,
    *,
    f: Any = None,
    rtol: float = 1e-8,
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
        rtol: Asks that each `error_bound` be at most rtol times the largest norm over the times.
        max_dim: The most vectors in a basis; by default 300.
    """
    truth = truth_of(A)
    with truth.team.together():
        s, rtol = check.real("s", s, minimum=0), check.positive("rtol", rtol)
        moments = check.vector("times", times, minimum=0).tolist()
        builder = builder_for("krylov", max_dim=max_dim)
    truth.team.agree(s=s, rtol=rtol, times=moments, f=f is None, max_dim=max_dim)
    truth.team.check_memory(
        len(moments) * truth.space.largest_size,
        f"the solutions at {len(moments):,} times",
        "pass the times in batches",
    )
    with one_thread():
        loads = [truth.read("u0", u0, less=truth.lifting.load if truth.has_lifting else None)]
        loads += [] if f is None else [truth.read("f", f)]
        if not moments:
            return []
        kinds = [Decay, Forcing][: len(loads)]
        goals = [
            Goal([kind(s, time) for time in sorted(set(moments))], shared_norm=True)
            for kind in kinds
        ]
        fields, solves, _ = build(truth, Task(loads, goals, rtol, builder))
        return [
            fields.solution([kind(s, time) for kind in kinds], np.ones(len(loads)), solves)
            for time in moments
        ]
