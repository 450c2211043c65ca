"""The kinds of system. Each draws its numbers into a `Problem`, and returns its residual.

A residual takes the terms m, of UFL or of NumPy, and the numbers p. It has no branch on a number,
so the layouts here list all that is compiled. Every system is monotone or nearly so: it has one
solution, index 1, and no mode that grows by more than a factor e.
"""

import numpy as np

from .problem import Problem, Profile

_LINES = ["line", "line", "lumped line"]
_GATES = [*_LINES, "lumped line", "line DG0", "lumped square"]


def _bulk(m, p, u):
    """Return the terms of the first field's equation that most kinds share, but for Dt."""
    terms = p.diffusion * m.power(0) + p.reaction * u + p.cubic * u**3 - m.load
    return m.test(0, terms) + m.transport(p.speed, 0)


def _draw_bulk(problem, may_grow=False, is_guess=False):
    draws, is_wave = problem.draws, problem.order > 1
    s = draws.between("s", 0.1, 0.8 if is_wave else 1.2)
    s = 1.0 if not is_wave and draws.chance("whole power", 0.1) else s
    problem.size("diffusion", 0.1, 3)
    problem.size("reaction", 0.3, 3)
    if may_grow and problem.order == 1 and not problem.is_steady and draws.chance("grows", 0.3):
        problem.set("reaction", -draws.between("growth", 0, 1))
    problem.nonlinear("cubic", 0.1, 3)
    problem.size("speed", 0.1, 30 if problem.is_steady else 1.5, 0.4 * (not is_wave))
    is_guess = is_guess or problem.is_steady
    return problem.add_unknown("u", s=s, boundary=problem.boundary, is_guess=is_guess)


def _saturating(m, p, u):
    return u / m.sqrt(1 + p.saturation * u**2)


def _scalar_rows(m, p, u):
    return [m.test(0, p.capacity * m.Dt(0)) + _bulk(m, p, u)]


def scalar(problem):
    """One semilinear equation, at times with a zero `Constant` before Dt."""
    problem.lay_out([*_LINES, "square", "lumped square"], highest_order=2)
    has_capacity = problem.set("capacity", problem.order != 1 or problem.draws.rng.random() < 0.9)
    _draw_bulk(problem, may_grow=has_capacity, is_guess=not has_capacity)
    problem.draw_data()
    return _scalar_rows


def capacity(problem):
    """One equation whose capacity is zero on a part of the domain."""
    problem.lay_out([*_LINES, "square"])
    _draw_bulk(problem)
    x, edge = problem.grid.sites["DG0"][:, 0], problem.draws.between("edge", 0.3, 0.7)
    is_empty = (x > edge) ^ problem.draws.chance("empty on the left")
    problem.numbers["capacity"] = Profile("DG0", (0.5 + x) * ~is_empty)
    problem.draw_data()
    return _scalar_rows


def _constraint_rows(m, p, u, b):
    law = p.linear * b + p.exponential * (m.exp(b) - 1) + p.steep * b**3
    return [
        m.test(0, m.Dt(0) + p.feedback * b) + _bulk(m, p, u),
        m.test(1, law - u - p.feed * m.load),
    ]


def _draw_constraint(problem):
    u = _draw_bulk(problem, may_grow=True)
    problem.add_unknown("b", problem.second_space, is_guess=True)
    problem.size("linear", 0.2, 1)
    # At rest, exp(b) − 1 would be all round-off.
    problem.size("exponential", 0.3, 3, 0.6 * (not problem.is_at_rest))
    problem.size("steep", 0.3, 10, 0.5)
    is_linear = not (problem.numbers["exponential"] or problem.numbers["steep"])
    problem.size("feedback", 0.1, 2, 0.7 * (is_linear or not problem.is_caputo))
    problem.size("feed", 0.1, 1, 0.5)
    problem.draw_data()
    return u


def constraint(problem):
    """A field without Dt, which a nonlinear law ties to the first, from a poor guess."""
    problem.lay_out([*_LINES, "line DG0", "square"], highest_order=2)
    _draw_constraint(problem)
    return _constraint_rows


def difference(problem):
    """The same, where the law reads the small difference between a field and a large constant."""
    problem.lay_out([*_LINES, "square"])
    problem.draw_offset(_draw_constraint(problem))
    return _constraint_rows


def potential(problem):
    """Cahn and Hilliard's system, whose chemical potential is a power of a nearly uniform field."""
    draws = problem.draws
    problem.lay_out([*_LINES, "square"], boundaries=["none"])
    u = problem.add_unknown("u", s=draws.between("s", 0.3, 1))
    problem.add_unknown("mu", s=draws.between("outer s", 0.1, 1), is_guess=True)
    if draws.chance("large", 0.7):
        problem.draw_offset(u)
    problem.size("mobility", 0.1, 1)
    problem.size("reaction", 0.3, 1)
    problem.set("well", problem.size("tension", 0.2, 2) * draws.between("depth", -0.7, 1))
    problem.nonlinear("cubic", 0.1, 1, 0.5)
    problem.draw_data()
    return lambda m, p, u, mu: [
        m.test(0, m.Dt(0) + p.mobility * m.power(1) + p.reaction * u - m.load),
        m.test(1, mu - p.tension * m.power(0) - p.well * u - p.cubic * u**3),
    ]


def porous(problem):
    """A power of a nonlinear expression."""
    problem.lay_out(["line"], boundaries=["none"], highest_order=0)
    problem.add_unknown("u")
    s = problem.draws.between("s", 0.1, 1)
    problem.size("diffusion", 0.1, 3)
    problem.size("reaction", 0.3, 3)
    problem.size("cubic", 0.1, 3)
    problem.draw_data()

    def rows(m, p, u):
        flow = p.diffusion * m.power_of(u + p.cubic * u**3, s)
        return [m.test(0, m.Dt(0) + flow + p.reaction * u - m.load)]

    return rows


def _gate_rows(m, p, u, w):
    return [
        m.test(0, m.Dt(0) + p.feedback * w) + _bulk(m, p, u),
        m.test(1, p.capacity * m.Dt(1) + p.rate * (w - _saturating(m, p, u))),
    ]


def _draw_gate(problem, has_capacity, fastest):
    _draw_bulk(problem, may_grow=True)
    problem.set("capacity", has_capacity)
    problem.add_unknown("w", problem.second_space, is_guess=not has_capacity)
    problem.fast_rate("rate", fastest)
    problem.size("feedback", 0.1, 3)
    problem.nonlinear("saturation", 0.3, 10)
    problem.draw_data()
    return _gate_rows


def gate(problem):
    """A gate that follows the first field quickly, or at once if its capacity is zero."""
    problem.lay_out(_GATES)
    return _draw_gate(problem, problem.draws.rng.random() < 0.7, 1e6)


def semilinear(problem):
    """A slow gate, of order 1 in time, so that explicit steps serve to the end."""
    problem.lay_out(_GATES, highest_order=0)
    problem.is_implicit = problem.draws.record["implicit"] = False
    return _draw_gate(problem, True, 10)


def exchange(problem):
    """Two diffusing fields with a fast exchange between them."""
    problem.lay_out(_LINES)
    _draw_bulk(problem)
    has_capacity = problem.size("capacity", 0.3, 3, 0.8)
    s = problem.draws.between("s of w", 0.1, 1)
    problem.add_unknown("w", s=s, is_guess=not has_capacity)
    problem.fast_rate("rate")
    problem.size("spread", 0.03, 1)
    problem.nonlinear("steep", 0.1, 1, 0.5)
    problem.draw_data()

    def rows(m, p, u, w):
        flux = p.rate * (u - w - p.steep * w**3)
        return [
            m.test(0, m.Dt(0) + flux) + _bulk(m, p, u),
            m.test(1, p.capacity * m.Dt(1) + p.spread * m.power(1) - flux),
        ]

    return rows


def isotherm(problem):
    """Dt(u) + Dt(q) in one equation, and an algebraic isotherm in the other.

    The start keeps u + q, and shares it out anew.
    """
    problem.lay_out([*_LINES, "line DG0"])
    _draw_bulk(problem)
    problem.add_unknown("q", problem.second_space)
    problem.size("affinity", 0.3, 5)
    problem.nonlinear("saturation", 0.1, 3)
    problem.draw_data()
    return lambda m, p, u, q: [
        m.test(0, m.Dt(0) + m.Dt(1)) + _bulk(m, p, u),
        m.test(1, q - p.affinity * _saturating(m, p, u)),
    ]


def circuit(problem):
    """Two voltages with a capacitor between them, and a diode. The start keeps the charge."""
    problem.lay_out(_LINES)
    _draw_bulk(problem)
    problem.add_unknown("w")
    problem.size("capacitor", 0.1, 3)
    problem.size("conductance", 0.3, 3)
    problem.nonlinear("diode", 0.03, 1, 0.8 * (not problem.is_at_rest))
    problem.draw_data()

    def rows(m, p, u, w):
        current = p.capacitor * (m.Dt(0) - m.Dt(1))
        return [
            m.test(0, current) + _bulk(m, p, u),
            m.test(1, p.conductance * w + p.diode * (m.exp(2 * w) - 1) - current),
        ]

    return rows


def settled(problem):
    """The steady state of a system in time."""
    kinds = {kind.__name__: kind for kind in IN_TIME}
    return kinds[problem.draws.pick("system", kinds)](problem)


def helmholtz(problem):
    """A linear equation that is shifted to between two of its eigenvalues."""
    rows = scalar(problem)
    symbol = problem.spectrum(problem.boundary).eigenvalues ** problem.unknowns[0].s
    gaps = np.flatnonzero(symbol[1:] > 1.02 * symbol[:-1])
    gap = problem.draws.pick("gap", gaps.tolist())
    shift = np.interp(problem.draws.between("place", 0.3, 0.7), [0, 1], symbol[gap : gap + 2])
    problem.set("reaction", -problem.numbers["diffusion"] * shift)
    problem.set("cubic", 0)
    return rows


def _draw_bounds(problem, unknown, size):
    sides = problem.draws.pick("bounds", ["lower", "upper", "both"])
    middle = problem.profile(size=0.5 * size).dofs
    if problem.draws.chance("flat bounds"):
        middle = np.full_like(middle, middle.mean())
    width = size * problem.draws.size("width", 0.05, 1)
    unknown.lower = None if sides == "upper" else middle - width
    unknown.upper = None if sides == "lower" else middle + width


def obstacle(problem):
    """One monotone equation within bounds."""
    rows = scalar(problem)
    _draw_bounds(problem, problem.unknowns[0], 0.5)
    return rows


def control(problem):
    """The gradient of ‖A⁻ˢz − load‖² + α‖z‖², with a small α and bounds on z."""
    problem.lay_out(["line", "line", "square"], boundaries=["left", "all"])
    s = problem.draws.between("s", 0.2, 0.8)
    _draw_bounds(problem, problem.add_unknown("z", is_guess=True), 4)
    problem.size("alpha", 1e-7, 1e-2)
    problem.draw_data(has_values=False)
    # Where the state is held, α alone determines z. That would be ill-conditioned.
    problem.numbers["penalty"] = Profile("P1", 1.0 * problem.grid.held(problem.boundary))

    def rows(m, p, z):
        adjoint = m.power_of(m.power_of(z, -s) - p.base, -s)
        return [m.test(0, (p.alpha + p.penalty) * z + adjoint)]

    return rows


def optimality(problem):
    """A control problem as a saddle point in its state, control and adjoint, at times bounded."""
    problem.lay_out(["line", "line", "square"], boundaries=["left", "all"])
    s = problem.draws.between("s", 0.2, 1)
    problem.add_unknown("y", s=s, boundary=problem.boundary, is_guess=True)
    z = problem.add_unknown("z", is_guess=True)
    problem.add_unknown("adjoint", s=s, boundary=problem.boundary, is_guess=True)
    if problem.draws.chance("bounded"):
        _draw_bounds(problem, z, 4)
    problem.size("alpha", 1e-5, 1e-1)
    problem.draw_data(has_values=False)
    return lambda m, p, y, z, adjoint: [
        m.test(0, y - m.load + m.power(2)),
        m.test(1, p.alpha * z - adjoint),
        m.test(2, m.power(0) - z),
    ]


def saddle(problem):
    """Stokes's system on a line: a pressure in DG0 prescribes the divergence."""
    problem.lay_out(["line"], boundaries=["none", "left"])
    _draw_bulk(problem)
    problem.add_unknown("pressure", "DG0", is_guess=True)
    problem.numbers["source"] = problem.profile("DG0")
    problem.draw_data()
    return lambda m, p, u, pressure: [
        _bulk(m, p, u) - m.test_slope(0, pressure),
        m.test(1, p.source - m.slope(0)),
    ]


IN_TIME = [scalar, capacity, constraint, difference, potential]
IN_TIME += [porous, gate, semilinear, exchange, isotherm, circuit]
STEADY = [settled, helmholtz, obstacle, control, optimality, saddle]
KINDS = IN_TIME + STEADY


def kind_of(seed):
    return KINDS[seed % len(KINDS)]


def drawn_problem(draws):
    kind = kind_of(draws.record["seed"])
    draws.record["kind"] = kind.__name__
    problem = Problem(draws, kind in STEADY)
    problem.rows = kind(problem)
    return problem
