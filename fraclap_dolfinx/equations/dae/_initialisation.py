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

import numpy as np

from ..._arrays import EPS, Array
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
    while delta > _MIN_STEP_FRACTION * step:
        whole, mass = (
            Jacobian(system, dae.input_coefficients(1 / delta, False, rows))
            for rows in (True, False)
        )
        excess = 0.0
        for z in probes if whole.is_finite else ():
            masses = mass(z)
            ratios = np.abs(whole(z)[masses != 0] / masses[masses != 0] - 1)
            excess = max(excess, system.comm.max(ratios) / fraction)
        if excess <= 2:
            break
        delta /= min(excess, 1 / fraction)
    return delta


def _euler_step(
    dae: FirstOrderDAE,
    linearisation: Linearisation,
    vector: Array,
    delta: float,
    boundary: Array,
    tolerances: Tolerances,
    options: Options,
    absorbs_jump: bool,
) -> Array:
    """Return the vector after an implicit Euler step, which moves the Dirichlet dofs by `boundary`.

    Newton's unknown is the increment of a field with `Dt`, and the value of any other field.
    """
    system, shift = dae.system, 1 / delta
    is_algebraic = system.expand(np.equal(system.time_orders, 0))
    u = dae.values(vector)
    G = dae.residual(vector, 0 * vector, 0 * u)

    def after(x: Array) -> Array:
        change = dae.back_substitute(G, np.where(is_algebraic, u, 0.0) - x, shift)
        for z in dae.unpack(change).memory.values():
            z[:] = 0
        return vector - change

    inputs = AffineInputs(
        dae.inputs(dae.unpack(after(0 * u))), dae.input_coefficients(shift, False)
    )
    # The first guess continues with the present u′.
    stacks = dae.unpack(vector).stacks
    x = np.concatenate([delta * stack[1] if len(stack) > 1 else stack[0] for stack in stacks])
    x = np.where(system.is_dirichlet, boundary + is_algebraic * u, x)
    problem, offset = AlgebraicProblem(linearisation, inputs), u * ~is_algebraic

    def changes_sign(root: Root) -> Array:
        return (np.sign(offset + root.iterate.x) * np.sign(offset) < 0) & ~system.is_dirichlet

    with JacobianSolver(linearisation) as solver:
        root = Newton(problem, solver, tolerances, options).solve(x)
        # Newton's method may leap over a pole, as that of Langmuir's isotherm at a negative
        # concentration. So a root that keeps the signs of the fields is preferred, if there is one.
        if (
            absorbs_jump
            and system.comm.any(changes_sign(root))
            and not system.is_linear_in(system.inputs)
        ):
            guess = np.where(changes_sign(root), -u, x)
            other = Newton(problem, solver, tolerances, options).solve(guess)
            root = root if other.failure or system.comm.any(changes_sign(other)) else other
    if root.failure:
        advice = (
            "They may have no solution, or many; or else start the fields nearer to their values"
        )
        if system.is_linear_in(system.inputs):
            advice = "They are linear, so they may contradict each other, or leave a field open"
        raise ConvergenceError(
            f"the constraints could not be met at t = {dae.clock.time:.9g}, where Newton's method "
            f"failed with {root.failure}. {linearisation.obstacle or advice}"
        )
    return after(root.iterate.x)


def consistent_start(
    dae: FirstOrderDAE,
    linearisation: Linearisation,
    state: State,
    step: float,
    tolerances: Tolerances,
    options: Options,
) -> State:
    """Return the state made consistent with the data at its time. Collective.

    `step` is about the size of the next time step.
    """
    system, clock, count = dae.system, dae.clock, len(dae.system.fields)

    def dirichlet_values(time: float) -> Array:
        clock.set_local_time(time)
        return system.dirichlet_values

    boundary_rate = clock.derivative(dirichlet_values, state.time, step)
    jump = np.where(system.is_dirichlet, dirichlet_values(state.time) - dae.values(state.vector), 0)
    fraction = _STEP_FRACTION * tolerances.rtol**0.5
    is_finite = system.evaluate(dae.inputs(dae.unpack(state.vector)))
    delta = _short_step(dae, step, fraction) if is_finite else fraction * step
    # For a field with `Dt`, the tolerance asks for a u′ that is accurate over a time step. In a
    # field of order 2, a jump is an impulse in u′, which must cancel between the first two steps.
    requested = tolerances.at(state.norms[:count])
    atol = np.where(system.time_orders, requested * delta / step, tolerances.atol)
    has_impulse = 2 in system.time_orders and system.comm.any(jump)
    rtol = max(tolerances.rtol * (delta / step if has_impulse else 1.0), _ROUNDOFF)
    accuracy = Tolerances(_NEWTON_FRACTION * rtol, _NEWTON_FRACTION * atol)
    vectors = [state.vector]
    for k in range(3 if system.rates else 1):
        start = np.array(vectors[-1])
        for stack in dae.unpack(start).stacks if k == 1 else ():
            stack[1:][-1:] = 0  # the jump's impulse is no guess for the rate
        boundary = delta * boundary_rate + (0 if k else 1) * jump
        vectors.append(
            _euler_step(dae, linearisation, start, delta, boundary, accuracy, options, not k)
        )
    if not system.rates:
        return dae.state(state.time, vectors[1])

    drift = vectors[3] - vectors[2]
    result = vectors[2] - 2 * drift
    changes, drifts = dae.norms(result - state.vector), dae.norms(drift)
    errors = min(_EXTRAPOLATION_ERROR * fraction, 1.0) * drifts
    is_kept = changes <= errors + _ROUNDOFF * state.norms
    is_kept |= np.maximum(changes, state.norms) <= _MAX_STEPS_OF_DRIFT * drifts
    is_zero = dae.norms(result) <= errors
    old, last, new = map(dae.unpack, (state.vector, vectors[3], result))
    for (i, row), keeps, vanishes in zip(dae.controlled, is_kept, is_zero, strict=True):
        if keeps or vanishes:
            new.stacks[i][row] = old.stacks[i][row] if keeps else 0
    prescribed = system.split(system.dirichlet_values)
    for i, field in enumerate(system.fields):
        new.stacks[i][1:][-1:] = last.stacks[i][1:][-1:]
        new.stacks[i][0, field.is_dirichlet] = prescribed[i][field.is_dirichlet]
    for (i, row), z in new.memory.items():
        z[:] = old.memory[i, row] + (new.stacks[i][row - 1] - old.stacks[i][row - 1])
    return dae.state(state.time, result)
