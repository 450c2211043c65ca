"""The covariance matrix at the observation sites for any Matérn parameters, from one set of solves.

With the symbols of `prior._prior`, the covariance of the dofs is f(A) M⁻¹, where A = M⁻¹S and f(λ)
is proportional to (1 + λ/κ²)^-(ν + d/2). For every ν and length, f is approximated by a rational
function with the same poles −tₖ. If B evaluates a field at the sites, their covariance is then

    Σₖ wₖ Gₖ,    with Gₖ = B (S + tₖM)⁻¹ Bᵀ.

The dense matrices Gₖ are computed once, in an offline stage. The weights wₖ depend on the
parameters, and come from a small least-squares fit. So evaluating the likelihood takes no PDE
solve. With a Robin boundary, S depends on the parameters too, and three such expansions are
interpolated.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from ..._arrays import Array
from ...algebra._discrete_operator import DiscreteOperator
from ...algebra.runtime._progress import SILENT, Progress
from ...discrete._discretisation import Discretisation
from ...poles._shared_poles import SharedPoleFit
from ...poles._solver import PoleSolver
from ..conditioning._kriging import blocks
from ..prior._prior import MaternParameters, Prior, nullspace_fields
from ..prior._robin import robin_coefficient

# The rational approximation's error in the covariance, relative to the variance. A smaller one
# takes more poles, and each pole takes a matrix Gₖ.
_APPROXIMATION_TOLERANCE = 1e-6
# f is raised by this multiple of its error scale, so that its approximation stays positive.
_POSITIVITY_MARGIN = 4 * _APPROXIMATION_TOLERANCE
# Arrays of the size of the observations' covariance that a fit holds, in addition to the Gₖ.
_WORKING_COPIES = 12
# The poles are chosen for this many values each of ν and the length, across their ranges. A few are
# enough, because f varies smoothly with both.
_TRAINING_VALUES = 4
# The three expansions for a Robin boundary are this far apart in the logarithm of its coefficient.
# Interpolating them leaves an error of about 1e-3 of the variance. It also serves as the margin in
# log ν of the spline through `_ROBIN_KNOTS` values.
ROBIN_SPACING = 0.4
# The interpolating parabola is evaluated up to this many spacings from the middle expansion. Beyond
# that it is continued as a constant, because extrapolation is unreliable.
_MAX_ROBIN_OFFSET = 2.0
# The number of values of ν through which the Robin coefficient is interpolated. Each costs a scalar
# minimisation.
_ROBIN_KNOTS = 16
# The number of sites that are solved for at a time. It limits the memory for their dense loads.
_BLOCK_SIZE = 64

# The lower and upper bound of each parameter, by its name.
Ranges = dict[str, tuple[float, float]]


def _covariance_spectrum(matern: MaternParameters, lam: Array) -> tuple[Array, Array]:
    """Return f(λ)/f(λ₀) at the eigenvalues `lam`, which start at λ₀, and the error scale at each.

    The approximation's error is measured relative to the error scale. There are about λ^(d/2)
    eigenvalues up to λ, so the scale must fall at least as fast as λ^(−d/2) for the variance to be
    accurate.
    """
    # For a large ν, the ratio (κ² + λ₀)/(κ² + λ) is so near 1 that its power would lose all digits.
    log_ratios = -np.log1p((lam - lam[0]) / (matern.kappa_squared + lam[0]))
    values = np.exp((matern.nu + matern.dim / 2) * log_ratios)
    return values, np.exp(max(matern.dim / 2, 1.0) * log_ratios) + values


def _shared_poles(A_h: DiscreteOperator, ranges: Ranges, dim: int) -> SharedPoleFit:
    """Return one set of poles that approximates f for every ν and length in their ranges."""
    nus, lengths = (
        np.unique(np.geomspace(*ranges[name], _TRAINING_VALUES)) for name in ("nu", "length")
    )

    def family(lam: Array) -> tuple[Array, Array]:
        # The length is capped where κ² falls to the lowest eigenvalue. A longer one is hard to
        # approximate, but leaves little variance in all the modes outside the null space.
        candidates = [
            MaternParameters(nu, min(length, (2 * nu / lam[0]) ** 0.5), 1.0, dim)
            for nu in nus
            for length in lengths
        ]
        values, error_scales = zip(
            *(_covariance_spectrum(matern, lam) for matern in candidates), strict=True
        )
        return np.array(values), np.array(error_scales)

    return SharedPoleFit(A_h, family, _APPROXIMATION_TOLERANCE)


def _point_loads(
    discrete: Discretisation, solver: PoleSolver, B: sparse.csr_matrix
) -> sparse.csr_matrix:
    """Return the rows of B as loads, in the units and the parallel layout of the pole solver."""
    units = discrete.A_h.pencil.units
    parts = []
    for block in blocks(B.shape[0], SILENT, "points", _BLOCK_SIZE):
        owned = map(discrete.space.accumulate, B[block].toarray())
        loads = np.array([discrete.dofs.restrict(load) for load in owned])
        parts.append(sparse.csr_matrix(solver.gather(units.scaled_load(loads))))
    return sparse.vstack(parts, format="csr")


def _resolvent_matrices(
    A_h: DiscreteOperator, solver: PoleSolver, loads: sparse.csr_matrix, progress: Progress
) -> Array:
    """Return the matrices Gₖ, stacked along the first axis."""
    count = loads.shape[0]
    G = np.zeros((len(solver), count, count))
    for block in blocks(count, progress, "points", _BLOCK_SIZE):
        if A_h.range_dim:  # otherwise the field consists of its constant modes
            for k, part, solutions in solver.solve_each_pole(loads[block].toarray()):
                G[k, block][part] = (loads @ solutions.T).T

    for matrix in G:
        matrix[:] = A_h.comm.sum((matrix + matrix.T) / 2)
    return G


class CovarianceExpansion:
    """The expansion Σₖ wₖ Gₖ of the covariance at the sites, for one boundary condition.

    The constructor makes all PDE solves, and is the only collective method.

    Attributes:
        constant_mode_covariance: The null space's term in the covariance, divided by the squared
            amplitude. It comes from the field's constant on each connected component of the mesh.
    """

    def __init__(
        self,
        prior: Prior,
        B: sparse.csr_matrix,
        num_observations: int,
        ranges: Ranges,
        progress: Progress,
        num_expansions: int = 1,
    ) -> None:
        """`B` has a row for each distinct site, whereas `num_observations` counts repeats too.

        The memory must hold `num_expansions` expansions like this one.
        """
        discrete = prior.discrete
        A_h, comm = discrete.A_h, discrete.comm
        self._fit = _shared_poles(A_h, ranges, discrete.space.mesh.topology.dim)
        solver = PoleSolver(A_h, self._fit.fractions)
        comm.check_memory(
            num_expansions * len(solver) * B.shape[0] ** 2 + _WORKING_COPIES * num_observations**2,
            f"a fit to {num_observations:,} observations",
            "thin them, or average those that lie close together",
        )
        with solver:
            self._G = _resolvent_matrices(A_h, solver, _point_loads(discrete, solver, B), progress)

        modes_at_sites = comm.sum(B @ nullspace_fields(discrete).T)
        self.constant_mode_covariance: Array = modes_at_sites @ modes_at_sites.T
        self._mean = comm.sum(B @ prior.mean)

    def mean(self, matern: MaternParameters) -> Array:
        """Return the prior mean at the sites, which is the lifting of the Dirichlet values."""
        return self._mean

    def __call__(self, matern: MaternParameters) -> Array:
        """Return the covariance at the sites, without the subgrid field and the constant modes."""
        values, error_scales = _covariance_spectrum(matern, self._fit.lam)
        (weights,) = self._fit.weights(
            (values + _POSITIVITY_MARGIN * error_scales)[None], error_scales
        )
        # The fit was to f/f(λ₀), for the lowest eigenvalue λ₀.
        weights *= matern.power(2)(self._fit.lam[0])
        return np.tensordot(matern.amplitude**2 * weights, self._G, 1)


class RobinInterpolant:
    """The covariance at the sites when the Robin coefficient depends on the Matérn parameters.

    It interpolates three `CovarianceExpansion`s by a parabola in the coefficient's logarithm. The
    middle one has the coefficient of the parameters `middle`, and the others have that coefficient
    times exp(±`ROBIN_SPACING`). No method communicates.
    """

    def __init__(
        self,
        expansions: Sequence[CovarianceExpansion],
        middle: MaternParameters,
        nus: tuple[float, float],
    ) -> None:
        """`expansions` are in the order of increasing coefficient, and `nus` is the range of ν."""
        self._expansions = expansions
        self._middle = middle
        self.constant_mode_covariance = expansions[1].constant_mode_covariance
        # `robin_coefficient` minimises numerically, and its error would spoil finite differences of
        # the likelihood. A spline through its values is smooth.
        logs = np.linspace(
            np.log(nus[0]) - ROBIN_SPACING, np.log(nus[1]) + ROBIN_SPACING, _ROBIN_KNOTS
        )
        table = [robin_coefficient(nu, middle.dim) for nu in np.exp(logs).tolist()]
        self._log_beta = CubicSpline(logs, np.log(table))

    def offset(self, matern: MaternParameters) -> float:
        """Return the parabola's abscissa for these parameters. The expansions are at −1, 0, 1."""
        log_coefficient, log_middle = (
            self._log_beta(np.log(x.nu)) + np.log(x.kappa) for x in (matern, self._middle)
        )
        return float(log_coefficient - log_middle) / ROBIN_SPACING

    def _interpolated(self, matern: MaternParameters, values: list[Array]) -> Array:
        x = np.clip(self.offset(matern), -_MAX_ROBIN_OFFSET, _MAX_ROBIN_OFFSET)
        return x * (x - 1) / 2 * values[0] + (1 - x**2) * values[1] + x * (x + 1) / 2 * values[2]

    def mean(self, matern: MaternParameters) -> Array:
        """Return the prior mean at the sites, which is the lifting of the Dirichlet values."""
        return self._interpolated(
            matern, [expansion.mean(matern) for expansion in self._expansions]
        )

    def __call__(self, matern: MaternParameters) -> Array:
        """Return the covariance at the sites, without the subgrid field and the constant modes."""
        return self._interpolated(matern, [expansion(matern) for expansion in self._expansions])
