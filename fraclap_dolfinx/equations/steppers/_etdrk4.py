"""ETDRK4: Krogstad's explicit exponential Runge–Kutta method of order 4.

See Krogstad, Generalized integrating factor methods for stiff PDEs, J. Comput. Phys., 2005. For the
equation y′ = −L y + N(y), the method is exact in the linear fractional term L and explicit in N.
With the step size h, z = −hL, and the functions e₁ and e₂ of `_phi_functions.py`, its stages are

    a = y + (e^(z/2) − 1) y + h/2 e₁(z/2) N(y)
    b = a + h e₂(z/2) (N(a) − N(y))
    c = y + (eᶻ − 1) y + h e₁(z) N(y) + 2h e₂(z) (N(b) − N(y))

The new state integrates exactly the parabola in time through N(y), the mean of N(a) and N(b), and
N(c). Each stage takes one shifted solve for each pole (see "Shared poles" in
docs/method_equations.md). The code holds N as the load M N, where M is the mass matrix.

The error is estimated from the *defect*, which is N minus that parabola, at the end of the step and
at one inner time. The end alone would miss an N that varies with the time or through L.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, euclidean_norm
from ...algebra.runtime._ownership import ResourceOwner
from ..dae._dae import NOT_FINITE, FirstOrderDAE, StepFailure
from ..dae._state import State
from ..forms._linear_form import Functions, LinearForm
from ..system._system import System
from ._breaks import error_from_data, sample_data
from ._phi_functions import LumpedRates, PhiFunctions
from ._semilinear import Semilinear, semilinear
from ._stepper import AllowedErrors, Candidate, NeedsImplicitSteps

# The inner time of the defect, as a fraction of the step. It is not a simple fraction, so that a
# periodic load is unlikely to have the same phase there as at the stages.
_INNER_FRACTION = 0.29
# A step's error is estimated as this weight times h times the defects. Simpson's rule would give
# the end the weight 1/6, but that estimates the error of a method of order 3. This value keeps the
# global error of an Allen–Cahn run within twice `rtol`.
_DEFECT_WEIGHT = 1 / 16
# Where N may jump as the state changes, the method has no higher order, so Simpson's weight stays.
_DEFECT_WEIGHT_WITH_SWITCHES = 1 / 6
# The method is stable while h‖N′‖ is under this value, as the classical Runge–Kutta method is.
_STABILITY_LIMIT = 2.8
# A smaller relative distance between two stages is round-off, and says nothing about N′.
_MIN_DISTANCE = 1e-14
# The poles are reused for a later call whose span of time is at most this many times longer, since
# new poles need new factorisations.
_MAX_HORIZON_GROWTH = 10


class PhiFunctionCache(ResourceOwner):
    """The `PhiFunctions` of all fields, which are kept from one call of `steps` to the next.

    Every method is collective.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._phi_functions = list[PhiFunctions | LumpedRates]()
        self._made_for: tuple[object, float, float] = None, 0.0, 0.0

    def get(
        self, split: Semilinear, rtol: float, horizon: float
    ) -> list[PhiFunctions | LumpedRates]:
        """Return each field's φ-functions, which are rebuilt if the cached ones do not suit."""
        system = self._system
        kinds = list(zip(split.parts, map(np.ndim, split.capacities), strict=True))
        made_kinds, made_rtol, made_horizon = self._made_for
        is_too_short = horizon > _MAX_HORIZON_GROWTH * made_horizon
        if made_kinds != kinds or made_rtol != rtol or is_too_short:
            self._made_for, self._phi_functions = (None, 0.0, 0.0), []
            self.destroy()
            for field, (part, is_lumped) in zip(system.fields, kinds, strict=True):
                if is_lumped and not field.constraining_operators:
                    self._phi_functions.append(LumpedRates(field))
                else:
                    functions = PhiFunctions(field, part, rtol, horizon, system.counts)
                    self._phi_functions.append(self.own(functions))
            self._made_for = kinds, rtol, horizon
        return self._phi_functions


class _Stages(NamedTuple):
    """The results of one step: the new state, N at that state, the stage c, and the defects."""

    new: Array
    N: Array
    c: Array
    inner_defect: Array
    end_defect: Array


class ETDRK4(ResourceOwner):
    """The explicit `Stepper`, for a span of time up to `horizon`.

    It raises `NeedsImplicitSteps` if the equation does not suit it. Every method is collective.
    """

    order = 4

    def __init__(
        self, dae: FirstOrderDAE, phi_cache: PhiFunctionCache, rtol: float, horizon: float
    ) -> None:
        self._dae, self._system = dae, dae.system
        split = semilinear(dae.system, rtol)
        if split is None:
            raise NeedsImplicitSteps("the equation is not semilinear")
        self._split = split
        self.omitted: Functions = split.omitted
        self._phi_functions = phi_cache.get(split, rtol, horizon)
        self._fit_errors = np.array([functions.fit_error for functions in self._phi_functions])
        if self._fit_errors.max() > rtol / 2:
            raise NeedsImplicitSteps(
                "real poles cannot give the exponential of so steep a function"
            )
        self.longest_step = min(functions.longest_step for functions in self._phi_functions)
        self._dirichlet_values = dae.system.dirichlet_values
        self._constant_rows = dae.clock.constant_rows(self.omitted)
        self._known_N: list[tuple[Array, Array]] = []  # the last step's two ends, with M N there

    def _residual(self, y: Array, time: float, skipped: Sequence[LinearForm] = ()) -> Array:
        """Return the residual without its linear part, if that and the Dirichlet values stay."""
        system, clock = self._system, self._dae.clock
        clock.set_local_time(time)
        if clock.matters:
            values = system.dirichlet_values
            is_same = values is self._dirichlet_values
            if not is_same and system.comm.any(values != self._dirichlet_values):
                raise NeedsImplicitSteps("a Dirichlet value changes in time")
            if any(block.is_stale() for block in self._split.blocks):
                raise NeedsImplicitSteps("the linear part changes in time")
        if (residual := system.residual(system.split(y), self.omitted, skipped=skipped)) is None:
            raise StepFailure(NOT_FINITE)
        return residual

    def _load(self, residual: Array) -> Array:
        """Return M N, where N is the rate of change that a residual causes."""
        system = self._system
        triples = zip(
            self._phi_functions, system.split(residual), self._split.capacities, strict=True
        )
        loads = [f.times_mass(r / c) if np.ndim(c) else r / c for f, r, c in triples]
        return np.where(system.is_dirichlet, 0.0, -np.concatenate(loads))

    def residual(self, state: State, time: float) -> Array:
        return self._residual(self._dae.values(state.vector), time, self._constant_rows)

    def response(self, state: State, step: float, load: Array) -> Array:
        if not self._system.comm.any(load):
            return np.zeros(len(state.norms))
        # A load that is constant over the step changes the state by h e₁(z) M⁻¹ times that load.
        pairs = zip(self._phi_functions, self._system.split(step * self._load(load)), strict=True)
        changes = [f.propagator(step)(np.outer([0, 1, 0, 0], b), 0.0, None) for f, b in pairs]
        return self._system.norms(np.concatenate(changes))

    def _stages(self, state: State, N1: Array, h: float) -> _Stages:
        """Compute the stages and the defects of a step of length h. N1 is M N at the state."""
        system, y = self._system, self._dae.values(state.vector)
        My = np.concatenate(
            [f.load(x) for f, x in zip(self._phi_functions, system.split(y), strict=True)]
        )
        zero = np.zeros_like(y)
        propagators = {
            fraction: [functions.propagator(fraction * h) for functions in self._phi_functions]
            for fraction in (_INNER_FRACTION, 0.5, 1.0)
        }

        def advance(cache_key: int, fraction: float, *loads: Array) -> Array:
            """Apply eᶻ − 1, e₁, e₂ and e₃ for this fraction of h to the loads in turn, and sum."""
            parts = zip(*(system.split(load) for load in (*loads, zero, zero)[:4]), strict=True)
            triples = zip(propagators[fraction], parts, state.norms, strict=True)
            return np.concatenate([f(np.array(rows), norm, cache_key) for f, rows, norm in triples])

        def N(stage: Array, fraction: float) -> Array:
            return self._load(self._residual(stage, state.time + fraction * h))

        # N1 to N5 are N at y, a, b, c and the new state.
        a = y + advance(0, 0.5, My, h / 2 * N1)
        N2 = N(a, 0.5)
        b = a + advance(1, 0.5, zero, zero, h * (N2 - N1))
        N3 = N(b, 0.5)
        c = y + advance(2, 1.0, My, h * N1, 2 * h * (N3 - N1))
        N4 = N(c, 1.0)
        # The parabola is N1 + slope θ + curvature θ²/2, at the fraction θ of the step.
        slope = 2 * (N2 + N3) - 3 * N1 - N4
        curvature = 4 * (N1 - N2 - N3 + N4)
        # The stage c has integrated N1 + 2 (N3 − N1) θ, so only the rest of the parabola is added.
        new = c + advance(3, 1.0, zero, zero, h * (slope - 2 * (N3 - N1)), h * curvature)
        N5 = N(new, 1.0)
        terms = N1, _INNER_FRACTION * slope, _INNER_FRACTION**2 * curvature
        inner = y + advance(4, _INNER_FRACTION, My, *(_INNER_FRACTION * h * term for term in terms))
        inner_defect = N(inner, _INNER_FRACTION) - (terms[0] + terms[1] + terms[2] / 2)
        return _Stages(new, N5, c, inner_defect, N5 - N4)

    def attempt(self, state: State, step: float, allowed: AllowedErrors) -> Candidate:
        dae, system = self._dae, self._system
        known = [N for vector, N in self._known_N if vector is state.vector]
        N = known[0] if known else self._load(self._residual(dae.values(state.vector), state.time))
        stages = self._stages(state, N, step)
        vector = np.zeros(len(state.vector))
        for stack, part in zip(dae.unpack(vector).stacks, system.split(stages.new), strict=True):
            stack[0] = part
        new = dae.state(state.time + step, vector)
        self._known_N = [(state.vector, N), (vector, stages.N)]
        at_end = system.load_norms(stages.end_defect)
        weight = _DEFECT_WEIGHT_WITH_SWITCHES if system.has_switches else _DEFECT_WEIGHT
        errors = weight * step * np.hypot(at_end, system.load_norms(stages.inner_defect))
        # The error of the rational fits is relative to the old state, so it matters where the state
        # decays.
        errors += self._fit_errors * np.maximum(state.norms - new.norms, 0)
        # ‖N′‖ is about the change of N from the stage c to the new state, over their distance.
        distances = system.load_norms(system.times_mass(stages.new - stages.c))
        scales = np.where(new.norms > 0, new.norms, np.inf)
        with np.errstate(over="ignore"):
            distance = euclidean_norm(distances / scales) + _MIN_DISTANCE
            stiffness = step * euclidean_norm(at_end / scales) / distance / _STABILITY_LIMIT
        if not dae.clock.matters:
            return Candidate(new, errors, 0.0, stiffness)
        data_errors = error_from_data(self, state, step, sample_data(self, state, step))
        return Candidate(new, errors, data_errors, stiffness)
