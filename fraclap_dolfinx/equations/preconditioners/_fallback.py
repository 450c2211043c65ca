"""The choice of the Jacobian's preconditioner: the cheap one first, and an LU factor if it stalls.

The block preconditioner of `_block.py` assumes a nearly definite Jacobian without advection. The LU
factor of the extended matrix (`_extended.py`) assumes nothing, but costs far more. It starts with
rough approximants of the powers, and gets closer ones if it stalls too.
"""

import logging

import numpy as np

from ..._arrays import Array
from ...algebra.runtime._ownership import ResourceOwner, Slot
from ...algebra.solvers import _policy as policy
from ...poles._approximation import CertifiedFit, approximate
from ..system._jacobian import Jacobian
from ..system._powers import OperatorPower
from ..system._system import System
from ._block import BlockPreconditioner
from ._sparse import SparsePreconditioner

logger = logging.getLogger("fraclap_dolfinx")

# The relative errors of the approximants in successive LU factors. The factor's cost grows with the
# cube of their poles. The 0 stands for the powers' own approximants, which make the factor exact.
_FIT_TOLERANCES = 3e-2, 1e-3, 0.0
# Up to this many unknowns, the exact factor costs about as much as setting up the symbol.
_MAX_SMALL_SIZE = 200
# A solve has stalled after about as many iterations as a factorisation would cost: one for this
# many unknowns, by the mesh's dimension.
_UNKNOWNS_PER_ITERATION = {1: np.inf, 2: 200, 3: 20}
# That limit is at least this many iterations, which a preconditioner that suits seldom needs.
_MIN_STALL_ITERATIONS = 30
# The limit for the last preconditioner that is available. It is high, since reaching it is an
# error.
_MAX_ITERATIONS = 300
# If the symbol may underrate an error by more than this factor, the LU factor is taken at once. The
# iterations would have to make up for that factor.
_MAX_UNDERESTIMATION = 1e3
# The block preconditioner is kept while only the step size changes, by less than this fraction.
# That is about the error of its rational fits.
_MAX_COEFFICIENT_CHANGE = 0.2
# An LU factor is kept for a new Jacobian if it recovers random vectors up to this relative error.
_MAX_FACTOR_ERROR = 0.5
# After this many Jacobians the block preconditioner gets another try. The number then doubles, so
# that failed tries cost little.
_FIRST_RETRY = 16
# Assembling the extended matrix takes about this many doubles for each entry of a pole's matrix.
_DOUBLES_PER_ENTRY = 24


class FallbackPreconditioner(ResourceOwner):
    """An approximate inverse P of the Jacobian, which can be strengthened where it stalls.

    Every method is collective.

    Attributes:
        obstacle: The reason why no LU factor can be had, or "".
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._is_small = system.total <= _MAX_SMALL_SIZE
        self._block = self.own(BlockPreconditioner(system))
        self._factor = self.own(Slot[SparsePreconditioner]())
        self._level = 0  # 0 for the block preconditioner, and otherwise 1 + an index of a tolerance
        self._age, self._retry_age = 0, _FIRST_RETRY
        self._fits: dict[tuple[OperatorPower, float], CertifiedFit] = {}
        self._block_made_for: tuple[Jacobian, Array] | None = None
        self._arguments: tuple[Jacobian, Array, float]
        self.obstacle = "" if policy.lu_solver(1.0) else "PETSc lacks MUMPS"

    def prepare(self, jacobian: Jacobian, is_free: Array, accuracy: float) -> None:
        """Set up for a new Jacobian. Iterative solves may leave the relative error `accuracy`."""
        self._arguments = jacobian, is_free, accuracy
        self._age += 1
        if self._level and self._age > self._retry_age and not self._is_small:
            self._level, self._retry_age = 0, 2 * self._retry_age
        if factor := self._factor.value:
            is_same = self._level and jacobian.resembles(factor.jacobian, 0.0)
            if not is_same and (not self._level or self._is_small or not self._serves(factor)):
                self._factor.destroy()
            factor.jacobian = jacobian
        if not self._level:
            self._prepare_block()
            # Nothing measures what the block preconditioner misses between its groups of fields.
            is_doubtful = self.underestimation > 1 or self._block.num_groups > 1
            if self.underestimation > _MAX_UNDERESTIMATION or (self._is_small and is_doubtful):
                self.strengthen()

    def _prepare_block(self) -> None:
        jacobian, is_free, _ = self._arguments
        old = self._block_made_for
        is_close = old and jacobian.resembles(old[0], _MAX_COEFFICIENT_CHANGE)
        if not old or not is_close or self._system.comm.any(is_free != old[1]):
            self._block_made_for = None
            self._block.prepare(*self._arguments)
            self._block_made_for = jacobian, is_free

    def _serves(self, factor: SparsePreconditioner) -> bool:
        """Return whether an earlier factor nearly inverts the present Jacobian, in every field."""
        system, (jacobian, is_free, _) = self._system, self._arguments
        for i in range(len(system.fields)):
            z = system.probe(i) * is_free
            errors = system.split(factor(jacobian(z), is_free) - z)[i]
            if system.comm.max(np.abs(errors)) > _MAX_FACTOR_ERROR:
                return False
        return True

    @property
    def is_factor(self) -> bool:
        """Whether P is an LU factor of the extended matrix."""
        return self._level > 0

    @property
    def can_strengthen(self) -> bool:
        """Whether a stronger preconditioner is left to try."""
        return not self.obstacle and self._level < len(_FIT_TOLERANCES)

    def strengthen(self) -> bool:
        """Switch to the next stronger preconditioner, and return whether there is one."""
        if not self.can_strengthen:
            return False
        is_exact = self._is_small or not self._system.powers
        self._level, self._age = len(_FIT_TOLERANCES) if is_exact else self._level + 1, 0
        self._factor.destroy()
        if self._system.comm.mpi.rank == 0:
            logger.info("the Jacobian gets an LU factor, of level %d", self._level)
        return True

    @property
    def max_iterations(self) -> int:
        """The iterations after which a linear solve has stalled."""
        dimension = self._system.fields[0].space.mesh.topology.dim
        count = max(self._system.total / _UNKNOWNS_PER_ITERATION[dimension], _MIN_STALL_ITERATIONS)
        return int(min(count, _MAX_ITERATIONS)) if self.can_strengthen else _MAX_ITERATIONS

    @property
    def underestimation(self) -> float:
        """The factor by which P times a residual is known to fall short of the error, or 1."""
        return 1.0 if self._level else self._block.underestimation

    @property
    def is_definite(self) -> bool:
        """Whether the Jacobian is known to be no closer to singular than P assumes."""
        return not self._level and self._block.is_definite

    def _fit(self, power: OperatorPower) -> CertifiedFit:
        tolerance = _FIT_TOLERANCES[self._level - 1]
        if tolerance <= self._system.rtol:
            return power.poles.fit
        if (power, tolerance) not in self._fits:
            arguments = power.phi, power.operator.A_h.interval(), tolerance
            self._fits[power, tolerance] = self._system.comm.on_root(approximate, *arguments)
        return self._fits[power, tolerance]

    def _factorised(self, is_free: Array) -> SparsePreconditioner | None:
        """Return the LU factor, or None if that fails. A lack of memory sets `obstacle`."""
        system, jacobian = self._system, self._arguments[0]
        if (factor := self._factor.value) is None:
            pairs = zip(system.powers, jacobian.arguments, strict=True)
            fits = {power: self._fit(power) for power, partials in pairs if partials}
            entries = sum(len(fits[p].rational) * p.operator.A_h.pencil.entries for p in fits)
            free = system.comm.free_doubles() - _DOUBLES_PER_ENTRY * entries / system.comm.mpi.size
            if free > 0:
                arguments = jacobian, range(len(system.fields)), fits, policy.lu_solver(free)
                factor = self._factor.get(lambda: SparsePreconditioner(*arguments))
        failure = factor.set_up(is_free).getPC().getFailedReason() if factor else None
        if failure == 0:
            return factor
        if failure in (None, policy.OUT_OF_MEMORY):
            self.obstacle = "its LU factor does not fit into memory"
        self._factor.destroy()
        return None

    def __call__(self, residual: Array, is_free: Array) -> Array:
        """Return P times a residual: zero where not free, and all inf if that is not finite."""
        if not self._system.is_finite(residual):
            return np.full(len(residual), np.inf)
        if self._level:
            if factor := self._factorised(is_free):
                return factor(residual, is_free)
            if not self.obstacle:  # the matrix is exactly singular
                return np.full(len(residual), np.inf)
            self._level = 0
            self._prepare_block()
        return self._block(residual, is_free)
