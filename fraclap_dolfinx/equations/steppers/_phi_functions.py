"""The φ-functions of exponential integrators, for one field's linear part u′ = −L u.

L is a function of the field's operator A, and its eigenvalues are the *decay rates*. For a step of
length h and z = −hL, the four functions are

    eᶻ − 1,   e₁ = (eᶻ − 1)/z,   e₂ = (e₁ − 1)/z,   e₃ = (e₂ − ½)/z.

The literature calls the last three φ₁, φ₂ and φ₃ (Hochbruck and Ostermann, Exponential integrators,
Acta Numerica, 2010), but here φ is the function in a power φ(A). All four are fitted by rational
functions of A with one set of poles. A new step size changes only the weights, and needs no new
factorisation. See "Shared poles" in docs/method_equations.md.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import exprel, factorial

from ..._arrays import EPS, Array
from ...algebra.runtime._ownership import ResourceOwner
from ...discrete._operator import EllipticOperator, discretisation_of
from ...poles._shared_poles import SharedPoleFit
from ...poles._solver import PoleSolver
from ..nonlinear._problem import ALMOST_ZERO
from ..system._field import Field, translations_of, unweighted_mass
from ..system._powers import Counts
from ._semilinear import LinearPart

# The tolerance of the rational fits, as a fraction of `rtol`. The rest is left for the step's
# truncation error. Where L is zero, the solve with the mass matrix gets this fraction of the fits'
# tolerance.
_FIT_FRACTION = 0.3
# For a smaller |z| the formulas for e₂ and e₃ suffer cancellation, so a Taylor series is used.
_SERIES_THRESHOLD = 0.5
# The coefficients 1 / (n + 3)! of that series for e₃. The next term is under round-off.
_SERIES = 1 / factorial(np.arange(3, 19))
# The shortest step that chooses the poles, times the fastest decay rate. For shorter steps the
# functions are almost linear in z, and keep their shape.
_MIN_SAMPLED_STEP = 0.1
# The largest ratio of the fastest decay rate to the slowest that matters. At this ratio the fast
# mode's round-off is thousands of times the slow mode's whole change, so no step size works.
_MAX_STIFFNESS_RATIO = 1e20
# The errors of iterative solves add up over the steps. So a step gets less of the tolerance if it
# is shorter than the whole span of time over this number.
_STEPS_WITH_FULL_SHARE = 50
# It gets at least this share, since a smaller one would cost iterations in every fast transient.
_MIN_SHARE = 1e-3

# The weights are kept for this many step sizes. A step uses three, and a shortened one three more.
_CACHED_STEP_SIZES = 6
# The four functions at z = 0.
_AT_ZERO = np.array([0, 1, 1 / 2, 1 / 6])

Propagator = Callable[[Array, float, int | None], Array]


def _phi_123(z: Array) -> tuple[Array, Array, Array]:
    """Return e₁, e₂ and e₃."""
    is_small = np.abs(z) < _SERIES_THRESHOLD
    small = np.where(is_small, z, 0.0)
    large = np.where(is_small, 1.0, z)
    e2 = (exprel(large) - 1) / large
    series = np.vander(small, len(_SERIES), increasing=True) @ _SERIES
    e3 = np.where(is_small, series, (e2 - 0.5) / large)
    return exprel(z), np.where(is_small, 0.5 + small * e3, e2), e3


class LumpedRates:
    """What `PhiFunctions` is for a field with a lumped mass and no power, which needs no solve.

    Here M is a diagonal matrix, and L is zero.
    """

    fit_error, longest_step = 0.0, np.inf

    def __init__(self, field: Field) -> None:
        self._masses = field.lumping_factor * field.weights**2

    def times_mass(self, state: Array) -> Array:
        return self._masses * state

    load = times_mass

    def propagator(self, h: float) -> Propagator:
        return lambda loads, *_: _AT_ZERO @ loads / self._masses


class PhiFunctions(ResourceOwner):
    """The rational approximants of one field's φ-functions, for all steps up to `horizon`.

    Every method that solves or assembles is collective.
    """

    def __init__(
        self, field: Field, part: LinearPart, rtol: float, horizon: float, counts: Counts
    ) -> None:
        self._field = field
        self._powers = part
        self._counts = counts
        self._tolerance, self._horizon = _FIT_FRACTION * rtol, horizon
        if field.constraining_operators:
            self._A = field.constraining_operators[0].A
        else:  # the field has no power, so only the mass matrix of this operator is used
            V = field.space.V
            self._A = EllipticOperator(
                V, [], a=unweighted_mass(V), periodic=translations_of(field.dofs)
            )
            self.on_destroy(self._A.close)

        discrete = discretisation_of(self._A)
        self._A_h = A_h = discrete.A_h
        # The operator's free dofs, as indices into the field's state, which has Dirichlet dofs too.
        self._operator_dofs = np.searchsorted(field.dofs.positions, discrete.dofs.positions)
        # The decay rate on the null space of A.
        self._at_zero = sum(factor * power.at_zero for factor, power in self._powers)
        self._fit = None
        self._poles = None
        self._decay_rates = np.zeros(1)
        self._weights: dict[float, tuple[Array, Array]] = {}  # by step size, the latest last
        if self._powers and A_h.range_dim:
            self._fit = SharedPoleFit(A_h, self._family, self._tolerance)
            self._poles = self.own(PoleSolver(A_h, self._fit.fractions))
            self._decay_rates = field.comm.on_root(self._decay_rates_at, self._fit.lam)

    def _decay_rates_at(self, lam: Array) -> Array:
        """Return the eigenvalues of L that belong to these eigenvalues of A."""
        return np.sum([factor * power.phi(lam) for factor, power in self._powers], axis=0)

    @property
    def fit_error(self) -> float:
        """The largest relative error of the rational fits."""
        return 0.0 if self._fit is None else self._fit.error

    def _functions(self, decay_rates: Array, h: float) -> tuple[Array, Array]:
        """Return the four functions by rows, and the scales against which their errors count.

        For a slow mode, eᶻ − 1 is fitted to a relative error, so that the errors do not accumulate
        over many steps.
        """
        z = -h * decay_rates
        values = np.array([np.expm1(z), *_phi_123(z)])
        return values, np.array([np.abs(values[0]) + min(h / self._horizon, 1), *[values[1]] * 3])

    def _family(self, lam: Array) -> tuple[Array, Array]:
        """Return the functions that choose the poles, with their scales, sampled at `lam`.

        They are eᶻ − 1 and e₁, for a geometric sequence of step sizes.
        """
        decay_rates = self._decay_rates_at(lam)
        fastest = max(np.abs(decay_rates).max(), 1 / self._horizon)
        if not fastest / _MAX_STIFFNESS_RATIO <= max(abs(decay_rates[0]), 1 / self._horizon):
            raise ValueError(
                f"the power rises from {abs(decay_rates[0]):.1e} to {fastest:.1e} over the "
                "spectrum, so round-off hides the slow modes: use a smaller s, or for a linear "
                "problem evolve"
            )
        # Once every mode has died out within a step, a longer one only scales the functions.
        span = min(self._horizon, 1 / max(EPS * decay_rates.min(), ALMOST_ZERO))
        longest = min(span, 1 / max(-decay_rates.min(), ALMOST_ZERO))
        # Successive step sizes differ by a factor of about e.
        count = 3 + int(max(np.log(fastest) + np.log(span), 0))
        steps = np.geomspace(_MIN_SAMPLED_STEP / fastest, longest, count)
        values, scales = zip(*(self._functions(decay_rates, h) for h in steps), strict=True)
        return np.vstack([v[:2] for v in values]), np.vstack([s[:2] for s in scales])

    @property
    def longest_step(self) -> float:
        """The step in which the fastest growing mode rises by the factor e, the fits' limit."""
        return 1 / max(-self._decay_rates.min(), -self._at_zero, ALMOST_ZERO)

    def times_mass(self, state: Array) -> Array:
        """Return the mass matrix times a state."""
        return self._field.times_mass(state)

    def _weights_for(self, h: float) -> tuple[Array, Array]:
        """Return the functions' values on the null space, and their weights, for a step size."""
        if (found := self._weights.pop(h, None)) is None:
            values, scales = self._functions(np.r_[self._at_zero, self._decay_rates], h)
            weights = np.zeros((4, 0))
            if fit := self._fit:
                of_first = fit.weights(values[:1, 1:], scales[0, 1:])
                weights = np.vstack([of_first, fit.weights(values[1:, 1:], scales[1, 1:])])
            found = values[:, 0], weights
        self._weights = dict([*self._weights.items(), (h, found)][-_CACHED_STEP_SIZES:])
        return found

    def load(self, state: Array) -> Array:
        """Return M (u − w), for the mass matrix M, the state u and its Dirichlet lifting w."""
        load = self._field.times_mass(state)
        lifting = discretisation_of(self._A).lifting
        if lifting:
            load[self._operator_dofs] -= lifting.load
        return load

    def propagator(self, h: float) -> Propagator:
        """Return the map (b₀, …, b₃) ↦ (eᶻ − 1) M⁻¹b₀ + Σₖ eₖ M⁻¹bₖ, for a step of length h.

        M is the mass matrix. The map takes the four loads by rows, the norm to which the error of
        iterative solves is relative, and the `cache_key` for their warm starts.
        """
        A_h = self._A_h
        poles = self._poles
        units = self._A_h.pencil.units
        share = float(np.clip(_STEPS_WITH_FULL_SHARE * h / self._horizon, _MIN_SHARE, 1.0))
        on_nullspace, weights = self._weights_for(h)

        def propagate(loads: Array, norm: float, cache_key: int | None) -> Array:
            # The loads are converted to the pencil's units, and scaled to a largest entry of 1.
            b = units.scaled_load(loads.take(self._operator_dofs, axis=1))
            largest = A_h.comm.max(np.abs(b)) or 1.0
            b /= largest
            allowed = self._tolerance * share * norm / largest
            # Their part in the null space is taken out of b, and the functions act on it exactly.
            in_nullspace = A_h.nullspace.remove_from_load(b)
            x = on_nullspace @ in_nullspace @ A_h.nullspace.rows if A_h.nullspace.dim else 0.0
            if poles is not None:
                self._counts.num_solves += len(poles)
                x = x + poles.combine(weights, b, allowed, cache_key)
            elif A_h.range_dim:  # L is zero, so each function is its value at z = 0
                self._counts.num_solves += 1
                # The error is relative to the change too, or that of many steps would add up.
                load = on_nullspace @ b
                limit = min(allowed or np.inf, self._tolerance * A_h.pencil.dual_norm(load))
                x = x + A_h.solver.refine(0.0, 1.0, load, _FIT_FRACTION * limit)[0]
            change = np.zeros(self._field.size)
            change[self._operator_dofs] = units.field(largest) * x
            return change

        return propagate
