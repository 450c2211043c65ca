"""The clock of a run, its outputs and calls, and the course of its data."""

from dataclasses import dataclass

import numpy as np

EPS = np.finfo(float).eps


@dataclass
class Signal:
    """A number that moves smoothly, and from `moment` on has a jump or a bend added.

    `moment` is a reading of the clock. `tau` is the time since the start, in units of the span.
    """

    level: float = 0.0
    drift: float = 0.0
    swing: float = 0.0
    frequency: float = 1.0
    jump: float = 0.0
    bend: float = 0.0
    moment: float = np.inf
    tau: float = 0.0
    is_strict: bool = False  # whether the switch is t > moment, and not t >= moment
    is_declared: bool = False

    def is_on(self, time):
        return time > self.moment if self.is_strict else time >= self.moment

    def value(self, tau, is_on):
        smooth = self.level + self.drift * tau + self.swing * np.sin(self.frequency * tau)
        return smooth + is_on * (self.jump + self.bend * (tau - self.tau))


class Schedule:
    """The times of a run, and the signals of its load and its Dirichlet values.

    The switches cut the run into *stretches*, numbered by how many are on.
    """

    def __init__(self, draws):
        self.draws, self.start, self.span, self.times = draws, 0.0, 1.0, [0.0]
        self.load, self.boundary = Signal(), Signal()
        self.switches, self.cut, self.calls = [], None, "one"
        self.by_update, self.has_t = False, True

    def tau(self, time):
        return (time - self.start) / self.span

    def stretch(self, time):
        return sum(switch.is_on(time) for switch in self.switches)

    def signals(self, tau, stretch):
        """Return the values of the load's signal and of the boundary's."""
        on = self.switches[:stretch]
        return [s.value(tau, any(s is one for one in on)) for s in (self.load, self.boundary)]

    def draw_times(self, rtol, stiffness, is_at_rest):
        """Draw a clock whose last digit is well under both rtol and the fastest relaxation."""
        draws = self.draws
        self.span = draws.unit("time")
        if draws.chance("late", 0.25):
            self.start = self.span * draws.size("clock", 10, 1e-3 * min(rtol, 1 / stiffness) / EPS)
        inner = draws.pick("outputs", [[0.5], [0.3, 0.6], [0.1, 0.4, 0.7]])
        taus = [0.0, *(inner + draws.rng.uniform(0, 0.1, len(inner))), 1.0]
        self.times = [float(self.start + self.span * tau) for tau in taus]
        self._ends = list(self.times)
        if not is_at_rest and draws.chance("early output", 0.15):
            self.times.insert(1, self.start + self.span * draws.size("early", 1e-5, 1e-2))
        if not draws.chance("output at the start", 0.75):
            del self.times[0]
        self.calls = draws.pick("calls", ["one"] * 4 + ["several", "saved"])
        self.cut = draws.pick("cut", range(1, len(self.times)))
        self.by_update = draws.chance("by update")
        needs_t = self.start or self.calls != "one" or not self.by_update
        self.has_t = bool(needs_t) or draws.chance("t")

    def draw_signal(self, name, may_swing, must_move):
        """Draw the course of the "load" or of the "boundary"."""
        draws, signal = self.draws, getattr(self, name)
        switch = draws.pick(f"{name} switch", [None, None, None, "jump", "jump", "bend"])
        if draws.chance(f"{name} moves") or (must_move and not switch):
            if may_swing:
                signal.swing = draws.between(f"{name} swing", 0.2, 1)
                signal.frequency = draws.between(f"{name} frequency", 1, 6)
            else:
                signal.drift = draws.between(f"{name} drift", -1, 1)
        if switch:
            sign = draws.pick(f"{name} sign", [-1, 1])
            setattr(signal, switch, sign * draws.size(f"{name} {switch}", 0.03, 2))
            signal.moment = self._moment(name)
            signal.tau = self.tau(signal.moment)
            signal.is_strict = draws.chance(f"{name} strict")
            signal.is_declared = draws.chance(f"{name} declared", 0.4)
            self.switches.append(signal)
            self.switches.sort(key=lambda one: (one.moment, one.is_strict))

    def _moment(self, name):
        places = ["at", "before", "after", "between", "between"] + ["start"] * (name == "load")
        place = self.draws.pick(f"{name} place", places)
        index = self.draws.pick(f"{name} output", range(1, len(self._ends)))
        earlier, output = self._ends[index - 1 : index + 1]
        return {
            "at": output,
            "before": float(np.nextafter(output, -np.inf)),
            "after": float(np.nextafter(output, np.inf)),
            "between": earlier + (output - earlier) * self.draws.rng.uniform(0.2, 0.8),
            "start": self.start,
        }[place]
