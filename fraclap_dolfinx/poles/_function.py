"""The public class `OperatorFunction`, which applies a function φ(A) to many loads.

It replaces φ by a rational approximant such as Σ ωₖ / (λ + tₖ), with the weights ωₖ and the shifts
tₖ. Then φ(A) f ≈ Σ ωₖ (S + tₖM)⁻¹ b, where S and M are the stiffness and mass matrices, and b is
the load vector of f. This module checks the arguments, and converts between DOLFINx's functions and
vectors on the free dofs. `_certified.py` does the computation. See "Fixed poles" in
docs/method.md.
"""

from functools import partial

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from .. import _checks as check
from .._arrays import Array
from ..algebra.runtime._progress import Progress
from ..algebra.runtime._threads import one_thread
from ..discrete._discretisation import Discretisation, NamedLoad
from ..discrete._operator import EllipticOperator, checked_discretisation
from ..discrete.assembly._loads import Load
from ..offline._fields import Solution
from ..offline._tolerance_check import ToleranceCheck
from ..scalar._user import Phi
from ._certified import LINEAR, CertifiedFunction
from ._shell import ShellMatrix, ShellSum


def _check_linear(discrete: Discretisation) -> None:
    if discrete.has_lifting:
        raise ValueError(
            "OperatorFunction is linear, so it needs zero Dirichlet values, and A's bcs have "
            "others: subtract their lifting from u, and apply it to the difference"
        )


class OperatorFunction:
    """A function φ(A) of an operator, prepared for many loads by a rational approximation.

    The poles are fixed, so a load costs one shifted solve for each term, and the map is linear and
    symmetric up to the tolerance of those solves. The operator must stay open while this object is
    in use. After `A.update()`, or if `phi` gives other values than before, the next call prepares
    everything anew. Every call is collective.

    Args:
        A: An operator with zero Dirichlet values.
        phi: A number p, for Aᵖ, or a vectorised function as in `apply`. If A has a null space and
            φ(0) is not finite, each load's part in the null space is dropped.
        rtol: Asks for `error_bound` ≤ rtol ‖φ(A) f‖, for every load.
        factorise: Whether to keep a Cholesky factor for each pole, or to use the operator's own
            solver. By default, small problems get factors at once, and larger ones once they would
            have saved their own cost. The default makes none if they do not fit into memory, on
            large meshes in 3D, or if `petsc_options` choose an iterative solver.

    Raises:
        ValueError: If real poles cannot approximate `phi` to `rtol`, or if `A` has non-zero
            Dirichlet values.

    Example:
        >>> with fl.OperatorFunction(A, -0.5, rtol=1e-6) as phi_A:
        ...     results = [phi_A(f) for f in (1.0, lambda x: x[0])]
    """

    def __init__(
        self,
        A: EllipticOperator,
        phi: Phi,
        *,
        rtol: float = 1e-8,
        factorise: bool | None = None,
    ) -> None:
        discrete = checked_discretisation(A)
        with discrete.comm.same_arguments() as same:
            rtol = same.positive("rtol", rtol)
            factorise = None if factorise is None else same.flag("factorise", factorise)
        self._A, self._arguments = A, (phi, rtol, factorise)
        self._certified: CertifiedFunction | None = self._prepared(discrete)
        self._is_closed = False

    def _prepared(self, discrete: Discretisation) -> CertifiedFunction:
        """Fit the approximant, and make the factors if they are wanted at once."""
        _check_linear(discrete)
        phi, rtol, factorise = self._arguments
        A_h = discrete.A_h
        with one_thread():
            certified = CertifiedFunction(A_h, A_h.function("phi", phi), rtol, factorise)
            certified.solver.factors()
        return certified

    def _open(self) -> tuple[Discretisation, CertifiedFunction]:
        """Return the discretisation and the approximation, made anew if A or φ has changed."""
        if self._is_closed:
            raise ValueError("the OperatorFunction is closed: make a new one")
        discrete, certified = checked_discretisation(self._A), self._certified
        A_h = discrete.A_h
        _check_linear(discrete)
        if certified is None or certified.A_h is not A_h or A_h.has_changed(certified.phi):
            self._release()
            certified = self._certified = self._prepared(discrete)
        return discrete, certified

    def _release(self) -> None:
        certified, self._certified = self._certified, None
        if certified is not None:
            certified.destroy()

    def __call__(self, f: Load, *, u: fem.Function | None = None) -> Solution:
        """Return φ(A) f with its error bound, in a new function or in `u`, which may be `f`.

        Iterative solves start from those of the last few calls, so the result may depend on those
        calls, within its bound. An `AccuracyWarning` is issued if the bound misses `rtol`.
        """
        discrete, certified = self._open()
        with discrete.comm.collective_errors():
            discrete.space.check_target(u)
        with one_thread():
            load = discrete.load(NamedLoad("f", f))
            ((x, scale, norm, parts, tolerance_check),) = certified.apply([load], warm_start=True)
            removed_fraction = certified.removed_fraction(load)
        discrete.warn_of_removed_fraction(removed_fraction)
        tolerance_check.warn_if_missed(certified.rtol)
        u = discrete.space.function(discrete.field(x, scale), into=u)
        return Solution(u, parts.total, len(certified.solver), norm, parts, removed_fraction)

    def apply_many(self, fields: ArrayLike, *, progress: bool = False) -> Array:
        """Return φ(A) of each row of an array. Rows and results are laid out as `u.x.array`.

        The rows are solved for in blocks, which is faster than one by one. Each row's error bound
        is checked, and an `AccuracyWarning` names the worst row if any misses `rtol`.
        """
        discrete, certified = self._open()
        space = discrete.space
        with space.comm.collective_errors():
            rows = check.rows("fields", fields, space.size, space.owned)
        space.comm.assert_same(fields=len(rows))
        what = f"apply_many for {len(rows):,} fields"
        remedy = "pass them in batches"
        space.comm.check_memory(len(rows) * space.largest_size, what, remedy)
        space.geometry.check()
        results = np.zeros((len(rows), space.size))
        worst, worst_index = ToleranceCheck(), 0
        removed_fraction = 0.0
        with one_thread():
            blocks = certified.solver.blocks(len(rows))
            display = Progress("apply_many", space.comm, progress)
            for block in blocks:
                loads = [discrete.A_h.load(discrete.mass_load(rows[i])) for i in block]
                block_results = certified.apply(loads, warm_start=True)
                for index, applied in zip(block, block_results, strict=True):
                    discrete.field(applied.vector, applied.scale, results[index])
                    if worst.or_worse(applied.tolerance_check) is not worst:
                        worst, worst_index = applied.tolerance_check, index
                removed_fraction = max(removed_fraction, *map(certified.removed_fraction, loads))
                display.show(block.stop / len(rows), f"{block.stop:,} of {len(rows):,} fields")
        discrete.warn_of_removed_fraction(removed_fraction)
        worst.warn_if_missed(certified.rtol, f" The worst row is fields[{worst_index}].")
        return results

    def _action(self, x: Array, is_form: bool) -> Array:
        """Apply `matrix()` to x if `is_form`, or else apply `preconditioner()`.

        These are M φ(A) x and φ(A) M⁻¹x on the free dofs. Dirichlet dofs keep their entries of x.
        """
        discrete, certified = self._open()
        dofs = discrete.dofs
        with discrete.comm.collective_errors():
            if len(x) != discrete.space.owned:
                raise ValueError(
                    f"the vector has {len(x)} local entries, and V has {discrete.space.owned}"
                )
        with one_thread():
            b = dofs.restrict(x)
            if is_form:
                # The orthogonal projection of x onto the fields that satisfy the constraints.
                nearest = dofs.to_field(dofs.averaged(b))
                b = discrete.mass_load(nearest)
            on_nullspace = None if is_form else certified.definite_at_zero
            load = discrete.A_h.load(b)
            (result,) = certified.apply([load], on_nullspace=on_nullspace, linearity=LINEAR)
            field = discrete.field(result.vector, result.scale)
            if not is_form:
                return np.where(dofs.is_dirichlet, x, field[: len(x)])
            product = dofs.to_field(dofs.averaged(discrete.mass_load(field)))
            # The matrix is the identity on the part of x that violates the constraints.
            return product[: len(x)] + (x - nearest[: len(x)])

    def matrix(self) -> PETSc.Mat:
        """Return a matrix-free matrix of the form m(φ(A) u, v), which the caller destroys.

        It is laid out as DOLFINx's matrices are, with unit rows and columns for Dirichlet dofs.
        Dofs that a periodic constraint identifies each get an equal part of their common row. The
        matrix can be scaled, shifted, copied and added to other matrices.
        """
        space = self._open()[0].space
        sizes = space.owned, space.V.dofmap.index_map.size_global * space.block
        action = partial(self._action, is_form=True)
        return ShellMatrix.of(action, sizes, space.block, space.comm.mpi)

    def preconditioner(self) -> object:
        """Return a context for PETSc's `python` PC that maps a residual r to φ(A) M⁻¹r.

        With `phi` = −s it inverts the `matrix()` of `phi` = s. Dirichlet dofs pass through
        unchanged. If φ(0) is zero or not finite, the null space gets the value of φ at about the
        lowest positive eigenvalue, so that the map stays definite.
        """
        self._open()
        return ShellSum(partial(self._action, is_form=False))

    def close(self) -> None:
        """Free the factors. Results stay usable; a `matrix()` or `preconditioner()` does not."""
        self._is_closed = True
        self._release()

    def __repr__(self) -> str:
        phi, rtol, _ = self._arguments
        name = getattr(phi, "__name__", "a function") if callable(phi) else f"the power {phi}"
        state = "closed" if self._certified is None else f"{len(self._certified.solver)} poles"
        return f"<OperatorFunction: {name}, rtol {rtol:g}, {state}>"

    def __enter__(self) -> "OperatorFunction":
        self._open()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
