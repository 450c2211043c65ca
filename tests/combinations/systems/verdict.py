"""The comparison of the library's solution with the reference, in every field and at every output.

A field's error is measured in its own L² norm. Three things are allowed for:

- A field that passes through zero is judged against a part of its size shortly before.
- The time is known only to its last digits, so a field may be off by what it moves within them,
  before or after.
  That matters just after a jump, at a small Caputo order.
- An output within those digits of a declared break may show either side of it. At a jump that is
  not declared, it must show the side that the data have at that time.
"""

import time
import traceback
import warnings
from dataclasses import dataclass, field

import numpy as np
from drawn import Draws

import fraclap_dolfinx as fl

from .kinds import drawn_problem
from .posed import solve_by_library
from .reference import states_in_time, steady_state
from .residual import Residual

STEADY_LIMIT = 2  # on the error, in units of rtol
LIMIT_IN_TIME = 20  # the same, where the errors of the steps add up
_EARLIER = (0.8, 0.9)  # the times "shortly before", as fractions of the time since the start
_PART = 0.3  # of the size at those times
_ULPS = 4  # the last digits of a time
_ROUND_OFF = (
    1e-13  # an error that counts as rtol even in a field that is zero, as the data are O(1)
)


class TimeLimit(KeyboardInterrupt):
    """The interrupt of a case that has taken too long."""


class Reference:
    """The exact states of a problem, and the errors of others in units of rtol."""

    def __init__(self, problem, **options):
        self.problem, self.schedule, self.residual = problem, problem.schedule, Residual(problem)
        if problem.is_steady:
            self.states = {(0.0, 0): steady_state(self.residual)}
            return
        samples = set()
        for output in self.schedule.times:
            samples.update(self._earlier(output), *self._sides(output))
        self.states = states_in_time(self.residual, samples, **options)

    def _sample(self, time):
        return self.schedule.tau(time), self.schedule.stretch(time)

    def _earlier(self, output):
        start = self.schedule.start
        return [self._sample(start + part * (output - start)) for part in _EARLIER]

    def _sides(self, output):
        """Return each sample that an output may show, with that a few last digits later."""
        schedule, (tau, stretch) = self.schedule, self._sample(output)
        blur, stretches = _ULPS * np.spacing(output), {stretch}
        for k, switch in enumerate(schedule.switches):
            if switch.is_declared and abs(switch.moment - output) <= blur:
                stretches |= {k, k + 1}
        later = tau if output == schedule.start else schedule.tau(output + blur)
        first = max(min(stretches), schedule.stretch(schedule.start))
        sides = [((tau, k), (later, k)) for k in range(first, max(stretches) + 1)]
        passed = [one.moment for one in schedule.switches if 0 < output - one.moment <= blur]
        moments = [moment for moment in passed if moment >= schedule.start]
        return sides + [((schedule.tau(moment), stretch), (tau, stretch)) for moment in moments]

    def exact(self, output):
        return self.states[self._sample(output)]

    def _norms(self, y, has_offset=False):
        pairs = zip(self.problem.unknowns, self.residual.parts, strict=True)
        norm = self.problem.exact_grid.norm
        return np.array([norm(u.space, y[part] + has_offset * u.offset) for u, part in pairs])

    def errors(self, output, y):
        """Return each field's error over rtol."""
        problem, states = self.problem, self.states
        floor = _ROUND_OFF * (1 + max(u.offset for u in problem.unknowns)) / problem.rtol
        nearby = _PART * np.max(
            [self._norms(states[one], True) for one in self._earlier(output)], 0
        )
        candidates = []
        for sample, later in self._sides(output):
            exact = states[sample]
            sizes = np.maximum(np.maximum(self._norms(exact, True), nearby), floor)
            errors = np.maximum(self._norms(y - exact) - self._norms(states[later] - exact), 0)
            candidates.append(np.where(np.isnan(errors), np.inf, errors) / (problem.rtol * sizes))
        return min(candidates, key=max)


@dataclass
class Verdict:
    """The outcome of a case: "ok", "wrong", "warned", "refused", "crashed", "slow" or "unsolved".

    The last means that the reference failed, which is a fault of the test.
    """

    draws: dict
    traits: list
    outcome: str = "ok"
    reason: str = ""
    error: float = np.nan  # the largest, over rtol
    errors: list = field(default_factory=list)  # by output and field
    seconds: float = 0.0
    steps: int = 0
    trace: str = ""

    def fail(self, outcome, reason):
        if self.outcome == "ok":
            self.outcome, self.reason = outcome, reason
            self.trace = traceback.format_exc() if outcome not in ("wrong", "warned") else ""

    def __str__(self):
        return f"{self.outcome}: {self.reason:.400} in {self.draws}"


def _compare(problem, verdict, equations):
    try:
        reference, states = Reference(problem), []
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        verdict.fail("unsolved", repr(error))
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        for category in (fl.AccuracyWarning, fl.StaleWarning):
            warnings.simplefilter("always", category)
        warnings.filterwarnings("error", category=RuntimeWarning, module="fraclap_dolfinx")
        try:
            solve_by_library(problem, states, equations)
        except Exception as error:
            is_refusal = isinstance(error, fl.ConvergenceError | ValueError)
            verdict.fail("refused" if is_refusal else "crashed", repr(error))
    if caught:
        verdict.fail("warned", repr(caught[0].message))
    times = problem.schedule.times
    if len(states) != len(times):
        verdict.fail("wrong", f"{len(states)} outputs for {len(times)} times")
    verdict.errors = [reference.errors(*pair) for pair in zip(times, states, strict=False)]
    if states:
        verdict.error = float(np.max(verdict.errors))
        output, index = np.argwhere(np.array(verdict.errors) == verdict.error)[0]
        if verdict.error > (STEADY_LIMIT if problem.is_steady else LIMIT_IN_TIME):
            verdict.fail("wrong", f"{verdict.error:.3g} × rtol in field {index} at output {output}")


def run(seed):
    """Run one case, and return its `Verdict`."""
    begin, equations, draws = time.perf_counter(), [], Draws(seed)
    problem = drawn_problem(draws)
    verdict = Verdict(draws.record, problem.traits())
    try:
        _compare(problem, verdict, equations)
    except TimeLimit:
        verdict.fail("slow", "the time limit has passed")
    verdict.steps = sum(equation.statistics.steps for equation in equations)
    verdict.seconds = time.perf_counter() - begin
    return verdict
