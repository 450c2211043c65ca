"""The task of (Aˢ + c) u = f, for a reaction c that is positive, negative or complex.

With u = w + v for the lifting w, the equation is (Aˢ + c) v = f − c w.
"""

import cmath

import numpy as np

from .._margins import QUICK, SAMPLE_MARGIN, SHARP
from ..algebra._problem import Problem
from ..discrete._discretisation import Discretisation, Source
from ..discrete._loads import Load
from ..offline._goal import Goal
from ..scalar._functions import Power, Reaction

# Samples must resolve the pole of 1 / (λˢ + c). These over its distance in log λ, or over the root
# of that beyond an end, where the samples crowd, are the densities that put several within it.
_BESIDE, _BEYOND = 1.0, 0.2
_DENSEST = 256


def _density(problem: Problem, s: float, c: complex) -> float:
    """Return the density of samples that the pole needs, or refuse an indefinite problem."""
    interval = problem.interval(SHARP if c.real < 0 else QUICK)
    least = 0.0**s if problem.kernel.dim else interval.lower**s if problem.rank else np.inf
    density = 1.0
    if s and problem.rank and c.real < 0:
        pole = cmath.log(-c) / s
        beyond = max(np.log(interval.lower) - pole.real, pole.real - np.log(interval.upper), 0)
        with np.errstate(divide="ignore"):
            density = float(min(_BESIDE / np.abs(pole.imag), _BEYOND / np.sqrt(beyond)))
    if (not c.imag and c.real <= -least) or density > _DENSEST:
        raise ValueError(
            f"reaction must be above −λ_minˢ = {-least:.6g}, or well off the real axis: with "
            f"{c if c.imag else c.real:g} the problem is indefinite, or too nearly so"
        )
    return max(density, 1.0)


def pose(
    discrete: Discretisation, f: Load, s: float, c: complex
) -> tuple[list[Source], list[Goal], float | None]:
    """Return the loads, their goals and the lifting's gain. Collective.

    For a complex c, each goal has two functions: for the real and for the imaginary part.
    """
    if not c:
        return [Source("f", f)], [Goal([Power(s)])], None
    density = _density(discrete.problem, s, c)
    if c.imag:
        sources, factors = [Source("f", f)], [1 + 0j]
        if discrete.has_lifting:
            sources, factors = [*sources, Source("f", 0.0, less_lifting=1.0)], [*factors, c]
        parts = [
            [Reaction(s, c, density, z), Reaction(s, c, density, -1j * z, False)] for z in factors
        ]
        goals = [Goal(pair, shared_norm=True) for pair in parts]
    else:
        sources, goals = [Source("f", f, c.real)], [Goal([Reaction(s, c.real, density)])]
    if c.real >= 0:
        return sources, goals, None
    # An error in w reaches u through λˢ / (λˢ + c), which now exceeds 1.
    lam = discrete.problem.interval().samples(density)
    return sources, goals, SAMPLE_MARGIN * float((1 / np.abs(1 + c * lam**-s) / lam).max())
