"""Krogstad's exponential Runge–Kutta method of order 4 (2005): exact in φ(A), explicit in F.

For y′ = −L y + N(y), with z = −hL, e₁ = (eᶻ − 1)/z, e₂ = (e₁ − 1)/z and e₃ = (e₂ − ½)/z:

    a = y + (e^(z/2) − 1) y + h/2 e₁(z/2) N(y)
    b = a + h e₂(z/2) (N(a) − N(y))
    c = y + (eᶻ − 1) y + h e₁ N(y) + 2h e₂ (N(b) − N(y))

The result integrates exactly the parabola through N(y), the mean of N(a) and N(b), and N(c). Each
line is one solve for each shared pole. The error is estimated by how far N is from that parabola,
at the end and at one inner time. The end alone would miss an N that varies with the time or with L.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import exprel

from .._arrays import Array, length
from .._errors import ConvergenceError, warn_accuracy
from ..poles._family import FamilyFit
from ..poles._solver import PoleSolver
from ._stepping import Scale
from ._system import System
from ._unknown import Unknown

_FIT_SHARE = 0.3  # of `rtol` goes to the poles
_INNER = 0.29  # the share of a step at which N is checked: no simple fraction of a period
# A step's error over h times the defects. Simpson's rule would give the end 1/6, which is for the
# method of order 3; this leaves Allen–Cahn's whole run within twice `rtol`.
_DEFECT_WEIGHT = 1 / 16
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 4.0, 0.1
# A step is held back by F's stiffness if h‖F′‖ exceeds this; the method is stable up to 2.8. After
# so many of them in a row, more steps to go than the next two numbers give a warning and an error.
_STIFF, _STIFF_STEPS, _SLOW, _HOPELESS = 1.5, 15, 1000, 20_000
_SERIES = 0.5  # under this |z| the quotients cancel, and their series serve


def _quotients(z: Array) -> tuple[Array, Array, Array]:
    """Return e₁, e₂ and e₃."""
    is_small = np.abs(z) < _SERIES
    small, large = np.where(is_small, z, 0.0), np.where(is_small, 1.0, z)
    series = np.zeros_like(z)
    for k in range(18, 2, -1):
        series = (1 + small * series) / k
    e3 = np.where(is_small, series / 2, ((exprel(large) - 1) / large - 0.5) / large)
    return exprel(z), np.where(is_small, 0.5 + small * e3, (exprel(large) - 1) / large), e3


class _Flow:
    """The linear flow of one field. Every method is collective."""

    def __init__(self, unknown: Unknown, rtol: float, horizon: float) -> None:
        self._unknown, self._tolerance, self._horizon = unknown, _FIT_SHARE * rtol, horizon
        self._fit, self._poles, self._rates = None, None, np.zeros(1)
        if unknown.phi is not None and unknown.problem.rank:
            self._fit = FamilyFit(unknown.problem, self._family, self._tolerance)
            self._poles = PoleSolver(unknown.problem, self._fit.fractions)
            self._rates = unknown.team.on_root(unknown.phi, self._fit.lam)

    @property
    def fit_error(self) -> float:
        """The largest relative error of the poles."""
        return 0.0 if self._fit is None else self._fit.error

    def _functions(self, rates: Array, h: float) -> tuple[Array, Array]:
        """Return eᶻ − 1, e₁, e₂ and e₃ by rows, and the sizes to which each must be right.

        A slow mode's eᶻ − 1 is right relatively, so that errors do not pile up over the steps.
        """
        z = -h * rates
        values = np.array([np.expm1(z), *_quotients(z)])
        return values, np.array([np.abs(values[0]) + min(h / self._horizon, 1), *[values[1]] * 3])

    def _family(self, lam: Array) -> tuple[Array, Array]:
        assert self._unknown.phi is not None
        rates = self._unknown.phi(lam)
        fastest = max(np.abs(rates).max(), 1 / self._horizon)
        longest = min(self._horizon, 1 / max(-rates.min(), 1e-300))
        steps = np.geomspace(0.1 / fastest, longest, 3 + int(np.log(fastest * self._horizon)))
        values, sizes = zip(*(self._functions(rates, h) for h in steps), strict=True)
        return np.vstack([v[:2] for v in values]), np.vstack([s[:2] for s in sizes])

    @property
    def longest_step(self) -> float:
        """A growing mode rises by a factor e at most in a step, which the poles can follow."""
        return 1 / max(-self._rates.min(), -self._unknown.at_zero, 1e-300)

    def propagator(self, h: float) -> Callable[[Array, float, int], Array]:
        """Return the map from four loads to the sum of `_functions` of them, for a step h."""
        unknown, problem, poles = self._unknown, self._unknown.problem, self._poles
        on_kernel = self._functions(np.array([unknown.at_zero]), h)[0][:, 0]
        if fit := self._fit:
            values, sizes = self._functions(self._rates, h)
            weights = np.vstack(
                [fit.weights(values[:1], sizes[0]), fit.weights(values[1:], sizes[1])]
            )

        def propagate(loads: Array, norm: float, turn: int) -> Array:
            loads, allowed = unknown.to_pencil(loads), self._tolerance * norm
            in_kernel = problem.kernel.remove_from_load(loads)
            x = on_kernel @ in_kernel @ problem.kernel.rows if problem.kernel.dim else 0.0
            if poles is not None:
                unknown.num_solves += len(poles)
                x = x + poles.combine(weights, loads, allowed, turn)
            elif problem.rank:  # L is zero, so every function is its value there
                unknown.num_solves += 1
                x = x + problem.solver.refine(0.0, 1.0, on_kernel @ loads, _FIT_SHARE * allowed)[0]
            return unknown.from_pencil(np.broadcast_to(x, unknown.size))

        return propagate

    def destroy(self) -> None:
        if self._poles is not None:
            self._poles.destroy()


class Exponential:
    """The explicit stepper, for times up to a horizon. Every method is collective."""

    def __init__(self, system: System, rtol: float, horizon: float) -> None:
        self._system, self.rtol, self.horizon = system, rtol, horizon
        self._flows = [_Flow(unknown, rtol, horizon) for unknown in system.unknowns]
        self._fit_errors = np.array([flow.fit_error for flow in self._flows])
        self._lifting = np.concatenate([unknown.lifting for unknown in system.unknowns])
        self.state, self.obstacle = np.zeros(0), ""

    @property
    def is_accurate(self) -> bool:
        """Whether real poles can give the exponentials, which they cannot for a steep φ."""
        return bool(self._fit_errors.max() <= self.rtol / 2)

    def begin(self, end: float) -> None:
        """Start a march that ends at this time."""
        self._end, self._scale, self._stiff_steps, self._has_warned = end, Scale(), 0, False

    def restart(self, state: Array, time: float) -> None:
        self.state, self._N = state, -self._system.nonlinear(state, time)
        self._norms = self._system.norms(state)
        self._scale.note(self._norms)
        if not self._system.is_finite(self._N):
            raise ConvergenceError(f"F is not finite at t = {time:.9g}. u is at that time")

    def _stages(self, time: float, h: float) -> tuple[Array, Array, Array, Array, Array]:
        """Return the new state, N there, c, and N's distances from the parabola at both times.

        Raises:
            FloatingPointError: If a stage is not finite.
        """
        system, y, N1 = self._system, self.state, self._N
        My = np.concatenate([one.mass(part) for one, part in system.split(y - self._lifting)])
        norms, zero = self._scale.of(self._norms), np.zeros_like(y)
        maps = {
            share: [flow.propagator(share * h) for flow in self._flows]
            for share in (_INNER, 0.5, 1.0)
        }

        def advance(turn: int, share: float, *loads: Array) -> Array:
            parts = zip(*(system.split(load) for load in (*loads, zero, zero)[:4]), strict=True)
            rows = (np.array([load for _, load in part]) for part in parts)
            return np.concatenate(
                [f(b, norm, turn) for f, b, norm in zip(maps[share], rows, norms, strict=True)]
            )

        def N(state: Array, share: float) -> Array:
            if system.is_finite(state) and system.is_finite(
                value := system.nonlinear(state, time + share * h)
            ):
                return -value
            raise FloatingPointError

        a = y + advance(0, 0.5, My, h / 2 * N1)
        N2 = N(a, 0.5)
        N3 = N(a + advance(1, 0.5, zero, zero, h * (N2 - N1)), 0.5)
        c = y + advance(2, 1.0, My, h * N1, 2 * h * (N3 - N1))
        N4 = N(c, 1.0)
        # The parabola is N1 + slope θ + bend θ²/2, at the share θ of the step.
        slope, bend = 2 * (N2 + N3) - 3 * N1 - N4, 4 * (N1 - N2 - N3 + N4)
        new = c + advance(3, 1.0, zero, zero, h * (slope - 2 * (N3 - N1)), h * bend)
        terms = N1, _INNER * slope, _INNER**2 * bend
        inner = y + advance(4, _INNER, My, *(_INNER * h * term for term in terms))
        inner_defect = N(inner, _INNER) - (terms[0] + terms[1] + terms[2] / 2)
        N5 = N(new, 1.0)
        return new, N5, c, inner_defect, N5 - N4

    def _lengths(self, loads: Array) -> Array:
        parts = [part for _, part in self._system.split(loads)]
        return np.sqrt(self._system.team.sum([part @ part for part in parts]))

    def attempt(self, time: float, step: float) -> tuple[bool, float]:
        longest = min(flow.longest_step for flow in self._flows)
        if step > 1.5 * longest:
            return False, longest
        try:
            new, N, c, inner_defect, end_defect = self._stages(time, step)
        except FloatingPointError:
            self.obstacle = "the values stop being finite; if F is stiff, pass implicit=True"
            return False, _MOST_SHRINKING * step
        norms, at_end = self._system.norms(new), self._lengths(end_defect)
        errors = _DEFECT_WEIGHT * step * np.hypot(at_end, self._lengths(inner_defect))
        # The poles' error is relative to the old state, and matters where that decays.
        errors += self._fit_errors * np.maximum(self._norms - norms, 0)
        excess = float((errors / self._scale.of(norms)).max()) / self.rtol
        if self._scale.is_at_rest and step < self.rtol**2 * self.horizon:
            excess = min(excess, 1.0)  # a start from zero has no relative error
        factor = float(np.clip(_SAFETY * (excess + 1e-300) ** -0.25, _MOST_SHRINKING, _MOST_GROWTH))
        if excess > 1:
            self.obstacle = "the error stays above rtol; if F is stiff, pass implicit=True"
            return False, factor * step
        self._watch_stiffness(time, step, length(at_end), length(self._lengths(new - c)))
        self.state, self._N, self._norms = new, N, norms
        self._scale.note(norms)
        return True, min(factor * step, longest)

    def _watch_stiffness(self, time: float, step: float, change_of_N: float, change: float) -> None:
        """‖F′‖ is about the change of N between c and the new state, over their distance."""
        is_stiff = step * change_of_N > _STIFF * change
        self._stiff_steps = self._stiff_steps + 1 if is_stiff else max(self._stiff_steps - 1, 0)
        to_go = (self._end - time) / step
        if self._stiff_steps >= _STIFF_STEPS and to_go > _SLOW:
            message = (
                f"F is stiff at t = {time:.9g}, where explicit steps of {step:.2g} would take "
                f"{to_go:,.0f} more: pass implicit=True"
            )
            if to_go > _HOPELESS:
                raise ConvergenceError(message)
            if not self._has_warned:
                self._has_warned = True
                warn_accuracy(message)

    def destroy(self) -> None:
        """Free the factors."""
        for flow in self._flows:
            flow.destroy()
