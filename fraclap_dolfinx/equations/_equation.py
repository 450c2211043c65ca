"""`Equation`, the public class for steady and time-dependent equations F(u; v) = 0.

It checks the arguments and owns the solvers. `solve` hands over to the Newton–Krylov method in
`nonlinear`, and `steps` to the adaptive integrator in `timestepping`. See docs/method_equations.md.
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from .. import _checks as check
from .._errors import ConvergenceError, warn_accuracy
from ..algebra.runtime._options import Options
from ..algebra.runtime._progress import Progress
from ..algebra.runtime._threads import one_thread
from ..discrete._operator import checked_discretisation, discretisation_of, update_dirichlet_values
from . import _arguments as arguments
from .dae._clock import SAME_TIME_ULPS
from .dae._files import load_checkpoint, save_checkpoint
from .dae._state import Checkpoint
from .forms._lowering import LoweredForms, Row
from .nonlinear._krylov import Linearisation
from .nonlinear._options import warn_of_ignored_options, warn_of_unchecked_steps
from .nonlinear._problem import Tolerances
from .nonlinear._steady import SteadyState, steady_state
from .steppers._etdrk4 import PhiFunctionCache
from .system._data import warn_of_frozen_unknowns
from .system._diagnostics import warn_of_misplaced_conditions
from .system._powers import Counts
from .system._system import System
from .timestepping._call import StepsCall
from .timestepping._request import StepsRequest

T = TypeVar("T")
# `steps` caps `rtol` at this value, since a looser tolerance would accept unstable steps.
_MAX_STEP_RTOL = 0.1


def _is_before(time: float, other: float) -> bool:
    """Return whether a time is earlier than another by more than round-off."""
    return bool(time < other - SAME_TIME_ULPS * np.spacing(abs(other)))


@dataclass(frozen=True)
class Statistics:
    """The work that an `Equation` has done so far, in all its calls.

    Attributes:
        steps: The accepted steps in time.
        rejected: The steps that were tried and rejected.
        krylov_iterations: The iterations of all linear solves with the Jacobian.
        num_solves: The shifted solves with the operators.
    """

    steps: int
    rejected: int
    krylov_iterations: int
    num_solves: int


class Equation:
    """The equation F(u; v) = 0, where F may contain `power` and `Dt`.

    The constructor and every method are collective. The operators must stay open while it is in
    use. The equation picks up their `update()`, and any change in an order or in F's coefficients.
    Its errors are controlled by estimates, not by bounds.

    An unknown that is itself the argument of a positive power is constrained by that operator's
    boundary conditions. So is an unknown whose `Dt` is that argument, if it has no other
    conditions. For a system, `F`, `u` and any `bcs` are lists with an entry for each field.

    Args:
        F: A UFL residual, as for DOLFINx's `NonlinearProblem`.
        u: The function that holds the initial value or guess, and then the result.
        bcs: Dirichlet conditions on u. They are not part of any operator.
        petsc_options: Options for the SNES, the TS and their KSP.
        petsc_options_prefix: Their prefix, by default `"fraclap_problem_"`.
        form_compiler_options: Passed to `dolfinx.fem.form`, for F.
        jit_options: Passed to `dolfinx.fem.form`, for F.

    Example:
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> F = (fl.Dt(u) + fl.power(A, 0.75, u) + u**3 - 1) * v * ufl.dx
        >>> with fl.Equation(F, u) as problem:
        ...     times = list(problem.steps([0.1, 0.2]))
        ...     record = problem.solve()
    """

    def __init__(
        self,
        F: ufl.Form | Sequence[ufl.Form],
        u: fem.Function | Sequence[fem.Function],
        *,
        bcs: Sequence[fem.DirichletBC] | Sequence[Sequence[fem.DirichletBC]] = (),
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        rows = arguments.rows(F, u, bcs, form_compiler_options, jit_options)
        self._set_up(rows, petsc_options, petsc_options_prefix)

    def _set_up(
        self, rows: list[Row], options: Mapping[str, Any] | None, prefix: str | None
    ) -> None:
        """Lower the forms and build the system. Subclasses call this with their own rows."""
        self._rows = rows
        self._comm = comm = rows[0].space.comm
        with comm.collective_errors():
            self._options = Options("fraclap_problem_" if prefix is None else prefix, options)
            self._lowered = lowered = LoweredForms(rows)
            arguments.check_unknowns(lowered)
        comm.assert_same(
            F=([row.form is None for row in lowered.rows], len(lowered.powers)),
            bcs=[len(row.bcs) for row in rows],
            **{"the order of Dt": [rate.order for rate in lowered.rates]},
        )
        operators = {id(power.marker.A): power.marker.A for power in lowered.powers}
        self._operators = list(operators.values())
        self._counts = Counts()
        self._is_closed = False
        self._is_intact = True
        self._solvers: tuple[Linearisation, PhiFunctionCache] | None = None
        self._checkpoint: Checkpoint | None = None
        self._last_call: StepsCall | None = None
        with self._active_solvers() as (linearisation, _):
            warn_of_misplaced_conditions(linearisation.system)
            warn_of_frozen_unknowns(linearisation.system)

    def _is_outdated(self, system: System) -> bool:
        """Return whether a call was interrupted, or an operator or an order has changed."""
        if not self._is_intact or any(o.discrete.A_h is not o.A_h for o in system.operators):
            return True
        return any(power.has_changed() for power in system.powers)

    @contextmanager
    def _active_solvers(self) -> Iterator[tuple[Linearisation, PhiFunctionCache]]:
        """Provide the solvers for a `with` block, rebuilt if they are outdated.

        `_is_intact` stays false if the block ends with any exception but a plain
        `ConvergenceError`, since the solvers may then be half updated.
        """
        if self._is_closed:
            raise ValueError(f"the {type(self).__name__} is closed: make a new one")
        with one_thread():
            self._comm.sync_errors()
            for A in self._operators:
                checked_discretisation(A)
            if self._solvers is None or self._is_outdated(self._solvers[0].system):
                self._is_intact = False
                self._release()
                system = System(self._lowered, self._counts)
                self._solvers = Linearisation(system), PhiFunctionCache(system)
            self._is_intact = False
            try:
                yield self._solvers
            except ConvergenceError as error:
                self._is_intact = not isinstance(error, ValueError)
                raise
            self._is_intact = True

    @property
    def statistics(self) -> Statistics:
        """The work so far."""
        return Statistics(**asdict(self._counts))

    def solve(
        self,
        *,
        rtol: float = 1e-8,
        atol: ArrayLike = 0.0,
        bounds: Any = None,
        progress: bool = False,
    ) -> SteadyState:
        """Find a state in which every `Dt` is zero, by Newton's method from `u` and into `u`.

        This discards the time derivatives and the memory that `steps` has kept.

        Args:
            rtol: Asks for an estimated error of at most rtol ‖u‖, in each field.
            atol: An absolute error that is allowed in addition, as a root mean square of values.
                For a system it may be a list.
            bounds: A pair (lower, upper) for an obstacle problem, each a number, a `Function` in
                u's space, or None. They apply at the dofs without a Dirichlet condition. For a
                system, a list of pairs.
            progress: Whether to show the progress, on rank 0.

        Raises:
            ConvergenceError: If Newton's method fails. `u` is then its last iterate.
        """
        with self._comm.same_arguments() as same:
            rtol = same.positive("rtol", rtol)
            atol = arguments.absolute_tolerances(atol, self._lowered.rows)
            same.record(atol=atol.tolist(), bounds=bounds is None)
        warn_of_ignored_options(self._options, "snes_")
        with self._active_solvers() as (linearisation, _):
            fields = linearisation.system.fields
            limits = None if bounds is None else arguments.bound_arrays(bounds, fields)
            tolerances = Tolerances(rtol, atol * np.sqrt([field.volume for field in fields]))
            self._checkpoint = None
            writer = Progress("Newton", self._comm, progress)
            return steady_state(linearisation, tolerances, limits, self._options, writer)

    def steps(
        self,
        times: ArrayLike,
        *,
        rtol: float = 1e-4,
        atol: ArrayLike = 0.0,
        t: fem.Constant | None = None,
        update: Callable[[float], object] | None = None,
        rates: fem.Function | Sequence[fem.Function | None] | None = None,
        implicit: bool = False,
        max_step: float | None = None,
        breaks: ArrayLike = (),
        dt: float | None = None,
        progress: bool = False,
    ) -> Iterator[float]:
        """Return an iterator that steps from `u`, and yields each output time with `u` updated.

        At each output time the caller may change `u`, F's coefficients or the operators. A later
        call continues with this call's time derivatives and with the memory of Caputo's derivative,
        unless `solve` was called, `t` was set back, or `u` was changed and there is no `t`.

        Args:
            times: The output times, ascending from the start on.
            rtol: Asks for an estimated error of at most rtol ‖u‖ in each step and field. A value
                above 0.1 counts as 0.1.
            atol: An absolute error that is allowed in addition, as in `solve`. With it, a long
                decay to zero takes fewer steps.
            t: A constant that F or a Dirichlet condition reads as the time. The start is its value,
                or 0 without it.
            update: A function that is called with each new time, before anything is evaluated
                there. It may change loads and Dirichlet values, those of the operators too. They
                must depend on the time alone.
            rates: The starting u′ for an order above 1, by default zero. It is kept up to date. For
                a system, a list with None for the other fields.
            implicit: Whether to take implicit steps from the start, even where explicit steps are
                possible.
            max_step: The longest step, which keeps a short pulse in F from being stepped over.
            breaks: The times at which the data jump or bend, in any order. A step ends at each and
                reads the data from its own side, and the next one starts afresh. They are not
                yielded.
            dt: The length of fixed steps, which are shortened only to reach a time or a break. No
                step is then rejected for its error, and `rtol` sets only the accuracy of the
                solves.
            progress: Whether to show the progress, on rank 0.

        Raises:
            ConvergenceError: If the values stop being finite, or the step size shrinks to
                round-off. `u` and `t` are then at the last good state.
        """
        with self._comm.same_arguments() as same:
            if self._is_closed:
                raise ValueError(f"the {type(self).__name__} is closed: make a new one")
            if t is not None and not (isinstance(t, fem.Constant) and t.ufl_shape == ()):
                raise TypeError(f"t must be a scalar Constant, not {type(t).__name__}")
            if update is not None and (
                not callable(update) or isinstance(update, ufl.classes.Expr)
            ):
                raise TypeError(
                    f"update must be a function of the time, not {type(update).__name__}"
                )
            request = StepsRequest(
                times=same.vector("times", times).tolist(),
                rtol=min(same.positive("rtol", rtol), _MAX_STEP_RTOL),
                atol=arguments.absolute_tolerances(atol, self._lowered.rows),
                t=t,
                update=update,
                rates=arguments.rates(rates, self._lowered),
                implicit=same.flag("implicit", implicit),
                max_step=np.inf if max_step is None else same.positive("max_step", max_step),
                breaks=np.unique(same.vector("breaks", breaks)).tolist(),
                dt=None if dt is None else same.positive("dt", dt),
                progress=Progress("steps", self._comm, check.flag("progress", progress)),
            )
            if (request.dt or 0.0) > request.max_step:
                raise ValueError(f"dt={dt:g} exceeds max_step={max_step:g}")
            for A in self._operators:
                discretisation_of(A)
            same.record(
                atol=request.atol.tolist(),
                update=update is None,
                rates=[rate is None for rate in request.rates],
            )
        self._start_time(request, request.times)
        warn_of_ignored_options(self._options, "ts_")
        warn_of_unchecked_steps(self._options)
        return self._integrate(request)

    def _start_time(self, request: StepsRequest, times: list[float], default: float = 0.0) -> float:
        """Return the value of `t`, or `default` without it, and check that `times` ascend.

        If the first time is earlier only by round-off, it is the start.
        """
        with self._comm.same_arguments() as same:
            start = default if request.t is None else same.real("t", request.t.value)
            if times and not _is_before(times[0], start):
                start = min(start, times[0])
            for earlier, later in pairwise([start, *times]):
                if later < earlier:
                    raise ValueError(
                        f"times must ascend, from the start at {start}, but {later} follows "
                        f"{earlier}"
                    )
        return start

    def _continues_last_call(self, system: System, request: StepsRequest, start: float) -> bool:
        """Return whether a call of `steps` keeps the last call's derivatives and memory.

        It does if there is a saved state, unless `t` was set back or, without `t`, the user has
        changed `u`.
        """
        if self._checkpoint is None:
            return False
        if request.t is not None:
            is_set_back = _is_before(start, self._checkpoint.time)
            has_past = max(system.time_orders) > 1 or self._checkpoint.exponentials
            if is_set_back and self._checkpoint.is_loaded and has_past:
                warn_accuracy(
                    f"t = {start:g} is before the loaded time {self._checkpoint.time:g}, so the "
                    "loaded rates and memory are dropped: set t to the time that load returns"
                )
            return not is_set_back
        pairs = zip(system.fields, self._checkpoint.derivatives.stacks, strict=True)
        return not self._comm.any(
            [not np.array_equal(f.dofs.to_free(f.u.x.array), x[0]) for f, x in pairs]
        )

    def _integrate(self, request: StepsRequest) -> Iterator[float]:
        """Advance to each output time in turn, and yield it.

        At an output time the user may change an operator, call `solve` or run another iterator. The
        integrator is then rebuilt for the remaining times.
        """
        call, time = None, 0.0
        for index, target in enumerate(request.times):
            if request.t is not None or request.update is not None:
                for A in self._operators:
                    update_dirichlet_values(A)
            with self._active_solvers() as (linearisation, phi_cache):
                # The start is looked up at first, and again after another iterator or `solve`.
                if call is None or call is not self._last_call or self._checkpoint is None:
                    time = self._start_time(request, request.times[index:], time)
                    call = None
                    if not self._continues_last_call(linearisation.system, request, time):
                        self._checkpoint = Checkpoint.at_rest(linearisation.system)
                assert self._checkpoint is not None
                if call is None or call.system is not linearisation.system:
                    remaining = request._replace(times=request.times[index:])
                    call = StepsCall(
                        linearisation,
                        phi_cache,
                        self._checkpoint,
                        remaining,
                        self._options,
                        time,
                    )
                self._last_call = call
                try:
                    call.advance_to(time, target)
                finally:
                    self._checkpoint = call.checkpoint
            time = target
            yield target

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that a later `steps` needs: the fields, their rates and Caputo's memory.

        The time is that at which `steps` has stopped last, or 0 if it has not run since the start
        or since `solve`. An earlier file at `path` stays whole until the new one is complete.
        """
        with self._active_solvers() as (linearisation, _):
            system = linearisation.system
            checkpoint = self._checkpoint or Checkpoint.at_rest(system)
            save_checkpoint(path, system, self._rows, checkpoint)

    def load(self, path: str | os.PathLike[str]) -> float:
        """Fill the unknowns from a file of `save`, on any number of ranks, and return its time.

        The next `steps` goes on with the saved rates and memory, if its `t` is set to that time.
        It fills a `Function` that is passed as `rates`, and does not read it.

        Raises:
            ValueError: If the file is damaged, or is for another mesh or equation. Nothing is
                changed then.
        """
        with self._active_solvers() as (linearisation, _):
            system = linearisation.system
            self._checkpoint = load_checkpoint(path, system, self._rows)
            self._last_call = None
            system.write([stack[0] for stack in self._checkpoint.derivatives.stacks])
        return self._checkpoint.time

    def _release(self) -> None:
        """Destroy the solvers and the system, with their PETSc objects."""
        solvers, self._solvers = self._solvers, None
        if solvers is not None:
            for resource in (*solvers, solvers[0].system):
                resource.destroy()

    def close(self) -> None:
        """Free the factors and matrices. `u` and the operators stay usable."""
        self._is_closed = True
        self._checkpoint = None
        self._last_call = None
        self._release()

    def __repr__(self) -> str:
        lowered = self._lowered
        state = "closed" if self._is_closed else f"{self._counts.steps:,} steps so far"
        return (
            f"<{type(self).__name__} for {', '.join(row.u.name for row in lowered.rows)}, with "
            f"{len(lowered.powers)} power and {len(lowered.rates)} Dt: {state}>"
        )

    def __enter__(self: T) -> T:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
