"""The public face of an assembled operator."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .. import _checks as check
from .._arrays import length
from .._errors import ConvergenceError, warn_accuracy
from ..algebra._options import Options
from ..algebra._parallel import one_thread
from ..algebra._spectrum import Spectrum
from ._forms import Compiler
from ._space import Space
from ._truth import Truth


class EllipticOperator:
    """The operator A = M⁻¹S of two symmetric, positive bilinear forms.

    Both matrices are assembled once, here. Later changes to the forms' coefficients or to the
    Dirichlet values do not reach the operator. The constructor and every method are collective.

    Args:
        V: A scalar or vector Lagrange space.
        bcs: Dirichlet conditions; `[]` for natural ones. Non-zero values are lifted harmonically.
        a: The stiffness form, by default ∇u·∇v.
        m: The mass form, by default u·v. It defines every norm, and the load m(f, v) of a field f.
        nullspace: Functions in V that span the kernel of `a`. Constants are found without it.
        petsc_options_prefix: The prefix of this operator's solvers, by default "fraclap_".
        petsc_options: Options for the KSP of the truth solves and, as `eps_*`, for SLEPc.
        form_compiler_options: Passed to `dolfinx.fem.form`.
        jit_options: Passed to `dolfinx.fem.form`.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        bcs: Iterable[fem.DirichletBC],
        *,
        a: ufl.Form | None = None,
        m: ufl.Form | None = None,
        nullspace: Any = None,
        petsc_options_prefix: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        with one_thread():
            space = Space(V, bcs)
            with space.team.together():
                options = Options(petsc_options_prefix, petsc_options)
                compiler = Compiler(space, form_compiler_options, jit_options)
            self._truth: Truth | None = Truth(space, a, m, nullspace, compiler, options)
        self._V = V

    @property
    def V(self) -> fem.FunctionSpace:
        """The function space."""
        return self._V

    def solve_shifted(self, alpha: float, beta: float, f: Any) -> fem.Function:
        """Return the solution of `alpha a(u, v) + beta m(u, v) = f`, with the Dirichlet values.

        The solve is taken to a relative residual of 1e-12, or to round-off. With `beta` = 0 and a
        kernel, the load's part in the kernel is dropped, and the solution has none.

        Raises:
            ConvergenceError: If the linear solver fails.
        """
        truth = truth_of(self)
        space, pencil = truth.space, truth.pencil
        with truth.team.together():
            alpha, beta = check.real("alpha", alpha, minimum=0), check.real("beta", beta, minimum=0)
            if not alpha and not beta:
                raise ValueError("alpha and beta must not both be zero")
        truth.team.agree(alpha=alpha, beta=beta)
        with one_thread():
            b, less = truth.assemble("f", f)[space.free], np.zeros(len(space.free))
            for factor, matrix in ((alpha, pencil.S), (beta, pencil.M)):
                if matrix.on_boundary is not None:
                    size = truth.team.max(np.abs(space.boundary))
                    less += factor * matrix.unit * size * matrix.on_boundary[space.free]
            load, x = truth.load(b, less=less), np.zeros_like(b)
            truth.interval()  # refuses an indefinite form
            if truth.rank and not load.is_zero:
                p, q, size = pencil.mix(alpha, beta)
                x, residual, noise = truth.solver.refine(p, q, load.vector, 1e-12 * load.size)
                if residual > max(1e-8 * load.size, 100 * noise):
                    raise ConvergenceError(
                        f"the linear solver stalled at a relative residual of {residual:.1e}"
                    )
                x /= size
            if beta:
                x += load.kernel @ truth.kernel.rows / beta
            elif truth.kernel.dim and load.scale:
                whole = abs(truth.load_factor([load]).item())
                warn_of_removed_share(truth, load.scale * length(load.kernel) / whole)
            field = space.boundary.copy()
            space.spread(x * (load.scale / pencil.root_mass_unit), field)
        return space.function(field)

    def spectrum(self) -> Spectrum:
        """Return the extremal eigenvalues and an enclosure, without the kernel. It is cached.

        Raises:
            ConvergenceError: If the eigensolver fails.
            ValueError: If `a` is not positive, or there is no eigenvalue.
        """
        truth = truth_of(self)
        if not truth.rank:
            raise ValueError("the operator has no free dofs outside its kernel, so no spectrum")
        with one_thread():
            return truth.finder.spectrum()

    def close(self) -> None:
        """Free the matrices and solvers. Results and models made from the operator stay usable."""
        if self._truth is not None:
            self._truth.destroy()
            self._truth = None

    def __enter__(self) -> "EllipticOperator":
        truth_of(self)
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def truth_of(A: object) -> Truth:
    """Return what is behind an open operator."""
    if not isinstance(A, EllipticOperator):
        raise TypeError(f"A must be an EllipticOperator, not {type(A).__name__}")
    if A._truth is None:
        raise ValueError("the operator A is closed: make a new EllipticOperator")
    return A._truth


def warn_of_removed_share(truth: Truth, share: float) -> None:
    """Warn if more of a load lay in the kernel than a first-order error of the mesh explains."""
    topology = truth.space.mesh.topology
    if share > min(topology.index_map(topology.dim).size_global ** (-1 / topology.dim), 0.1):
        warn_accuracy(
            f"{share:.2%} of the load lies in the kernel of the operator, where the problem has no "
            "solution, and was removed: subtract it from the load, or add a reaction term"
        )
