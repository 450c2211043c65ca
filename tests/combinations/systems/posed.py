"""A drawn system as a user poses it: in UFL and in its units, for the library to solve."""

import tempfile
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from meshes import COMM, from_arrays, mass

import fraclap_dolfinx as fl

from .grids import DEGREE
from .problem import Profile

LUMPED = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})


@contextmanager
def without_shortcuts():
    """Send a small problem down the paths of large ones. Half of the cases run inside this."""
    with mock.patch("fraclap_dolfinx.equations.preconditioners._fallback._MAX_SMALL_SIZE", 0):
        yield


@cache
def _spaces(grid):
    """Return each function space on a grid, with the grid's number for each of its local dofs."""
    msh, spaces = from_arrays(grid.cell, grid.cells, grid.points), {}
    # UFL sorts constants by their counts as text, so a form across 99 and 100 would compile anew.
    while ufl.Constant(msh).count() < 10**4:
        pass
    for name, element in (("P1", ("Lagrange", 1)), ("DG0", ("DG", 0))):
        V, sites = fem.functionspace(msh, element), grid.sites[name]
        x = V.tabulate_dof_coordinates()[:, None, : sites.shape[1]]
        spaces[name] = V, np.linalg.norm(x - sites, axis=2).argmin(axis=1)
    return spaces


class Posed(ExitStack):
    """The terms of a system in UFL, and its `Equation`. All that is drawn is data to the forms."""

    exp, sqrt = staticmethod(ufl.exp), staticmethod(ufl.sqrt)

    def __init__(self, problem):
        super().__init__()
        self.problem, self.schedule, unknowns = problem, problem.schedule, problem.unknowns
        self._spaces, self._operators = _spaces(problem.exact_grid), {}
        self._dx = LUMPED if problem.grid.is_lumped else ufl.dx(degree=DEGREE)
        self.t, self._signal = self._constant(self.schedule.start), self._constant(0)
        self._boundary_values = self._function("P1", 0 * problem.boundary_shape)
        self.u = [self._function(y.space, y.unit * (y.offset + y.start)) for y in unknowns]
        self._tests = [ufl.TestFunction(u.function_space) for u in self.u]
        self._units = [self._constant(y.unit) for y in unknowns]
        self._row_units = [self._constant(y.row_unit) for y in unknowns]
        self._fields = [
            (u - self._constant(y.unit * y.offset)) / unit
            for u, unit, y in zip(self.u, self._units, unknowns, strict=True)
        ]
        p = SimpleNamespace(
            **{
                name: self._function(*x) if isinstance(x, Profile) else self._constant(x)
                for name, x in problem.numbers.items()
            }
        )
        self.load = p.base + (self._signal + self._signal_of_t()) * p.shape
        self.update(self.schedule.start)
        self._F = problem.rows(self, p, *self._fields)

    def equation(self):
        F, u = (self._F, self.u) if len(self.u) > 1 else (self._F[0], self.u[0])
        return self.enter_context(fl.Equation(F, u))

    def _constant(self, value):
        return fem.Constant(self._spaces["P1"][0].mesh, float(value))

    def _function(self, space, dofs):
        V, numbers = self._spaces[space]
        function = fem.Function(V)
        function.x.array[:] = dofs[numbers]
        return function

    def _signal_of_t(self):
        """Return the load's signal as an expression in t, which is zero if `update` sets it."""
        schedule, signal, t, number = self.schedule, self.schedule.load, self.t, self._constant
        share, span = not schedule.by_update, schedule.span
        moment = number(signal.moment if np.isfinite(signal.moment) else schedule.start)
        elapsed = t - number(schedule.start)
        return (
            number(share * signal.drift / span) * elapsed
            + number(share * signal.swing) * ufl.sin(number(signal.frequency / span) * elapsed)
            + ufl.conditional(t > moment, number(share * signal.jump * signal.is_strict), 0.0)
            + ufl.conditional(
                t >= moment, number(share * signal.jump * (not signal.is_strict)), 0.0
            )
            + number(share * signal.bend / span) * ufl.max_value(t - moment, 0.0)
        )

    def update(self, time):
        schedule, first = self.schedule, self.problem.unknowns[0]
        load, boundary = schedule.signals(schedule.tau(time), schedule.stretch(time))
        self._signal.value = load * schedule.by_update
        shape = self.problem.boundary_shape[self._spaces["P1"][1]]
        self._boundary_values.x.array[:] = first.unit * (first.offset + boundary * shape)

    def _power(self, boundary, s, argument):
        if boundary not in self._operators:
            V, numbers = self._spaces["P1"]
            held = np.flatnonzero(self.problem.grid.held(boundary)[numbers]).astype(np.int32)
            bcs = [] if boundary == "none" else [fem.dirichletbc(self._boundary_values, held)]
            m = mass(V, measure=LUMPED) if self.problem.operator_grid.is_lumped else None
            self._operators[boundary] = self.enter_context(fl.EllipticOperator(V, bcs, m=m))
        factor = self._constant(self.problem.spectrum(boundary).unit ** -s)
        return factor * fl.power(self._operators[boundary], s, argument)

    def Dt(self, i):
        order, unit = self.problem.order, self.problem.unknowns[i].unit
        return self._constant(self.schedule.span**order / unit) * fl.Dt(self.u[i], order)

    def power(self, i):
        unknown = self.problem.unknowns[i]
        return self._power(unknown.boundary, unknown.s, self.u[i]) / self._units[i]

    def power_of(self, expression, s):
        return self._power(self.problem.boundary, s, expression)

    def slope(self, i):
        return self.u[i].dx(0) / self._units[i]

    def test(self, i, expression):
        return self._row_units[i] * expression * self._tests[i] * self._dx

    def test_slope(self, i, expression):
        return self._row_units[i] * expression * self._tests[i].dx(0) * self._dx

    def transport(self, speed, i):
        """Return advection along x in its skew form, which adds no energy at any boundary."""
        return self.test(i, speed / 2 * self.slope(i)) - self.test_slope(
            i, speed / 2 * self._fields[i]
        )

    def state(self):
        """Return the dofs of all fields as the reference has them, on every rank."""
        fields = []
        for u, unknown in zip(self.u, self.problem.unknowns, strict=True):
            V, numbers = self._spaces[unknown.space]
            owned, whole = V.dofmap.index_map.size_local, np.empty(len(unknown.start))
            for where, values in COMM.allgather((numbers[:owned], u.x.array[:owned])):
                whole[where] = values / unknown.unit - unknown.offset
            fields.append(whole)
        return np.concatenate(fields)

    def _per_field(self, values):
        return values if len(values) > 1 else values[0]

    def _bound(self, unknown, dofs):
        if dofs is None:
            return None
        dofs = unknown.unit * dofs
        return self._function(unknown.space, dofs) if np.ptp(dofs) else float(dofs[0])

    def solve(self, equation):
        pairs = [(self._bound(y, y.lower), self._bound(y, y.upper)) for y in self.problem.unknowns]
        is_bounded = any(end is not None for pair in pairs for end in pair)
        equation.solve(
            rtol=self.problem.rtol, bounds=self._per_field(pairs) if is_bounded else None
        )
        return self.state()

    def step_options(self, has_rates=True):
        problem, schedule = self.problem, self.schedule
        options = {"rtol": problem.rtol, "implicit": problem.is_implicit}
        if schedule.has_t:
            options["t"] = self.t
        boundary = schedule.boundary
        if schedule.by_update or boundary.drift or boundary.swing or boundary.jump or boundary.bend:
            options["update"] = self.update
        if breaks := sorted({one.moment for one in schedule.switches if one.is_declared}):
            options["breaks"] = breaks
        if has_rates and problem.unknowns[0].rate is not None:
            first, *others = problem.unknowns
            rate = self._function("P1", first.unit / schedule.span * first.rate)
            options["rates"] = self._per_field([rate] + [None] * len(others))
        return options


@contextmanager
def shared_file():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(COMM.bcast(folder)) / "state.fraclap"
        COMM.barrier()


def solve_by_library(problem, states, equations):
    """Append the state at each output to `states`, and each `Equation` to `equations`."""
    schedule = problem.schedule

    def march(posed, times, options):
        states.extend(posed.state() for _ in equations[-1].steps(times, **options))

    with ExitStack() as stack:
        if not problem.has_shortcuts:
            stack.enter_context(without_shortcuts())
        posed = stack.enter_context(Posed(problem))
        equations.append(posed.equation())
        if problem.is_steady:
            states.append(posed.solve(equations[-1]))
            return
        options = posed.step_options()
        if schedule.calls == "one":
            march(posed, schedule.times, options)
            return
        march(posed, schedule.times[: schedule.cut], options)
        if schedule.calls == "several":
            for time in schedule.times[schedule.cut :]:
                march(posed, [time], options)
            return
        with shared_file() as path:
            equations[-1].save(path)
            posed = stack.enter_context(Posed(problem))
            equations.append(posed.equation())
            posed.t.value = equations[-1].load(path)
        march(posed, schedule.times[schedule.cut :], posed.step_options(has_rates=False))
