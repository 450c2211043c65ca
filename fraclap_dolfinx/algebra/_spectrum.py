"""The extremal eigenvalues of the pencil, and a safe enclosure of its spectrum."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._errors import ConvergenceError
from ..scalar._interval import Interval
from ._eigen import Inverse, eigenpair
from ._options import Options, Settings
from ._pencil import UNCERTAINTY, not_positive
from ._solver import Solver


@dataclass(frozen=True)
class Spectrum:
    """The spectrum of M⁻¹S on the free dofs, without the kernel.

    Attributes:
        lambda_min: SLEPc's smallest eigenvalue, to a relative 1e-6.
        lambda_max: SLEPc's largest eigenvalue, to a relative 1e-3.
        lower: A lower bound on the spectrum.
        upper: An upper bound on the spectrum.
    """

    lambda_min: float
    lambda_max: float
    lower: float
    upper: float

    @property
    def C_N(self) -> float:
        """The discrete Poincaré constant, 1/√λ_min."""
        return float(self.lambda_min**-0.5)

    @property
    def K_N(self) -> float:
        """The constant of the inverse inequality, 1/√λ_max."""
        return float(self.lambda_max**-0.5)


class Sharpness(NamedTuple):
    """The eigensolver's tolerance, and the slack for a lower mode that may hide behind it."""

    tolerance: float
    slack: float


QUICK = Sharpness(2e-2, 0.3)  # for functions that vary no faster than 1/λ²
FINE = Sharpness(1e-4, 0.02)
SHARP = Sharpness(5e-7, 1e-4)

_SINGULAR = (
    "a is singular, or too ill-conditioned for double precision. If it has a kernel other than "
    "constants, such as rigid motions, pass it as nullspace="
)


class SpectrumFinder:
    """Finds the lowest eigenvalue no more sharply than it is needed. Every method is collective."""

    def __init__(self, solver: Solver, options: Options) -> None:
        self._solver, self._options, self._pencil = solver, options, solver.pencil
        self._tolerance, self._lower, self._value = np.inf, 0.0, 0.0
        # This turns a tolerance in the M⁻¹ norm into about the same in the Euclidean norm.
        self._root_mass = self._pencil.team.max(self._pencil.M.diagonal) ** 0.5
        self._mode: Array | None = None
        self._spectrum: Spectrum | None = None

    def interval(self, sharpness: Sharpness = QUICK) -> Interval:
        """Return an enclosure in the user's units."""
        if sharpness.tolerance < self._tolerance:
            self._find(sharpness)
        unit = self._pencil.unit
        return Interval(self._lower * unit, self._pencil.upper * unit)

    def challenge(self, quotient: float, vector: Array) -> None:
        """Search again from a vector whose Rayleigh quotient proves the enclosure false."""
        if quotient < self._lower:
            self._mode, self._spectrum = vector.copy(), None
            self._find(SHARP)

    def spectrum(self) -> Spectrum:
        """Return the sharp values."""
        if self._spectrum is None:
            interval, pencil = self.interval(SHARP), self._pencil
            largest, _ = self._eigenpair(
                "the largest eigenvalue",
                {"eps_largest_real": None, "eps_tol": 5e-4, "eps_max_it": 1000},
                self._random(),
                lambda r: self._solver.solve(0.0, 1.0, r, 1e-8),
            )
            self._spectrum = Spectrum(
                self._value * pencil.unit, largest * pencil.unit, interval.lower, interval.upper
            )
        return self._spectrum

    def _random(self) -> Array:
        """Return a start with an equal share, on average, of every mode."""
        return self._solver.kernel.remove(self._pencil.random(seed=3) * self._pencil.dual_weights)

    def _eigenpair(
        self, what: str, settings: Settings, start: Array, inverse: Inverse
    ) -> tuple[float, Array]:
        pencil, kernel = self._pencil, self._solver.kernel
        if pencil.space.num_free - kernel.dim == 1:
            return self._quotient(start)[0], start
        matrices = pencil.S.matrix, pencil.M.matrix
        return eigenpair(
            what, pencil, matrices, self._options, settings, start, inverse, kernel.rows
        )

    def _quotient(self, x: Array) -> tuple[float, Array, float]:
        """Normalise x in place. Return its Rayleigh quotient, its residual, and the round-off."""
        pencil = self._pencil
        Sx, Mx = pencil.stiffness(x), pencil.mass(x)
        energy, mass, size = pencil.team.sum([x @ Sx, x @ Mx, (x * x) @ pencil.S.row_sizes])
        if not 0 < mass < np.inf:
            raise ConvergenceError("the eigensolver's vector is zero or not finite")
        value = float(energy / mass)
        x /= np.sqrt(mass)
        return value, (Sx - value * Mx) / np.sqrt(mass), float(UNCERTAINTY * size / mass)

    def _positive_quotient(self, x: Array) -> tuple[float, Array, float]:
        value, residual, noise = self._quotient(x)
        if value <= 2 * noise:
            raise not_positive("a") if value < -100 * noise else ValueError(_SINGULAR)
        return value, residual, noise

    def _find(self, sharpness: Sharpness) -> None:
        found = self._by_multigrid(sharpness)
        if found is None:
            sharpness, found = SHARP, self._by_factorisation()
        self._mode, self._value, lower = found
        self._lower, self._tolerance = lower * (1 - sharpness.slack), sharpness.tolerance

    def _distance(self, x: Array, tolerance: float) -> tuple[float, float, float]:
        """Return the Ritz value, its relative distance from an eigenvalue, and its round-off."""
        pencil = self._pencil
        value, residual, noise = self._positive_quotient(x)
        distance = pencil.dual_norm(residual) / value
        if distance > 5 * tolerance:
            # The S⁻¹ norm bounds the distance too, and hardly sees high-frequency round-off.
            correction = self._solver.solve(1.0, 0.0, residual, 1e-2)
            energy = abs(float(pencil.team.sum(residual @ correction)))
            distance = min(distance, 2 * float(np.sqrt(energy / value)))
        return value, distance, noise

    def _is_definite(self, shift: float) -> bool:
        """Return whether S + shift·M has only positive pivots."""
        direct, team = self._solver.main(), self._pencil.team
        direct.prepare(1.0, shift)
        pc = direct.ksp.getPC()
        reason = int(team.max(pc.getFailedReason()))
        if reason not in (0, pc.FailedReason.FACTOR_NUMERIC_ZEROPIVOT):
            raise ConvergenceError(f"the factorisation failed, with PCFailedReason {reason}")
        return not reason and not team.any(pc.getFactorMatrix().getInertia()[:2])

    def _by_factorisation(self) -> tuple[Array, float, float]:
        """Use shift-and-invert, after the factor's inertia has ruled out negative eigenvalues."""
        solver = self._solver
        if not self._is_definite(solver.least_shift):
            is_semidefinite = self._is_definite(1e-12 * self._pencil.upper)
            raise ValueError(_SINGULAR) if is_semidefinite else not_positive("a")
        _, x = self._eigenpair(
            "the smallest eigenvalue",
            {"st_type": "sinvert", "eps_target": 0.0, "eps_tol": 1e-9, "eps_max_it": 500},
            self._random(),
            lambda r: solver.solve(1.0, 0.0, r, 0.0),
        )
        value, distance, noise = self._distance(x, 1e-9)
        if distance > 0.5:
            raise ValueError(_SINGULAR)
        return x, value, (value - noise) * (1 - distance)

    def _by_multigrid(self, sharpness: Sharpness) -> tuple[Array, float, float] | None:
        """Use LOBPCG. Return None if the solver has fallen back to a factorisation."""
        solver, limit = self._solver, 40
        while not solver.is_direct:
            try:
                return self._lobpcg(sharpness, limit)
            except ConvergenceError as failure:
                if self._options.get("eps_max_it") is not None:
                    raise
                if limit == 40:
                    # The low eigenvalues are clustered, or multigrid stalls. Then this falls back.
                    solver.solve(1.0, 0.0, self._pencil.mass(self._random()), 1e-8)
                    limit = 3000
                elif not solver.fall_back(failure):
                    raise
        return None

    def _lobpcg(self, sharpness: Sharpness, limit: int) -> tuple[Array, float, float]:
        pencil, tolerance = self._pencil, sharpness.tolerance
        x = self._smoothed() if self._mode is None else self._mode
        for _ in range(5):
            value = self._positive_quotient(x)[0]
            # SLEPc measures a residual in the Euclidean norm, which round-off limits.
            floor = (
                10 * UNCERTAINTY * np.sqrt(pencil.team.sum(x**2 @ pencil.S.row_sizes**2)) / value
            )
            settings = {"eps_type": "lobpcg", "eps_max_it": limit}
            settings["eps_tol"] = max(tolerance * self._root_mass, floor)
            _, x = self._eigenpair(
                "the smallest eigenvalue", settings, x, self._solver.precondition
            )
            value, distance, noise = self._distance(x, sharpness.tolerance)
            if distance <= min(max(5 * sharpness.tolerance, 100 * noise / value), 0.5):
                return x, value, (value - noise) * (1 - distance)
            tolerance *= min(0.1, sharpness.tolerance / distance)
        raise ConvergenceError("the eigensolver's residual for the smallest eigenvalue stays large")

    def _smoothed(self) -> Array:
        """Return a random start after some steps of preconditioned inverse iteration.

        They favour the lowest mode as LOBPCG's steps do, at half the cost.
        """
        x = self._random()
        for _ in range(10):
            value, residual, _ = self._positive_quotient(x)
            if (
                self._pencil.team.sum(residual @ residual)
                < (QUICK.tolerance * self._root_mass * value) ** 2
            ):
                break
            x = self._solver.kernel.remove(x - self._solver.precondition(residual))
        return x
