"""Fractional heat flow, exact in time."""

from numpy.typing import ArrayLike

from .. import _checks as check
from ..algebra._parallel import one_thread
from ..discrete._discretisation import Source
from ..discrete._loads import Load
from ..discrete._operator import EllipticOperator, discretisation_of
from ..offline._build import build
from ..offline._fields import Solution
from ..offline._goal import Goal, Task
from ..scalar._functions import Decay, Forcing
from ._settings import builder_for
from ._sources import read


def evolve(
    A: EllipticOperator,
    u0: Load,
    s: float,
    times: ArrayLike,
    *,
    f: Load | None = None,
    rtol: float = 1e-8,
    estimate: bool = False,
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
        estimate: Whether to estimate the distance from the PDE's solution too, as in `solve`.
        max_dim: The most vectors in a basis; by default 300.
    """
    discrete = discretisation_of(A)
    with discrete.team.together():
        s, rtol = check.real("s", s, minimum=0), check.positive("rtol", rtol)
        moments = check.vector("times", times, minimum=0).tolist()
        builder = builder_for("krylov", max_dim=max_dim)
    discrete.team.agree(s=s, rtol=rtol, times=moments, f=f is None, max_dim=max_dim)
    discrete.team.check_memory(
        len(moments) * discrete.space.largest_size,
        f"the solutions at {len(moments):,} times",
        "pass the times in batches",
    )
    with one_thread():
        sources = [Source("u0", u0, less_lifting=1.0)] + ([] if f is None else [Source("f", f)])
        loads, estimator = read(A, sources, estimate)
        if not moments:
            return []
        kinds = [Decay, Forcing][: len(loads)]
        goals = [
            Goal([kind(s, time) for time in sorted(set(moments))], shared_norm=True)
            for kind in kinds
        ]
        built = build(discrete, Task(loads, goals, rtol, builder), estimator)
        return [built.solution([kind(s, time) for kind in kinds]) for time in moments]
