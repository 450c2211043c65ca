"""The solution of a drawn system, by dense algebra and SciPy's integrators."""

import numpy as np
from scipy import integrate, linalg

from .caputo import caputo_states

_CONVERGED = 1e-12  # a relative correction that ends Newton's method
_MAX_ITERATIONS = 200


def _box_solution(matrix, load, lower, upper):
    """Solve matrix x = load within bounds, by Murty's (1974) least-index pivoting."""
    sides = np.zeros(len(load))
    for _ in range(100 * _MAX_ITERATIONS):
        free, x = sides == 0, np.select([sides < 0, sides > 0], [lower, upper], 0.0)
        x[free] = np.linalg.solve(matrix[np.ix_(free, free)], (load - matrix @ x)[free])
        wrong = np.flatnonzero((x < lower) | (x > upper) | (sides * (matrix @ x - load) > 0))
        if not len(wrong):
            return x
        i = wrong[0]
        sides[i] = 0 if sides[i] else 1 if x[i] > upper[i] else -1
    raise ArithmeticError("the reference found no active set")


def steady_state(residual):
    """Return the steady state, by Newton's method with a linear obstacle problem in each step."""
    load, boundary = residual.problem.schedule.signals(0.0, 0)
    y, free = residual.dirichlet_values(boundary), ~residual.held
    lower, upper = residual.joined("lower", -np.inf)[free], residual.joined("upper", np.inf)[free]
    for _ in range(_MAX_ITERATIONS):
        matrix, limits = residual.jacobian(y)[np.ix_(free, free)], (lower, upper) - y[free]
        step = _box_solution(matrix, -residual(y, load)[free], *limits)
        size = abs(step).max() / (1 + abs(y).max())
        y[free] += step / max(1, 2 * size)
        if size < 0.01 * residual.problem.rtol:
            return y
    raise ArithmeticError("the reference found no steady state")


class Reduced:
    """A system of index 1 as the ODE Dt(x) = f(τ, x).

    x holds the independent combinations of E y on the free rows. So it is continuous where a
    Dirichlet value jumps, and where a start is made consistent. The rest of y lies in E's null
    space, and solves the combinations of the equations that have no Dt.
    """

    def __init__(self, residual):
        self.residual, self.schedule = residual, residual.problem.schedule
        E, free = residual.mass(), np.eye(residual.size)[:, ~residual.held]
        left, singular, right = linalg.svd(free.T @ E @ free)
        rank = np.count_nonzero(singular > 1e-10 * singular[0])
        left, right = free @ left, free @ right.T
        self._moving, self._still = (left[:, :rank] / singular[:rank]).T, left[:, rank:].T
        self._range, self._null = right[:, :rank], right[:, rank:]
        assert abs(self._still @ E).max(initial=0) < 1e-10, "a constraint reads a Dirichlet rate"
        self._to_x = self._moving @ E
        shape = residual.dirichlet_values(1.0)
        self._lifting = shape - self._range @ self._to_x @ shape
        self._z, self._inverse = np.zeros(self._null.shape[1]), None
        self.first_stretch = self.schedule.stretch(self.schedule.start)
        boundary = self.schedule.signals(0.0, self.first_stretch)[1]
        self.start = self._to_x @ np.where(
            residual.held, boundary * shape, residual.joined("start")
        )
        self.rate = self._to_x @ residual.joined("rate")

    def _complete(self, tau, x, stretch):
        """Return y and G(y). Newton's method keeps its inverse as long as that converges fast."""
        load, boundary = self.schedule.signals(tau, stretch)
        known = self._range @ x + boundary * self._lifting
        if not len(self._z):
            return known, self.residual(known, load)
        last = np.inf
        for _ in range(_MAX_ITERATIONS):
            y = known + self._null @ self._z
            G = self.residual(y, load)
            if self._inverse is None:
                jacobian = self.residual.jacobian(y) @ self._null
                self._inverse = np.linalg.solve(self._still @ jacobian, self._still)
                self._effect = jacobian
            step = self._inverse @ G
            size, scale = np.sqrt(step @ step), np.sqrt(y @ y)
            if size <= _CONVERGED * scale + 1e-30 or last / 2 < size < 100 * _CONVERGED * scale:
                return y - self._null @ step, G - self._effect @ step
            if size > 0.01 * last:
                self._inverse, last = None, np.inf
                continue
            self._z, last = self._z - step / max(1, 2 * size / (1 + scale)), size
        raise ArithmeticError("the reference could not solve the constraints")

    def state(self, tau, x, stretch):
        return self._complete(tau, x, stretch)[0]

    def slope(self, tau, x, stretch):
        return -self._moving @ self._complete(tau, x, stretch)[1]

    def jacobian(self, tau, x, stretch):
        J, null, still = (
            self.residual.jacobian(self.state(tau, x, stretch)),
            self._null,
            self._still,
        )
        follows = np.linalg.solve(still @ J @ null, still @ J @ self._range)
        return -self._moving @ J @ (self._range - null @ follows)

    def stretches(self):
        """Return the number of each stretch of the run, and the time at which it begins."""
        later = [switch.tau for switch in self.schedule.switches[self.first_stretch :]]
        return list(enumerate([0.0, *later], self.first_stretch))


def _integrated_states(ode, order, samples, method, tolerance):
    """Return x at the samples, for an order of 1 or 2. Each stretch has a clock of its own."""
    n, found, stretches = len(ode.start), {}, ode.stretches()
    x = np.r_[ode.start, ode.rate] if order == 2 else ode.start

    def slope(elapsed, x, begin, stretch):
        f = ode.slope(begin + elapsed, x[:n], stretch)
        return f if order == 1 else np.concatenate([x[n:], f])

    def jacobian(elapsed, x, begin, stretch):
        J = ode.jacobian(begin + elapsed, x[:n], stretch)
        return J if order == 1 else np.block([[0 * J, np.eye(n)], [J, 0 * J]])

    for (stretch, begin), (_, end) in zip(stretches, [*stretches[1:], (0, 0.0)], strict=True):
        wanted = {one: max(one[0] - begin, 0.0) for one in samples if one[1] == stretch}
        length = max(end - begin, 0.0)
        times, states = sorted({length, *wanted.values()} - {0.0}), {0.0: x}
        if times and n:
            options = {"rtol": tolerance, "atol": 1e-3 * tolerance, "args": (begin, stretch)}
            if ode.residual.problem.is_at_rest:
                options["atol"] *= 1e-3
            result = integrate.solve_ivp(
                slope, (0, times[-1]), x, method, times, jac=jacobian, **options
            )
            if not result.success:
                raise ArithmeticError(f"the reference failed: {result.message}")
            states |= dict(zip(times, result.y.T, strict=True))
        found |= {one: states[elapsed if n else 0.0][:n] for one, elapsed in wanted.items()}
        x = states[length if n else 0.0]
    return found


def states_in_time(residual, samples, method=None, margin=1e-3):
    """Return y for each sample, which is a pair of a time τ and a stretch.

    `method` is "closed form" or one of SciPy's, whose tolerance is `margin` times the case's.
    """
    problem, ode = residual.problem, Reduced(residual)
    method = method or ("closed form" if problem.is_caputo else "LSODA")
    if method == "closed form":
        found = caputo_states(ode, problem.order, samples)
    else:
        found = _integrated_states(ode, problem.order, samples, method, margin * problem.rtol)
    return {(tau, k): ode.state(tau, found[tau, k], k) for tau, k in sorted(samples)}
