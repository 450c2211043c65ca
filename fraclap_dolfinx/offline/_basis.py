"""A growing reduced basis for one load, with its Rayleigh–Ritz projection and its residuals.

Projecting the stiffness matrix S and the mass matrix M onto the basis gives the Ritz values θⱼ and
the M-orthonormal Ritz vectors zⱼ, for j = 1, …, n. With the load vector b and cⱼ = zⱼᵀb, the error
bound needs the n + 1 *residual columns*

    rⱼ / θⱼ = S zⱼ / θⱼ − M zⱼ    and    r₀ = b − M Σ cⱼ zⱼ,

but only through the triangular factor T of their QR factorisation in the M⁻¹ norm (docs/method.md,
"The certificate"). T is computed in two ways:

- `estimate` approximates T from a CountSketch of the columns, a short random projection that
  roughly keeps norms (Clarkson and Woodruff, "Low rank approximation and regression in input
  sparsity time", STOC, 2013). This is cheap enough for every step of the greedy algorithm.
- `certify` forms the true columns, and factorises them by tall-skinny QR, TSQR (Demmel, Grigori,
  Hoemmen and Langou, "Communication-optimal parallel and sequential QR and LU factorizations", SIAM
  J. Sci. Comput., 2012). Only this T gives a bound.
"""

import numpy as np

from .._arrays import EPS, TINY, Array
from .._margins import ENTRY_ROUNDOFF
from ..algebra._discrete_operator import DiscreteOperator
from ..algebra.pencil._count_sketch import SKETCH_SIZE, CountSketch
from ..algebra.pencil._gram_schmidt import InnerProducts, make_independent
from ..algebra.pencil._pencil import PRODUCT_BLOCK_SIZE
from ..algebra.pencil._scaled_load import ScaledLoad
from ..online.certificate._dense import bordered, pencil_pairs, r_factor
from ..online.certificate._projection import GalerkinProjection

# The number of vectors for which room is allocated at first. A typical basis fits without a
# reallocation, and rows that are never written take no physical memory.
_INITIAL_CAPACITY = 24
# `certify` works on blocks of about this many doubles, which are small enough to stay in the cache.
_CHUNK_SIZE = 2**16
# For n basis vectors, a block has at least this times n dofs, even if it then exceeds that size.
# Only a tall block is made much smaller by its QR factorisation.
_MIN_CHUNK_ASPECT = 4
# Every Ritz value is at least this, in the pencil's units, so that a division by it stays finite.
_MIN_RITZ_VALUE = 1e-200


class IncrementalBasis:
    """A distributed reduced basis for one load, which grows by one vector at a time.

    The vectors are the rows of one NumPy array, scaled for the pencil's internal units. They have M
    norm 1, and are linearly independent but not orthogonal. Every method is collective.

    The greedy algorithm needs the residual norms at every step, but only roughly. So the basis
    stores a random sketch of S v and of M v for each vector v, and only `certify` forms the true
    residuals.
    """

    def __init__(self, A_h: DiscreteOperator, load: ScaledLoad) -> None:
        self._A_h, self._pencil, self._comm = A_h, A_h.pencil, A_h.comm
        self._load = load
        self._storage = np.empty((0, len(load.vector)))
        self._sketch = CountSketch(self._pencil, self._pencil.smooth_residual_ratio())
        self._work = np.empty((2, len(load.vector)))
        self._load_sketch = self._comm.sum(self._sketch(load.vector))
        self._clear()

    def _clear(self) -> None:
        self.size = 0
        # The projections of M, S and b onto the basis.
        self._mass = self._stiffness = np.zeros((0, 0))
        self._load_products = np.zeros(0)
        # For each basis vector v, the sketches of M v and S v, and the round-off in S v and M v.
        self._sketches = np.zeros((2, 0, SKETCH_SIZE))
        self._roundoff = np.zeros((0, 2))

    @property
    def rows(self) -> Array:
        """This rank's part of the basis vectors, with one vector in each row."""
        return self._storage[: self.size]

    def _mass_products(self, w: Array) -> InnerProducts:
        """Remove w's null-space component in place, and return w's M inner products.

        M w stays in the first work vector, for `_record`.
        """
        Mw = self._pencil.mass(self._A_h.nullspace.remove(w), self._work[0])
        return InnerProducts(**self._comm.sums(overlaps=self.rows @ Mw, square=w @ Mw))

    def _record(self, w: Array, products: InnerProducts, norm: float = 1.0) -> None:
        """Extend the projected matrices and the sketches by a new basis vector, w / `norm`.

        `products` must come from the last call of `_mass_products`.
        """
        Mw, Sw = self._work[0], self._pencil.stiffness(w, self._work[1])
        sums = self._comm.sums(
            couplings=self.rows @ Sw,
            energy=w @ Sw,
            load_product=w @ self._load.vector,
            sketches=[self._sketch(Mw), self._sketch(Sw)],
            roundoff=self._pencil.local_roundoff_squared(w),
        )
        couplings, energy = sums["couplings"] / norm, sums["energy"] / norm**2
        self._mass = bordered(self._mass, products.overlaps / norm, products.square / norm**2)
        self._stiffness = bordered(self._stiffness, couplings, energy)
        self._load_products = np.append(self._load_products, sums["load_product"] / norm)
        self._sketches = np.hstack([self._sketches, sums["sketches"][:, None] / norm])
        self._roundoff = np.vstack([self._roundoff, np.sqrt(sums["roundoff"]) / norm])
        self.size += 1

    def _reserve(self) -> None:
        """Make room for one more vector, by reallocating the array if it is full."""
        if self.size == len(self._storage):
            capacity = min(max(_INITIAL_CAPACITY, self.size * 3 // 2), self._A_h.range_dim)
            # The factor 2 is for the residual columns in `certify`, which take as much again.
            self._comm.check_memory(
                2 * capacity * self._pencil.largest,
                f"a basis of {capacity} vectors",
                "loosen rtol, narrow s_range, set max_dim, or use more machines",
            )
            storage = np.empty((capacity, self._storage.shape[1]))
            storage[: self.size] = self.rows
            self._storage = storage

    def extend(self, w: Array) -> bool:
        """Add `w` to the basis, or return False if it is numerically in the basis's span.

        `w` may be changed in place.
        """
        if self.size == self._A_h.range_dim:
            return False
        products = make_independent(
            self._comm, w, self._mass, self._mass_products, lambda c: c @ self.rows
        )
        if products is not None:
            self._reserve()
            norm = float(np.sqrt(products.square))
            np.divide(w, norm, out=self._storage[self.size])
            self._record(w, products, norm)
        return products is not None

    def _ritz_pairs(self) -> tuple[Array, Array]:
        """Return the Ritz values, and the Ritz vectors' coefficients in the basis as columns."""
        theta, rotation = self._comm.on_root(pencil_pairs, self._stiffness, self._mass)
        # The error bound holds for any θ, so a Ritz value that round-off has made negative may be
        # replaced by a small positive one.
        min_theta = EPS * np.abs(theta).min(initial=1.0) + _MIN_RITZ_VALUE
        return np.maximum(theta, min_theta), rotation

    def _projection(
        self, theta: Array, c: Array, factor: Array, roundoff: Array
    ) -> GalerkinProjection:
        """Return the projection with the Ritz values θ, the load's coefficients c and the factor T.

        `roundoff` has a row for each Ritz vector z, with the round-off in S z and in M z.
        """
        column_roundoff = np.r_[
            roundoff[:, 0] / theta + roundoff[:, 1],
            self._load.roundoff + np.abs(c) @ roundoff[:, 1],
        ]
        return GalerkinProjection(
            self._pencil.units.eigenvalue(theta), c, factor, column_roundoff, self._load.scale
        )

    def estimate(self) -> GalerkinProjection:
        """Return the projection with sketched residuals, which gives estimates, not bounds.

        Its Ritz pairs are stored for `residual` and `resolvent_residuals`.
        """
        theta, self._rotation = self._ritz_pairs()
        c = self._load_products @ self._rotation
        Mz, Sz = self._rotation.T @ self._sketches
        self._theta = theta
        residuals = np.vstack([Sz / theta[:, None] - Mz, self._load_sketch - c @ Mz])
        # This round-off includes the cancellation in combining the basis vectors into Ritz vectors.
        # `certify` removes that part, by making the Ritz vectors the basis.
        roundoff = np.sqrt(self._rotation.T**2 @ self._roundoff**2)
        self._estimate = self._projection(theta, c, r_factor(residuals.T), roundoff)
        return self._estimate

    def residual(self, terms: Array) -> Array:
        """Return the sum of the last `estimate`'s residual columns, with the weights `terms`."""
        theta, c = self._theta, self._estimate.load
        # With the weights dⱼ, the sum is S Σ (dⱼ / θⱼ) zⱼ − M Σ (dⱼ + d₀ cⱼ) zⱼ + d₀ b.
        d, d0 = terms[:-1], terms[-1]
        result = self._pencil.stiffness(self._rotation @ (d / theta) @ self.rows)
        result -= self._pencil.mass(self._rotation @ (d + d0 * c) @ self.rows)
        result += d0 * self._load.vector
        return result

    def resolvent_residuals(self, shifts: Array) -> Array:
        """Return the residuals of the Galerkin solutions of shifted systems, one in each row.

        Each row (α, β) of `shifts` stands for (αS + βM) w = b, in the pencil's units. The solutions
        use the Ritz pairs of the last `estimate`.
        """
        theta, c = self._theta, self._estimate.load
        ritz_coefficients = c / (shifts[:, :1] * theta + shifts[:, 1:])
        solutions = ritz_coefficients @ self._rotation.T @ self.rows
        return self._A_h.solver.residuals(shifts, [self._load.vector] * len(solutions), solutions)

    def sketch_correction(self, residual: Array) -> float:
        """Return the ratio of a residual's norm, as `certify` measures it, to its sketch's norm."""
        weighted = residual.copy()
        sketch = self._comm.sum(self._sketch(residual))
        self._pencil.apply_inverse_root_mass(weighted)
        return float(np.sqrt(self._comm.sum(weighted @ weighted) / max(sketch @ sketch, TINY)))

    def certify(self) -> GalerkinProjection:
        """Return the projection with the true residuals, which gives error bounds.

        The basis vectors are replaced in place by the Ritz vectors. Call `resume` before extending
        the basis again. If the lowest Ritz value lies below the spectrum's enclosure, the operator
        computes that enclosure anew.
        """
        pencil = self._pencil
        n, rows = self.size, self.rows
        theta, rotation = self._ritz_pairs()
        step = max(_CHUNK_SIZE // (n + 1), _MIN_CHUNK_ASPECT * n)
        chunks = [slice(start, start + step) for start in range(0, rows.shape[1], step)]
        for chunk in chunks:
            rows[:, chunk] = rotation.T @ rows[:, chunk]
        c = self._comm.sum(rows @ self._load.vector)

        residuals = np.empty((n + 1, rows.shape[1]))
        roundoff = np.reshape([pencil.local_roundoff_squared(z) for z in rows], (n, 2))
        residuals[n] = self._load.vector
        for start in range(0, n, PRODUCT_BLOCK_SIZE):
            block = slice(start, min(start + PRODUCT_BLOCK_SIZE, n))
            Mz = pencil.mass(rows[block])
            Sz = pencil.stiffness(rows[block], residuals[block])
            if not start:  # the lowest Ritz value must not lie below the spectrum's enclosure
                energy, mass = self._comm.sum([rows[0] @ Sz[0], rows[0] @ Mz[0]])
                quotient = energy / mass * (1 + ENTRY_ROUNDOFF)
                self._A_h.eigensolver.check_rayleigh_quotient(quotient, rows[0])
            # Sz has rows of `residuals`, which become rⱼ / θⱼ in place. The last row becomes r₀.
            Sz /= theta[block, None]
            Sz -= Mz
            residuals[n] -= c[block] @ Mz
            del Mz  # memory use peaks in the next line
            pencil.apply_inverse_root_mass(Sz)
        pencil.apply_inverse_root_mass(residuals[n])

        # TSQR, first over this rank's blocks and then over the ranks. A Cholesky factor of the Gram
        # matrix would lose half the digits.
        factors = [r_factor(residuals[:, chunk].T) for chunk in chunks]
        local = r_factor(np.vstack([np.zeros((0, n + 1)), *factors]))
        factor = self._comm.mpi.allreduce(local, op=lambda a, b: r_factor(np.vstack([a, b])))
        return self._projection(theta, c, factor, np.sqrt(self._comm.sum(roundoff)))

    def resume(self) -> None:
        """Recompute the inner products and sketches after `certify`, so that the basis can grow."""
        rows = self.rows
        self._clear()
        for z in rows:
            self._record(z, self._mass_products(z))
