"""Single steps of each stepper, without the integrator, against closed forms."""

from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import ufl
from dolfinx import fem
from meshes import space

import fraclap_dolfinx as fl
from fraclap_dolfinx.algebra.runtime._options import Options
from fraclap_dolfinx.equations.dae._clock import Clock
from fraclap_dolfinx.equations.dae._dae import FirstOrderDAE, StepFailure
from fraclap_dolfinx.equations.dae._state import Checkpoint
from fraclap_dolfinx.equations.steppers._breaks import find_jump
from fraclap_dolfinx.equations.steppers._etdrk4 import ETDRK4
from fraclap_dolfinx.equations.steppers._petsc_ts import TSStepper
from fraclap_dolfinx.equations.steppers._rosenbrock import Rosenbrock
from fraclap_dolfinx.equations.steppers._stages import StageSolver

RTOL = 1e-9


def implicit(dae, linearisation, _, ts_type=None):
    stages = StageSolver(dae, linearisation, Options(), RTOL)
    if ts_type is None:
        return Rosenbrock(dae, stages)
    return TSStepper(dae, stages, Options("test_", {"ts_type": ts_type}), doubles_steps=True)


# Each stepper's constructor, its order of convergence, and whether it solves constraints.
STEPPERS = {
    "ETDRK4": (lambda dae, _, cache: ETDRK4(dae, cache, RTOL, 1.0), 4, False),
    "Rosenbrock": (implicit, 4, True),
    "TS's dirk": (lambda *arguments: implicit(*arguments, "dirk"), 2, True),
}


@contextmanager
def stepping(name, rows, stacks):
    """Provide a stepper for uniform fields, its DAE and its first state."""
    V = space("interval", 3)
    t, fields = fem.Constant(V.mesh, 0.0), [fem.Function(V) for _ in stacks]
    with ExitStack() as stack:
        A = stack.enter_context(fl.EllipticOperator(V, []))
        first, *others = rows(t, *fields)
        terms = first + fl.power(A, 0.5, fields[0]), *others
        F = [term * ufl.TestFunction(V) * ufl.dx(degree=2) for term in terms]
        solvers = stack.enter_context(stack.enter_context(fl.Equation(F, fields))._active_solvers())
        system = solvers[0].system
        system.set_tolerance(RTOL)
        checkpoint, clock = Checkpoint.at_rest(system), Clock(system, t, None)
        for array, values in zip(checkpoint.derivatives.stacks, stacks, strict=True):
            array[:] = np.array(values)[:, None]
        clock.start(0.0)
        dae = FirstOrderDAE(system, clock, checkpoint)
        stepper = stack.enter_context(STEPPERS[name][0](dae, *solvers))
        yield stepper, dae, dae.state(0.0, checkpoint.derivatives.vector())


def allowed(norms):
    return RTOL * norms


def forced(t, u):
    """u = 2 + sin t"""
    return [fl.Dt(u) + u**2 / 4 - (2 + ufl.sin(t)) ** 2 / 4 - ufl.cos(t)]


def constrained(t, u, w):
    """u = 2 + sin t and w = ln u"""
    return [fl.Dt(u) + w - ufl.ln(2 + ufl.sin(t)) - ufl.cos(t), ufl.exp(w) - u]


CASES = [(name, forced) for name in STEPPERS]
CASES += [(name, constrained) for name in STEPPERS if STEPPERS[name][2]]


def exact(time, count):
    return np.array([2 + np.sin(time), np.log(2 + np.sin(time))])[:count]


@pytest.mark.parametrize("name, rows", CASES)
def test_the_order_in_every_field_and_the_estimate(name, rows):
    stacks = [[2, 1], [np.log(2)]][: 1 + (rows is constrained)]
    with stepping(name, rows, stacks) as (stepper, _, start):
        errors, estimates = [], []
        for count in (8, 16):
            state, total = start, 0.0
            for _ in range(count):
                candidate = stepper.attempt(state, 1 / count, allowed)
                state, total = candidate.state, total + candidate.errors
            errors.append(abs(state.norms - exact(1.0, len(stacks))))
            estimates.append(total)
    assert (np.log2(errors[0] / errors[1]) > STEPPERS[name][1] - 0.3).all()
    assert (np.log2(errors[0] / errors[1]) < STEPPERS[name][1] + 1).all()
    # The sum of the local estimates loses one order, and covers the error.
    orders = np.log2(estimates[0] / estimates[1])
    assert orders == pytest.approx(stepper.order - 1, abs=0.4)
    assert (estimates[1] > errors[1]).all()


@pytest.mark.parametrize("name", STEPPERS)
def test_a_step_changes_no_state_and_can_be_repeated(name):
    with stepping(name, forced, [[2, 1]]) as (stepper, _, start):
        start.vector.flags.writeable = False
        first = stepper.attempt(start, 0.1, allowed)
        stepper.attempt(first.state, 0.3, allowed)
        again = stepper.attempt(start, 0.1, allowed)
    assert again.state.time == 0.1
    assert again.state.norms == pytest.approx(first.state.norms, rel=10 * RTOL)


@pytest.mark.parametrize("name", STEPPERS)
def test_a_step_into_nan_fails(name):
    with stepping(name, lambda t, u: [fl.Dt(u) + ufl.sqrt(0.5 - t)], [[1, -(0.5**0.5)]]) as made:
        with pytest.raises(StepFailure, match="finite"):
            made[0].attempt(made[2], 1.0, allowed)


def test_a_constraint_that_runs_away_has_a_large_error():
    rows = lambda t, u, b: [fl.Dt(u) - 1, ufl.exp(b) - u]  # noqa: E731
    with stepping("Rosenbrock", rows, [[1, 1], [0]]) as (stepper, _, start):
        for step in (10.0, 30.0, 100.0):
            try:
                candidate = stepper.attempt(start, step, lambda norms: 1e-4 * norms)
            except StepFailure:
                continue
            assert candidate.errors[1] > 1e-4 * candidate.state.norms[1]


@pytest.mark.parametrize("name", ["ETDRK4", "Rosenbrock"])
def test_a_jump_anywhere_in_a_step_is_estimated_and_found(name):
    moments = []

    def rows(t, u):
        moments.append(fem.Constant(u.function_space.mesh, 0.0))
        return [fl.Dt(u) - ufl.conditional(t > moments[0], 1.0, 0.0)]

    with stepping(name, rows, [[1, 0]]) as (stepper, dae, start):
        for moment in np.linspace(0.013, 0.987, 12):
            moments[0].value = moment
            candidate = stepper.attempt(start, 1.0, allowed)
            error = abs(candidate.state.norms - (2 - moment))
            assert error <= 2 * np.maximum(candidate.errors, candidate.data_errors)
        jump = find_jump(stepper, dae.clock, start, 1.0, np.array([1e-4]))
    assert jump.before <= moment < jump.after <= moment + 4e-16
