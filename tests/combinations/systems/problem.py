"""The draws that all kinds of system share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .grids import grid_of, spectrum_of
from .schedule import Schedule


class Profile(NamedTuple):
    """A given function, by its dofs."""

    space: str
    dofs: np.ndarray


@dataclass
class Unknown:
    """A field of a system. The library's is `unit * (offset + y)`, where y is the reference's."""

    space: str
    start: np.ndarray
    s: float | None  # the order of the power that acts on it
    boundary: str
    unit: float
    row_unit: float
    offset: float = 0.0
    rate: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None


class Problem:
    """A system as it is drawn. Its kind adds the unknowns, the numbers and `rows`."""

    def __init__(self, draws, is_steady):
        self.draws, self.is_steady = draws, is_steady
        self.rtol = draws.size("rtol", *((1e-9, 1e-5) if is_steady else (1e-6, 1e-3)))
        self.has_shortcuts = draws.chance("shortcuts")
        self.is_implicit = not is_steady and draws.chance("implicit", 0.35)
        self.is_at_rest = draws.chance("at rest", 0.2)
        self.unknowns, self.numbers, self.rows = [], {}, None
        self.order, self.stiffness, self.schedule = 1.0, 1.0, Schedule(draws)

    def lay_out(self, layouts, boundaries=("none", "left", "all"), highest_order=1):
        """Draw the mesh, the quadrature, the boundary and the order of Dt.

        A layout has words among "line", "square", "lumped" and "DG0". Each is compiled anew.
        The order is at most `highest_order`, and if that is 0 it is always 1.
        """
        draws = self.draws
        words = draws.pick("layout", layouts).split()
        cells = draws.pick("cells", [3] if "square" in words else [4, 5, 7, 10])
        mesh = "triangle" if "square" in words else "interval", cells
        self.grid = grid_of(*mesh, "lumped" in words)
        is_lumped = "lumped" in words and draws.chance("lumped operator", 0.7)
        self.operator_grid, self.exact_grid = grid_of(*mesh, is_lumped), grid_of(*mesh, False)
        self.second_space = "DG0" if "DG0" in words else "P1"
        self.boundary = draws.pick("boundary", boundaries)
        if not self.is_steady and highest_order:
            caputo = [draws.rng.uniform(0.05, 0.99)] * 2
            waves = [draws.rng.uniform(1.01, 1.99), 2.0] * (highest_order > 1)
            self.order = draws.pick("order", [1.0] * 8 + caputo + waves)

    @property
    def is_caputo(self):
        return self.order % 1 != 0

    def spectrum(self, boundary):
        return spectrum_of(self.operator_grid, boundary)

    def profile(self, space="P1", size=1.0):
        """Return a smooth function, with a little noise."""
        rng, x = self.draws.rng, self.grid.sites[space]
        waves = np.cos(x @ rng.uniform(1, 5, x.shape[1]) + rng.uniform(0, 2 * np.pi))
        mean = rng.choice([-1, 1]) * rng.uniform(0.3, 1)
        return Profile(space, size * (mean + 0.7 * waves + 0.05 * rng.normal(size=len(x))))

    def add_unknown(self, name, space="P1", s=None, boundary="none", is_guess=False):
        draws = self.draws
        size = draws.pick(f"guess of {name}", [0, 1, 4]) if is_guess else 1 - self.is_at_rest
        units = draws.unit(name), draws.unit(f"{name}'s equation")
        self.unknowns.append(Unknown(space, self.profile(space, size).dofs, s, boundary, *units))
        return self.unknowns[-1]

    def size(self, name, low, high, probability=1.0):
        """Draw a number of the equation, which is zero but with this probability."""
        value = self.draws.size(name, low, high) * (self.draws.rng.random() < probability)
        return self.set(name, value)

    def set(self, name, value):
        self.numbers[name] = self.draws.record[name] = float(value)
        return value

    def nonlinear(self, name, low, high, probability=0.8):
        """Draw the factor of a nonlinear term. The reference for Caputo's derivative has none."""
        return self.size(name, low, high, probability * (not self.is_caputo))

    def fast_rate(self, name, fastest=1e6):
        """Draw a rate of relaxation, whose round-off stays well under rtol."""
        self.stiffness = self.size(name, 1, min(fastest, 1e11 * self.rtol))

    def draw_offset(self, unknown):
        """Add a large constant to a field, whose round-off stays well under rtol."""
        unknown.offset = self.draws.size("offset", 3, min(1e5, 1e10 * self.rtol))

    def draw_data(self, has_values=True):
        """Draw the load, the Dirichlet values if they may differ from zero, and the times."""
        draws, schedule = self.draws, self.schedule
        is_loaded = self.is_steady or not self.is_at_rest
        self.numbers["base"] = self.profile(size=is_loaded * draws.size("load", 0.3, 3))
        self.numbers["shape"] = self.profile()
        self.boundary_shape = 1 - 0.5 * self.grid.points.sum(axis=1) ** 2 / 3
        has_values = has_values and self.boundary != "none"
        if has_values and is_loaded and draws.chance("lifted", 0.7):
            schedule.boundary.level = draws.between("boundary level", -1, 1)
        if self.is_steady:
            return
        schedule.draw_times(self.rtol, self.stiffness, self.is_at_rest)
        schedule.draw_signal("load", not self.is_caputo, self.is_at_rest)
        if has_values and self.order <= 1:
            schedule.draw_signal("boundary", not self.is_caputo, False)
        if self.order > 1 and not self.is_at_rest and draws.chance("rates"):
            self.unknowns[0].rate = self.profile().dofs * ~self.grid.held(self.boundary)

    def traits(self):
        """Return words for the features that cut across the kinds."""
        schedule, switches = self.schedule, self.schedule.switches
        traits = {
            "square": self.grid.cell == "triangle",
            "lumped": self.grid.is_lumped,
            "DG0": any(unknown.space == "DG0" for unknown in self.unknowns),
            "Caputo": self.is_caputo,
            "order>1": self.order > 1,
            "rest": self.is_at_rest and not self.is_steady,
            "late": schedule.start > 0,
            "implicit": self.is_implicit,
            "load-jump": schedule.load.jump,
            "boundary-jump": schedule.boundary.jump,
            "bend": any(switch.bend for switch in switches),
            "breaks": any(switch.is_declared for switch in switches),
            "several": schedule.calls == "several",
            "saved": schedule.calls == "saved",
            "no-shortcuts": not self.has_shortcuts,
        }
        return [name for name, is_there in traits.items() if is_there]
