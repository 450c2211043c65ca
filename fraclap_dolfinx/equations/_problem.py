"""The public face of a nonlinear or time-dependent equation."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from .. import _checks as check
from ..algebra._options import Options
from ..algebra._team import team_of
from ..algebra._threads import one_thread
from ..discrete._operator import EllipticOperator, discretisation_of, in_use
from ..scalar._user import Phi
from . import _arguments as arguments
from ._exponential import Exponential
from ._implicit import Implicit
from ._newton import SteadyState, newton
from ._stepping import March, Stepper
from ._system import System


def _plain_mass(u: fem.Function) -> EllipticOperator:
    """Return the operator of a field with no fractional term, which has only its mass."""
    V = u.function_space
    return EllipticOperator(V, [], a=ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)


class FractionalProblem:
    """The equation m(u′, v) + m(Aˢu, v) + F(u; v) = 0, or the same without u′.

    The constructor and every method are collective. The operators must stay open while it is in
    use, and it follows their `update()` and any change in φ. Its errors are estimates, not
    bounds.

    For a system, `A`, `s`, `F`, `u` and any `bcs` are lists with an entry for each field. Where
    `A[i]` is None, that field has no fractional term, and no conditions but its `bcs`.

    Args:
        A: The operator. With non-zero Dirichlet values, the power acts on u less their lifting.
        s: The order, or a vectorised function φ(λ) that stands for λˢ.
        F: Any UFL residual, as for DOLFINx's `NonlinearProblem`. Its coefficients are read at each
            use.
        u: The function that holds the start, and then the result.
        bcs: Conditions that hold u on further dofs. They are no part of A, which still sees u
            there.
        petsc_options: Options for the SNES, the TS and their KSP.
        petsc_options_prefix: Their prefix, by default `"fraclap_problem_"`.

    Example:
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> with fl.FractionalProblem(A, 0.75, (u**3 - 1) * v * ufl.dx, u) as problem:
        ...     times = list(problem.steps([0.1, 0.2]))
        ...     record = problem.solve()
    """

    def __init__(
        self,
        A: EllipticOperator | Sequence[EllipticOperator | None],
        s: Phi | Sequence[Phi | None],
        F: ufl.Form | Sequence[ufl.Form],
        u: fem.Function | Sequence[fem.Function],
        *,
        bcs: Sequence[fem.DirichletBC] | Sequence[Sequence[fem.DirichletBC]] = (),
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        self._team = team = team_of(arguments.functions(u)[0].function_space.mesh.comm)
        self._is_system = isinstance(u, list | tuple)
        with team.together():
            self._given = arguments.by_field(A, s, F, u, bcs)
            prefix = "fraclap_problem_" if petsc_options_prefix is None else petsc_options_prefix
            self._options = Options(prefix, petsc_options)
            for given in self._given:
                if given.A is not None or not self._is_system:
                    discretisation_of(given.A)
        team.agree(A=[given.A is None for given in self._given])
        self._operators = [given.A or _plain_mass(given.u) for given in self._given]
        self._system: System | None = None
        self._explicit: Exponential | None = None
        self._is_closed = False
        with one_thread():
            self._current()

    def _current(self) -> System:
        """Return the system, made afresh if an operator has been updated or a φ has changed."""
        if self._is_closed:
            raise ValueError("the FractionalProblem is closed: make a new one")
        discrete = list(map(in_use, self._operators))
        if self._system is None or any(
            one.discrete is not now or (one.phi and one.problem.has_changed(one.phi))
            for one, now in zip(self._system.unknowns, discrete, strict=True)
        ):
            self._release()
            self._system = System(list(map(arguments.unknown, self._given, self._operators)))
        return self._system

    def solve(self, *, rtol: float = 1e-8, bounds: Any = None) -> SteadyState:
        """Solve the steady equation by Newton's method, from `u` and into `u`.

        Args:
            rtol: Asks for an estimated error of at most rtol ‖u‖, in each field.
            bounds: A pair (lower, upper) for an obstacle problem, each a number, a `Function` in
                u's space, or None. They hold at the dofs that no condition holds. For a system,
                a list of pairs.

        Raises:
            ConvergenceError: If Newton's method fails. `u` is then its last iterate.
        """
        with self._team.together():
            rtol = check.positive("rtol", rtol)
        self._team.agree(rtol=rtol, bounds=bounds is None)
        with one_thread():
            system = self._current()
            system.time = None
            limits = (
                None
                if bounds is None
                else arguments.limits(bounds, system.unknowns, self._is_system)
            )
            return newton(system, rtol, limits, self._options)

    def steps(
        self,
        times: ArrayLike,
        *,
        rtol: float = 1e-4,
        t: fem.Constant | None = None,
        implicit: bool = False,
        max_step: float | None = None,
        progress: bool = False,
    ) -> Iterator[float]:
        """Return an iterator that steps from `u`, and yields each time with `u` updated.

        Between two times the caller may change `u` or F's coefficients.

        Args:
            times: Ascending times, from the start on.
            rtol: Asks for an estimated error of at most rtol ‖u‖ in each step and field.
            t: A constant that F reads as the time. The start is its value, or 0 without it.
            implicit: Whether to treat F implicitly too, for a stiff F. `bcs` imply it.
            max_step: The longest step, which keeps a short pulse in F from being stepped over.
            progress: Whether to write a line for each time, on rank 0.

        Raises:
            ConvergenceError: If the values stop being finite, the step collapses, or F is too stiff
                for explicit steps. `u` and `t` are then at the last good state.
        """
        with self._team.together():
            moments, rtol = check.vector("times", times), check.positive("rtol", rtol)
            implicit, progress = check.flag("implicit", implicit), check.flag("progress", progress)
            longest = np.inf if max_step is None else check.positive("max_step", max_step)
            if t is not None and not (isinstance(t, fem.Constant) and t.ufl_shape == ()):
                raise TypeError(f"t must be a scalar Constant, not {type(t).__name__}")
            start = 0.0 if t is None else check.real("t", t.value)
            if (np.diff(moments, prepend=start) < 0).any():
                raise ValueError(f"times must ascend, from the start at {start:g}")
        self._team.agree(
            times=moments.tolist(), rtol=rtol, t=start, implicit=implicit, max_step=longest
        )
        self._current()
        return self._march(moments.tolist(), start, min(rtol, 0.1), t, implicit, longest, progress)

    def _stepper(
        self, system: System, rtol: float, start: float, end: float, implicit: bool
    ) -> Stepper:
        horizon = end - start or 1.0
        if not implicit and not self._team.any(system.is_held):
            kept = self._explicit  # its poles serve any later call that is not far longer
            if kept is None or kept.rtol != rtol or horizon > 10 * kept.horizon:
                if kept is not None:
                    kept.destroy()
                kept = self._explicit = Exponential(system, rtol, horizon)
            if kept.is_accurate:
                kept.begin(end)
                return kept
        return Implicit(system, rtol, horizon, self._options)

    def _march(
        self,
        times: list[float],
        time: float,
        rtol: float,
        t: fem.Constant | None,
        implicit: bool,
        longest: float,
        progress: bool,
    ) -> Iterator[float]:
        system, stepper = None, None
        for target in times:
            with one_thread():
                if self._current() is not system:
                    system = self._current()
                    stepper = self._stepper(system, rtol, time, times[-1], implicit)
                    march = March(system, time, times[-1], longest, progress)
                assert system is not None and stepper is not None
                system.time = t
                march.to(stepper, target)
                time = target
                if target == times[-1] and isinstance(stepper, Implicit):
                    stepper.destroy()
            yield target

    def _release(self) -> None:
        things = self._explicit, self._system
        self._explicit = self._system = None
        for thing in things:
            if thing is not None:
                thing.destroy()

    def close(self) -> None:
        """Free the factors and matrices. `u` and the operators stay usable."""
        self._release()
        for given, operator in zip(self._given, self._operators, strict=True):
            if given.A is None:
                operator.close()
        self._is_closed = True

    def __enter__(self) -> "FractionalProblem":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
