"""The extremal eigenvalues of S x = λ M x, and an enclosure of the spectrum.

S is the stiffness matrix, and M the mass matrix.

An enclosure is an interval that contains all non-zero eigenvalues, and every error bound takes a
supremum over it. Its upper end is Gershgorin's bound, `Pencil.upper`. Its lower end is the lower
bound from `_lowest.py`, reduced by a relative slack in case the eigensolver has missed a slightly
lower eigenvalue. `EnclosureAccuracy` pairs each tolerance with its slack. See "Eigenvalues" in
docs/method.md.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..._arrays import EPS, Array
from ..._errors import warn_accuracy
from ..._margins import FINE_ENCLOSURE, LOOSE_ENCLOSURE, SHARP_ENCLOSURE, EnclosureAccuracy
from ...scalar._interval import Interval
from ..runtime._options import Options
from ..solvers._policy import is_factorisable
from ..solvers._truth_solver import TruthSolver
from ._lowest import ClusteredEigenvalues, LowestEigenpair, RitzPair

# SLEPc's tolerance for λ_max: half of what `Spectrum` promises. No error bound rests on λ_max.
_LAMBDA_MAX_TOLERANCE = 5e-4
# The most restarts in that search. It is high, since reaching it is an error.
_MAX_LAMBDA_MAX_RESTARTS = 1000
# The relative tolerance of the mass solves in that search, far under the search's own.
_MASS_SOLVE_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Spectrum:
    """The extremal eigenvalues of M⁻¹S on the free dofs, without the null space.

    Attributes:
        lambda_min: The smallest eigenvalue, to a relative 1e-6, unless a warning has said that the
            lowest eigenvalues could not be told apart.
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


class ExtremalEigensolver:
    """A solver for the extremal eigenvalues, which caches the enclosure.

    The enclosure is recomputed when a higher accuracy is requested, or when a Rayleigh quotient
    proves it wrong. Every method is collective.
    """

    def __init__(self, solver: TruthSolver, options: Options) -> None:
        self._solver, self._pencil = solver, solver.pencil
        self._search = LowestEigenpair(solver, options)
        self._options = options
        # The tightest tolerance that the last search tried or met. One that failed is not retried.
        self._tolerance = np.inf
        self._lower = 0.0
        self._is_sharp = False  # whether the last search has achieved `SHARP_ENCLOSURE`
        self._pair: RitzPair | None = None
        self._spectrum: Spectrum | None = None

    def interval(self, enclosure_accuracy: EnclosureAccuracy = LOOSE_ENCLOSURE) -> Interval:
        """Return an enclosure in the user's units."""
        if enclosure_accuracy.tolerance < self._tolerance:
            self._find(enclosure_accuracy, None if self._pair is None else self._pair.vector)
        return Interval(*map(self._pencil.units.eigenvalue, (self._lower, self._pencil.upper)))

    def lowest_roundoff(self) -> float:
        """Estimate the lowest eigenvalue's relative error from the round-off in the entries of S.

        Independent errors δS change the eigenvalue of z by zᵀδS z. That is large where z is
        nearly constant on a region with large entries, as in a highly conductive inclusion.
        """
        self.interval()
        assert self._pair is not None
        pencil, z = self._pencil, self._pair.vector
        energy = self._pair.value * float(pencil.comm.sum(z @ pencil.mass(z)))
        return EPS * float(pencil.comm.euclidean_norms([pencil.S.diagonal * z**2])[0]) / energy

    def check_rayleigh_quotient(self, quotient: float, vector: Array) -> None:
        """Search again from `vector` if its Rayleigh quotient lies below the enclosure.

        Such a quotient proves that the lowest eigenvalue was missed. It is in the pencil's units.
        """
        if quotient < self._lower:
            self._spectrum = None
            self._find(SHARP_ENCLOSURE, vector.copy())

    def _find(self, enclosure_accuracy: EnclosureAccuracy, start: Array | None) -> None:
        """Compute the lowest eigenpair, and store the lower end of the enclosure."""
        requested = enclosure_accuracy.tolerance
        try:
            pair = self._search.by_lobpcg(requested, start)
        except ClusteredEigenvalues:
            pair, enclosure_accuracy = self._resolve_cluster(enclosure_accuracy, start)
        if pair is None:  # the linear solver is a factor, which always gives the sharp enclosure
            pair = self._search.by_factorisation(SHARP_ENCLOSURE.tolerance)
            enclosure_accuracy = SHARP_ENCLOSURE
        self._pair = pair
        self._lower = pair.lower * (1 - enclosure_accuracy.slack)
        self._is_sharp = enclosure_accuracy is SHARP_ENCLOSURE
        self._tolerance = min(requested, enclosure_accuracy.tolerance)

    def _resolve_cluster(
        self, requested: EnclosureAccuracy, start: Array | None
    ) -> tuple[RitzPair | None, EnclosureAccuracy]:
        """Return the lowest pair of a cluster that LOBPCG could not resolve, and its accuracy.

        This uses a factorisation if one is affordable, and otherwise LOBPCG at a looser tolerance.
        """
        solver = TruthSolver(
            self._pencil, self._solver.nullspace, Options("fraclap_eigen_"), factor=True
        )
        with solver:
            if solver.is_direct and is_factorisable(self._pencil):
                search = LowestEigenpair(solver, self._options)
                return search.by_factorisation(SHARP_ENCLOSURE.tolerance), SHARP_ENCLOSURE

        for looser in (FINE_ENCLOSURE, LOOSE_ENCLOSURE):
            if looser.tolerance > requested.tolerance:
                with suppress(ClusteredEigenvalues):
                    return self._search.by_lobpcg(looser.tolerance, start), looser
        raise AssertionError("the loosest tolerance never raises ClusteredEigenvalues")

    def _search_from_second_start(self) -> None:
        """Repeat the search from another random vector, and keep the lower result.

        Of two close eigenvalues, LOBPCG may converge to the upper one.
        """
        with suppress(ClusteredEigenvalues):
            other = self._search.by_lobpcg(
                SHARP_ENCLOSURE.tolerance, self._search.independent_start()
            )
            if other and self._pair and other.value < self._pair.value:
                self._pair = other
                self._lower = min(self._lower, other.lower * (1 - SHARP_ENCLOSURE.slack))

    def spectrum(self) -> Spectrum:
        """Return both extremal eigenvalues and the tightest enclosure, and cache them.

        It warns if the lowest eigenvalues cluster, so that λ_min is not sharp.
        """
        if self._spectrum is None:
            self.interval(SHARP_ENCLOSURE)
            if self._is_sharp and not self._solver.is_direct:
                self._search_from_second_start()
            interval = self.interval(SHARP_ENCLOSURE)
            if not self._is_sharp:
                warn_accuracy(
                    "the lowest eigenvalues lie too close together to be told apart without a "
                    "factor, so lambda_min is known only to lie between lower and the value given"
                )
            settings = {
                "eps_largest_real": None,
                "eps_tol": _LAMBDA_MAX_TOLERANCE,
                "eps_max_it": _MAX_LAMBDA_MAX_RESTARTS,
            }
            largest, _ = self._search.eigenpair(
                "the largest eigenvalue",
                settings,
                self._search.random_start(),
                lambda r: self._solver.solve(0.0, 1.0, r, _MASS_SOLVE_TOLERANCE),
            )
            assert self._pair is not None
            smallest, largest = map(self._pencil.units.eigenvalue, (self._pair.value, largest))
            self._spectrum = Spectrum(smallest, largest, interval.lower, interval.upper)
        return self._spectrum
