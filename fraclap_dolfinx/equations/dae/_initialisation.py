"""A consistent start for a differential-algebraic equation (DAE), also after a jump in its data.

The *mass matrix* is F's derivative in the highest time derivatives. Where it is singular, F = 0 has
constraints: for a field without `Dt`, where a capacity is zero, or for a combination of fields. A
start is *consistent* if it meets them. It keeps the mass matrix times u, and may change the rest.

An implicit Euler step of a length δ → 0 does just that, whatever the constraints are (Brenan,
Campbell and Petzold, Numerical Solution of Initial-Value Problems in Differential-Algebraic
Equations, SIAM, 1996, section 5.3). So three short steps are taken, by Newton's method. The first
absorbs the jump. The other two are extrapolated back to the start, which leaves an error of order
δ², and they give the time derivatives too. Caputo's memory rests meanwhile, and gets the jump.
"""

from contextlib import suppress

import numpy as np

from ..._arrays import EPS, TINY, Array
from ..._errors import ConvergenceError
from ...algebra.runtime._options import Options
from ..nonlinear._krylov import JacobianSolver, Linearisation
from ..nonlinear._newton import Newton, Root
from ..nonlinear._problem import AffineInputs, AlgebraicProblem, Tolerances
from ..system._jacobian import Jacobian
from ..system._system import System
from ._dae import FirstOrderDAE
from ._state import State

# δ is this fraction of √rtol times the equation's shortest time scale, so that the error is far
# under the tolerance. With a far smaller δ, round-off in the mass matrix would hide the
# constraints.
_STEP_FRACTION = 1e-2
# δ is at least this fraction of a time step, however fast the equation is.
_MIN_STEP_FRACTION = 1e-30
# If the mass matrix couples fields, δ is at least this fraction of the longest that would do.
_MIN_EXCESS = 1e-4
# The fraction of the tolerance for Newton's method. The extrapolation amplifies its errors
# fivefold.
_NEWTON_FRACTION = 0.1
# The extrapolation errs by up to this many times the drift in one step, times δ over the time
# scale. A smaller change is no jump, so the user's own values stay. A smaller value is zero.
_EXTRAPOLATION_ERROR = 100.0
# The relative round-off of the three steps.
_ROUNDOFF = 1e3 * EPS
# A field that is at rest keeps its values if its change is at most this many times that in one
# step.
_MAX_STEPS_OF_DRIFT = 10.0
# If δ proves too long, it is shortened by this factor, which gains five digits.
_RETRY_FACTOR = 3e-3
# The most such retries. They are in vain where a capacity changes with u across the jump.
_MAX_RETRIES = 4


def check_index(system: System) -> None:
    """Raise if a field without `Dt` is only the multiplier of a constraint on the other fields.

    That makes the index of the DAE higher than 1.
    """
    pairs = zip(system.inputs, system.time_orders, strict=False)
    algebraic = [u for u, time_order in pairs if not time_order]
    rates = system.with_dependent_powers(system.inputs[len(system.fields) :])
    constraints = [i for i, row in enumerate(system.rows) if not row.has(rates)]
    on_others = [
        i for i in constraints if not system.rows[i].has(system.with_dependent_powers(algebraic))
    ]
    if on_others and len(algebraic) > len(constraints) - len(on_others):
        raise ValueError(
            f"F{system.fields[on_others[0]].label} has neither Dt nor a field without Dt, so steps "
            "cannot solve it for anything: differentiate this constraint in time"
        )


def _short_step(dae: FirstOrderDAE, step: float, fraction: float) -> float:
    """Return a δ for which the mass matrix dominates by 1 / `fraction`, wherever it is not zero."""
    system, delta = dae.system, fraction * step
    probes = [abs(system.probe(i)) for i in np.flatnonzero(system.time_orders).tolist()]

    def excess() -> float:
        """Return the largest ratio of the other terms to the mass term, over `fraction`."""
        whole, of_mass = (dae.input_coefficients(1 / delta, False, rows) for rows in (True, False))
        mass, rest = (
            Jacobian(system, of_mass),
            Jacobian(system, np.subtract(whole, of_mass).tolist()),
        )
        pairs = [(rest(z), mass(z)) for z in probes if rest.is_finite and mass.is_finite]
        return (
            max((system.comm.max(abs(r[m != 0] / m[m != 0])) for r, m in pairs), default=0)
            / fraction
        )

    # The step may be tiny only because an output is near. That must not drown the constraints.
    if dae.couples_rates and 0 < (ratio := excess()) < _MIN_EXCESS:
        delta *= _MIN_EXCESS / ratio
    while delta > _MIN_STEP_FRACTION * step and (ratio := excess()) > 2:
        delta /= min(ratio, 1 / fraction)
    return delta


class _EulerSteps:
    """The three short steps from one state, for any length δ. Every method is collective.

    Attributes:
        fraction: The ratio that δ should have to the equation's shortest time scale.
        has_missed: Whether round-off has kept an algebraic field from its tolerance.
    """

    def __init__(
        self,
        dae: FirstOrderDAE,
        linearisation: Linearisation,
        state: State,
        step: float,
        tolerances: Tolerances,
        options: Options,
    ) -> None:
        self._dae, self._system, self._linearisation = dae, dae.system, linearisation
        self._state, self._step, self._tolerances, self._options = state, step, tolerances, options
        self.fraction, self.has_missed = _STEP_FRACTION * tolerances.rtol**0.5, False
        self._is_algebraic = np.equal(dae.system.time_orders, 0)

        def dirichlet_values(time: float) -> Array:
            dae.clock.set_local_time(time)
            return dae.system.dirichlet_values

        self._boundary_rate = dae.clock.derivative(dirichlet_values, state.time, step)
        gaps = dirichlet_values(state.time) - dae.values(state.vector)
        self._jump = np.where(dae.system.is_dirichlet, gaps, 0.0)

    def _accuracy(self, delta: float) -> Tolerances:
        """Return the tolerances for Newton's method.

        For a field with `Dt`, they ask for a u′ that is accurate over a time step. In a field of
        order 2, a jump is an impulse in u′, which must cancel between the first two steps.
        """
        system, tolerances, ratio = self._system, self._tolerances, min(delta / self._step, 1.0)
        requested = tolerances.at(self._state.norms[: len(system.fields)])
        atol = np.where(self._is_algebraic, tolerances.atol, ratio * requested)
        has_impulse = 2 in system.time_orders and system.comm.any(self._jump)
        rtol = max(tolerances.rtol * (ratio if has_impulse else 1.0), _ROUNDOFF)
        return Tolerances(_NEWTON_FRACTION * rtol, _NEWTON_FRACTION * atol)

    def _root(self, problem: AlgebraicProblem, guess: Array, delta: float, offset: Array) -> Root:
        """Solve by Newton's method. If it can, the root keeps the signs that `offset` has."""
        system, accuracy = self._system, self._accuracy(delta)

        def changes_sign(root: Root) -> Array:
            return (np.sign(offset + root.iterate.x) * np.sign(offset) < 0) & ~system.is_dirichlet

        with JacobianSolver(self._linearisation) as solver:
            root = Newton(problem, solver, accuracy, self._options).solve(guess)
            # Newton's method may leap over a pole, as that of Langmuir's isotherm at a negative
            # concentration. It then gets a second start, from zero.
            if system.comm.any(changes_sign(root)) and not system.is_linear_in(system.inputs):
                guess = np.where(changes_sign(root), -offset, guess)
                other = Newton(problem, solver, accuracy, self._options).solve(guess)
                root = root if other.failure or system.comm.any(changes_sign(other)) else other
        if root.failure:
            advice = "They may have no solution, or many; or else start the fields nearer to them"
            if system.is_linear_in(system.inputs):
                advice = "They are linear, so they may contradict each other, or leave a field open"
            raise ConvergenceError(
                f"the constraints could not be met at t = {self._dae.clock.time:.9g}, where "
                f"Newton's method failed with {root.failure}. "
                f"{self._linearisation.obstacle or advice}"
            )
        is_missed = root.errors > self._tolerances.at(root.iterate.norms)
        self.has_missed |= bool(is_missed[self._is_algebraic].any())
        return root

    def after_step(self, vector: Array, delta: float, absorbs_jump: bool) -> Array:
        """Return the vector after an implicit Euler step.

        Newton's unknown is the increment of a field with `Dt`, and the value of any other field.
        """
        dae, system, shift = self._dae, self._system, 1 / delta
        is_algebraic, u = system.expand(self._is_algebraic), dae.values(vector)
        G = dae.residual(vector, 0 * vector, 0 * u)

        def after(x: Array) -> Array:
            change = dae.back_substitute(G, is_algebraic * u - x, shift)
            for z in dae.unpack(change).memory.values():
                z[:] = 0
            return vector - change

        offsets = dae.inputs(dae.unpack(after(0 * u)))
        inputs = AffineInputs(offsets, dae.input_coefficients(shift, has_memory=False))
        problem = AlgebraicProblem(self._linearisation, inputs)
        # The first guess continues with the present u′.
        stacks = dae.unpack(vector).stacks
        guess = np.concatenate([delta * rows[1] if len(rows) > 1 else rows[0] for rows in stacks])
        boundary = is_algebraic * u + delta * self._boundary_rate + absorbs_jump * self._jump
        guess = np.where(system.is_dirichlet, boundary, guess)
        return after(self._root(problem, guess, delta, absorbs_jump * ~is_algebraic * u).iterate.x)

    def extrapolated(self, delta: float) -> tuple[Array, Array]:
        """Return the vector of the consistent start, and its drift in one step."""
        dae, system, state = self._dae, self._system, self._state
        first = self.after_step(state.vector, delta, absorbs_jump=True)
        for stack in dae.unpack(first).stacks:
            stack[1:][-1:] = 0  # the jump's impulse is no guess for the rate
        second = self.after_step(first, delta, absorbs_jump=False)
        third = self.after_step(second, delta, absorbs_jump=False)
        drift = third - second
        result = second - 2 * drift
        changes, drifts = dae.norms(result - state.vector), dae.norms(drift)
        errors = min(_EXTRAPOLATION_ERROR * self.fraction, 1.0) * drifts
        is_kept = changes <= errors + _ROUNDOFF * state.norms
        is_kept |= np.maximum(changes, state.norms) <= _MAX_STEPS_OF_DRIFT * drifts
        is_zero = dae.norms(result) <= errors
        old, last, new = map(dae.unpack, (state.vector, third, result))
        for (i, row), keeps, vanishes in zip(dae.controlled, is_kept, is_zero, strict=True):
            if keeps or vanishes:
                new.stacks[i][row] = old.stacks[i][row] if keeps else 0
        prescribed = system.split(system.dirichlet_values)
        for i, field in enumerate(system.fields):
            new.stacks[i][1:][-1:] = last.stacks[i][1:][-1:]
            new.stacks[i][0, field.is_dirichlet] = prescribed[i][field.is_dirichlet]
        for (i, row), z in new.memory.items():
            z[:] = old.memory[i, row] + (new.stacks[i][row - 1] - old.stacks[i][row - 1])
        return result, drift

    def imbalance(self, result: Array, drift: Array, delta: float) -> float:
        """Return the change of the mass matrix times u, over what the extrapolation may leave."""
        dae, system = self._dae, self._system
        mass = Jacobian(system, dae.input_coefficients(1 / delta, False, False))
        change, noise = dae.values(result - self._state.vector), system.random_state
        rtol, error = self._tolerances.rtol, _EXTRAPOLATION_ERROR * self.fraction
        # With random factors nothing cancels, so this is the size of the product's terms.
        allowed = (rtol * np.abs(change) + _ROUNDOFF * np.abs(dae.values(result))) * noise
        allowed += min(error, 1.0) * np.abs(dae.values(drift)) * noise
        has_rate = ~system.expand(self._is_algebraic)
        sizes = [system.load_norms(mass(x * has_rate)) for x in (change, allowed)]
        return float((sizes[0] / (sizes[1] + TINY)).max()) if mass.is_finite else 0.0


def consistent_start(
    dae: FirstOrderDAE,
    linearisation: Linearisation,
    state: State,
    step: float,
    tolerances: Tolerances,
    options: Options,
) -> tuple[State, bool]:
    """Return the state made consistent with the data, and whether round-off spoils it. Collective.

    `step` is about the size of the next time step.
    """
    steps = _EulerSteps(dae, linearisation, state, step, tolerances, options)
    if not dae.system.rates:
        return dae.state(state.time, steps.after_step(state.vector, step, True)), steps.has_missed
    is_finite = dae.system.evaluate(dae.inputs(dae.unpack(state.vector)))
    delta = _short_step(dae, step, steps.fraction) if is_finite else steps.fraction * step
    best, drift = steps.extrapolated(delta)
    least = steps.imbalance(best, drift, delta)
    # A fast mode that `_short_step` has missed shows as a change of the mass matrix times u.
    for shorter in delta * _RETRY_FACTOR ** np.arange(1, _MAX_RETRIES + 1):
        if least <= 1:
            break
        with suppress(ConvergenceError):  # round-off may hide the constraints from so short a step
            result, drift = steps.extrapolated(shorter)
            if (imbalance := steps.imbalance(result, drift, shorter)) < max(1, least / 2):
                best, least = result, imbalance
    return dae.state(state.time, best), steps.has_missed
