"""The reduced basis V for all parameter values, and the offline data for its residuals' norms.

The stiffness matrix is S(μ) = Σ μₚ Sₚ, with the parameters μₚ and the affine parts Sₚ. Let M be the
mass matrix, b the load vector, and w the normalised lifting of the Dirichlet values. Every residual
of the reduced problem is a combination of the columns of

    C = [M V, b, S₀ V, S₀ w, S₁ V, S₁ w, …].

Residuals are measured in the dual norm ‖r‖ = √(rᵀR⁻¹r), for the reference matrix R of `_parts.py`.
The Riesz representers R⁻¹C are orthonormalised by Gram–Schmidt, which gives

    C = R Q T + E,   QᵀR Q = I.

So the dual norm of C y is at most the Euclidean norm of T y, plus the contribution of E y. The
remainder E is computed explicitly, so it contains all errors of inexact solves and of round-off.
Unlike the Gram matrix CᵀR⁻¹C, the factor T does not lose half the digits (Buhr, Engwer, Ohlberger
and Rave, A numerically stable a posteriori error estimator for reduced basis approximations of
elliptic equations, 2014). See "Why the bound is true" in docs/parametric.md.
"""

import numpy as np

from .._arrays import Array
from .._margins import ENTRY_ROUNDOFF
from ..algebra.pencil._gram_schmidt import OrthonormalBasis
from ..algebra.pencil._scaled_load import ScaledLoad
from ..algebra.runtime._ownership import ResourceOwner
from ..discrete.constraints._lifting import Lifting
from ..online.models._affine import AffineDecomposition
from ..poles._solver import PoleSolver
from ..scalar._rational import RationalApproximant
from ._parts import AffineParts

# A vector is dropped as linearly dependent if less than this fraction of its norm is orthogonal to
# the basis. Such a remainder is mostly round-off.
_DEPENDENCE_TOLERANCE = 1e-12
# This times `rtol`, over the condition number of M⁻¹R, is the relative tolerance of iterative
# solves with R. That tolerance is also the fraction of a Riesz representer that may lie outside the
# span of Q. It is small because the errors of many columns add up, and the lowest eigenmodes
# amplify them.
_RIESZ_TOLERANCE_FRACTION = 1e-3
# New vectors of V or Q that are orthonormal to this tolerance get no further pass of Gram–Schmidt.
# Q's loss of orthonormality is measured, and enters the bound.
_ORTHONORMALITY_TOLERANCE = 1e-9


class ParametricBasis(ResourceOwner):
    """A growing M-orthonormal basis V, with its projected matrices and the residuals' factor T.

    Its arrays are in the scaled units of the reference operator's pencil, and `affine` converts
    them to the user's. The constructor, `extend` and `affine` are collective.
    """

    def __init__(
        self,
        parts: AffineParts,
        ranges: Array,
        load: ScaledLoad,
        lifting: Lifting | None,
        rtol: float,
    ) -> None:
        self._parts = parts
        self._ranges = ranges
        self._load = load
        self._lifting = lifting
        self._A_h = A_h = parts.reference
        self._pencil = A_h.pencil
        self._comm = A_h.comm
        interval = A_h.interval()
        self._riesz_tolerance = _RIESZ_TOLERANCE_FRACTION * rtol * interval.lower / interval.upper
        pencil, num_parts = A_h.pencil, len(parts.parts)
        self._V = OrthonormalBasis(
            self._comm,
            pencil.size,
            pencil.mass,
            A_h.nullspace.remove,
            "the basis",
            _ORTHONORMALITY_TOLERANCE,
        )
        self._Q = OrthonormalBasis(
            self._comm,
            pencil.size,
            pencil.stiffness,
            A_h.nullspace.remove,
            "the basis's residuals",
            _ORTHONORMALITY_TOLERANCE,
        )
        # The rational function 1/λ, in the scaled units, makes this a solver for R.
        inverse = RationalApproximant.of(1 / pencil.units.eigenvalue(1.0), 0, 1)
        self._riesz_solver = PoleSolver(A_h, inverse)
        self.own(self._riesz_solver)
        # The fields of `AffineDecomposition` that do not change as the basis grows.
        self._basis_independent = {
            "uppers": parts.spectral_bounds(),
            "defects": parts.nullspace_defects(),
            "load_norm": abs(A_h.load_factor([load]).item()),
        }
        products = np.array([part.on_lifting for part in parts.parts])
        products = pencil.units.scaled_field(products) / pencil.S.unit
        self._on_lifting, magnitudes = np.moveaxis(products, 1, 0)  # Sₚ w and |Sₚ| |w|, by rows
        roundoff = ENTRY_ROUNDOFF * self._comm.euclidean_norms(magnitudes * pencil.dual_weights)
        self._reduced = np.zeros((num_parts, 0, 1))  # Vᵀ Sₚ [V w], for each part
        self._loads = np.zeros(0)  # Vᵀb
        columns = np.vstack([load.vector, self._on_lifting])  # those of C while V is empty
        factors, roundoff = self._factor(columns, np.r_[0, roundoff])
        # T and the bounds on the columns of E, in blocks: [M V, b], and then Sₚ [V w] for each p.
        self._factors = factors[..., None]
        self._roundoff = roundoff[:, None]

    @property
    def rows(self) -> Array:
        """The basis vectors, by rows."""
        return self._V.rows

    def lifting_load(self, weights: Array) -> Array:
        """Return −S(μ) w, the right-hand side for the lifting's correction, at μ = `weights`."""
        return -self._pencil.units.eigenvalue(weights) @ self._on_lifting

    def _riesz_representers(self, columns: Array) -> Array:
        """Return R⁻¹ times each of some load vectors, which have no part in the null space."""
        norms = self._comm.euclidean_norms(columns * self._pencil.dual_weights)
        representers, nonzero = np.zeros_like(columns), np.flatnonzero(norms)
        for block in self._riesz_solver.blocks(len(nonzero)) if self._A_h.range_dim else ():
            indices = nonzero[block]
            loads = columns[indices] / norms[indices, None]
            if factors := self._riesz_solver.factors(len(block)):
                solutions = factors.times(loads)
            else:
                allowed = np.full(len(block), self._riesz_tolerance)
                solutions = self._riesz_solver.sum(np.ones(1), loads, allowed).rows
            representers[indices] = norms[indices, None] * solutions
        return representers

    def _factor(self, columns: Array, roundoff: Array) -> tuple[Array, Array]:
        """Extend Q for new columns of C, and return their columns of T and bounds on those of E.

        The columns are given and returned as rows. The bounds are in the norm of M⁻¹, and include
        `roundoff`, which bounds the round-off in the columns of C themselves. The columns lose
        their components in the null space, in place.
        """
        pencil = self._pencil
        self._A_h.nullspace.remove_from_load(columns)
        factors = self._Q.extend(self._riesz_representers(columns), self._riesz_tolerance)
        projections = factors @ self._Q.rows
        remainders = (
            (c - pencil.stiffness(y)) * pencil.dual_weights
            for c, y in zip(columns, projections, strict=True)
        )
        # The product with R has this much round-off, and forming Q T adds as much again.
        local_squares = [pencil.local_roundoff_squared(y)[0] for y in projections]
        product_roundoff = np.sqrt(self._comm.sum(local_squares))
        return factors, roundoff + self._comm.euclidean_norms(remainders) + 2 * product_roundoff

    def extend(self, vectors: Array) -> None:
        """Orthonormalise some vectors into the basis, and update the projected arrays and T."""
        pencil = self._pencil
        old = len(self.rows)
        self._V.extend(self._A_h.nullspace.remove(vectors), _DEPENDENCE_TOLERANCE)
        new = self.rows[old:]
        num_parts = len(self._parts.parts)
        if not len(new):
            return
        # Each new vector z adds the columns M z, S₀ z, S₁ z, … to C.
        columns = np.array([np.vstack([pencil.mass(z), self._parts.times(z)]) for z in new])
        roundoff = np.array([np.r_[pencil.roundoff(z)[1], self._parts.roundoff(z)] for z in new])
        # Border each Vᵀ Sₚ [V w] with the new rows and columns. The column for w stays last.
        products = self._comm.sum(columns[:, 1:] @ self.rows.T).transpose(1, 0, 2)
        reduced = np.zeros((num_parts, len(self.rows), len(self.rows) + 1))
        reduced[:, :old, :old] = self._reduced[..., :-1]
        reduced[:, old:, :-1], reduced[:, :, old:-1] = products, products.transpose(0, 2, 1)
        reduced[..., -1] = np.c_[self._reduced[..., -1], self._comm.sum(self._on_lifting @ new.T)]
        self._reduced = reduced
        self._loads = np.r_[self._loads, self._comm.sum(new @ self._load.vector)]

        columns = columns.reshape(len(new) * (num_parts + 1), -1)
        factors, roundoff = self._factor(columns, roundoff.ravel())
        # In each block, the new columns go before the last one, which belongs to b or to w.
        height = factors.shape[1]  # T has a row for each vector of Q, which has grown
        earlier = np.pad(self._factors, ((0, 0), (0, height - self._factors.shape[1]), (0, 0)))
        added = factors.reshape(len(new), num_parts + 1, height).transpose(1, 2, 0)
        self._factors = np.concatenate([earlier[..., :-1], added, earlier[..., -1:]], axis=2)
        self._roundoff = np.c_[
            self._roundoff[:, :-1], roundoff.reshape(len(new), -1).T, self._roundoff[:, -1]
        ]

    def affine(self) -> AffineDecomposition:
        """Return what the online stage needs, in the user's units."""
        A_h, load, lifting = self._A_h, self._load, self._lifting
        unit = self._pencil.units.eigenvalue(1.0)
        lower = A_h.interval().lower
        # The blocks of C with an Sₚ scale as an eigenvalue, and the dual norm as its inverse root.
        block_units = np.r_[1.0, np.full(len(self._parts.parts), unit)][:, None]
        overlaps = np.zeros(len(self.rows) + A_h.nullspace.dim)
        if lifting:
            overlaps = self._comm.sum(
                np.r_[self.rows @ lifting.direction, A_h.nullspace.rows @ lifting.direction]
            )
        return AffineDecomposition(
            ranges=self._ranges,
            parts=unit * self._reduced,
            load=self._loads,
            scale=load.scale,
            factors=self._factors * (block_units[..., None] * np.sqrt((1 + self._Q.defect) / unit)),
            roundoff=self._roundoff * block_units,
            lower=lower,
            corners=self._parts.corners.copy(),
            is_homogeneous=self._parts.is_homogeneous,
            nullspace=load.scale * load.nullspace,
            load_roundoff=load.roundoff,
            lifting=lifting.norm if lifting else 0.0,
            overlaps=overlaps,
            **self._basis_independent,
        )
