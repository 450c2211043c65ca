"""About the inverse of one field's Jacobian, φ(A) + εA + c(x), by a few shared poles.

The unknowns are sorted into levels of c, and the residual on level j gets (φ(A) + εA + cⱼ)⁻¹. Held
unknowns are left out of A itself. No result is cut off at the edge of a level or of the held set,
since such a jump would cost more iterations on every finer mesh.
"""

from functools import cached_property

from petsc4py import PETSc

import numpy as np

from .._arrays import TINY, Array
from ..algebra import _policy as policy
from ..algebra._options import Options
from ..algebra._problem import Problem
from ..poles._family import FamilyFit
from ..poles._solver import PoleSolver
from ._linearisation import OwnTerms
from ._unknown import Unknown

_FIT = 0.1  # a closer fit takes more poles than it saves iterations
_SOLVES = 1e-4  # of the largest possible result is left by iterative solves
_LEVEL_RATIO = 2  # of c within a level; all levels share one pass over the poles
_SPARE = 0.1  # of a power of λ is absorbed by the fit, before a second pass takes a root


class Preconditioner:
    """It maps a field's residual to a change of its state. Every method is collective."""

    def __init__(self, unknown: Unknown) -> None:
        self._unknown, self._team = unknown, unknown.team
        self._whole: PoleSolver | None = None
        self._part: tuple[Array, Problem, PoleSolver] | None = None
        self._sparse: tuple[Array, PETSc.KSP] | None = None
        self._passes = 1

    def _symbol(self, lam: Array) -> Array:
        """Return the least function above |φ| that does not fall, whatever φ's sign."""
        assert self._unknown.phi is not None
        return np.maximum.accumulate(np.abs(self._unknown.phi(lam))) + TINY

    def _family(self, lam: Array) -> tuple[Array, Array]:
        symbol = self._symbol(lam)
        reactions = np.r_[0, np.geomspace(symbol[0], 10 * symbol[-1], 8)]
        values = (1 + reactions[:, None] / symbol[0]) / ((symbol + reactions[:, None]) / symbol[0])
        values = np.vstack([values ** (1 / self._passes), lam[0] / lam])
        return values, values

    @cached_property
    def _fit(self) -> FamilyFit:
        # Fractions fall like 1/λ at most. So a steeper inverse is a root, applied several times.
        lam = self._unknown.problem.interval().samples()
        symbol = self._team.on_root(self._symbol, lam)
        rise = np.ptp(np.log(symbol)) / max(np.ptp(np.log(lam)), 1.0)
        self._passes = int(np.clip(np.ceil(rise - _SPARE), 1, 4))
        return FamilyFit(self._unknown.problem, self._family, _FIT)

    def prepare(self, terms: OwnTerms, shift: float) -> None:
        """Take a new Jacobian, with `shift` · m added."""
        self._terms, self._shift = terms, shift
        self._drop_sparse()
        if self._unknown.phi is None or not self._team.any(~self._unknown.is_held):
            return
        fit = self._fit
        symbol = self._team.on_root(self._symbol, fit.lam) + terms.diffusion * fit.lam
        lowest = symbol[0] + shift
        logs = np.log1p(np.maximum(terms.reaction, 0) / lowest)
        span = self._team.max(logs)
        levels = np.floor(logs / np.log(_LEVEL_RATIO)).astype(int)
        is_in = levels == np.arange(int(span / np.log(_LEVEL_RATIO)) + 1)[:, None]
        counts, totals = self._team.sum([is_in.sum(axis=1), is_in @ logs])
        means = lowest * np.expm1(totals[counts > 0] / counts[counts > 0])
        roots = (symbol + shift + means[:, None]) ** (-1 / self._passes)
        self._levels, self._largest = is_in[counts > 0], roots[:, :1]
        self._weights = fit.weights(roots / self._largest, roots / self._largest)

    def _restricted(self, is_free: Array) -> tuple[Problem, PoleSolver]:
        if not self._team.any(~is_free):
            if self._whole is None:
                self._whole = PoleSolver(self._unknown.problem, self._fit.fractions)
            return self._unknown.problem, self._whole
        if self._part is None or self._team.any(self._part[0] != is_free):
            self._drop_part()
            problem = self._unknown.problem.part(is_free)
            self._part = is_free, problem, PoleSolver(problem, self._fit.fractions)
        return self._part[1:]

    def __call__(self, residual: Array, is_free: Array) -> Array:
        """Return the change, which is zero on the unknowns that are not free."""
        unknown, x = self._unknown, np.zeros(len(residual))
        if not self._team.any(is_free):
            return x
        if unknown.phi is None:
            return self._without_poles(residual, is_free)
        problem, poles = self._restricted(is_free)
        loads = (unknown.to_pencil(residual) * self._levels)[:, is_free]

        def roots(levels: slice) -> Array:
            b = np.ascontiguousarray(self._largest[levels] * loads[levels])
            in_kernel = problem.kernel.remove_from_load(b.sum(axis=0)) @ problem.kernel.rows
            problem.kernel.remove_from_load(b)
            allowed = _SOLVES * problem.pencil.dual_norm(b.sum(axis=0))
            unknown.num_solves += len(poles)
            return poles.combine(self._weights[levels], b, allowed) + in_kernel

        for level in list(range(len(loads))) * (self._passes - 1):
            loads[level] = problem.pencil.mass(roots(slice(level, level + 1)))
        x[is_free] = roots(slice(None))
        return unknown.from_pencil(x)

    def _without_poles(self, residual: Array, is_free: Array) -> Array:
        """With no fractional term the Jacobian is sparse, and without a diffusion it is like M."""
        unknown, terms = self._unknown, self._terms
        if terms.matrix is None:
            diagonal = terms.reaction + self._shift
            return is_free * residual / np.where(diagonal == 0, 1.0, diagonal)
        if self._sparse is None or self._team.any(self._sparse[0] != is_free):
            self._drop_sparse()
            self._sparse = is_free, self._sparse_solver(terms.matrix, is_free)
        ksp = self._sparse[1]
        x, b = ksp.getOperators()[0].createVecs()
        b.array[:] = residual * unknown.weights * is_free
        ksp.solve(b, x)
        change = x.array_r * unknown.weights * is_free
        x.destroy()
        b.destroy()
        return change

    def _sparse_solver(self, jacobian: PETSc.Mat, is_free: Array) -> PETSc.KSP:
        """Return a solver for the Jacobian plus a lumped mass, kept just regular."""
        unknown, pencil, K = self._unknown, self._unknown.problem.pencil, jacobian.copy()
        diagonal = K.getDiagonal()
        diagonal.array[:] *= 1 + 1e-10
        diagonal.array[:] += self._shift * pencil.lumping_factor * unknown.weights**2
        K.setDiagonal(diagonal)
        K.zeroRowsColumns((pencil.offset + np.flatnonzero(~is_free)).astype(PETSc.IntType))
        ksp, options = PETSc.KSP().create(K.comm), Options("fraclap_sparse_")
        ksp.setOptionsPrefix(options.prefix)
        ksp.setOperators(K)
        with options.active(policy.unsymmetric(pencil)):
            ksp.setFromOptions()
            ksp.setUp()
        K.destroy()
        diagonal.destroy()
        return ksp

    def _drop_sparse(self) -> None:
        if self._sparse is not None:
            self._sparse[1].destroy()
            self._sparse = None

    def _drop_part(self) -> None:
        if self._part is not None:
            self._part[2].destroy()
            self._part[1].destroy()
            self._part = None

    def destroy(self) -> None:
        """Free the factors."""
        self._drop_sparse()
        self._drop_part()
        if self._whole is not None:
            self._whole.destroy()
