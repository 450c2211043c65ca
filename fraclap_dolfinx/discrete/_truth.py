"""Everything that an `EllipticOperator` owns, for the offline stage to use."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from .._arrays import EPS, Array
from ..algebra._kernel import Kernel
from ..algebra._ksp import CG, ShiftedKSP, ShiftedMatrix
from ..algebra._options import Options
from ..algebra._pencil import UNCERTAINTY, Pencil
from ..algebra._solver import Solver
from ..algebra._spectrum import QUICK, Sharpness, SpectrumFinder
from ..scalar._interval import Interval
from ._assembly import Assembler
from ._forms import Compiler, check_form, frozen
from ._loads import LoadAssembler
from ._mass import computed_floor, elementwise_floor
from ._space import Space


@dataclass(frozen=True)
class Load:
    """A load without its part in the kernel, in the pencil's units.

    Attributes:
        vector: The free vector b. The whole load has an M⁻¹ norm of at most 1.
        scale: The factor from those units to the user's: a bound on the L² norm of the load.
        noise: A bound on the round-off in `vector`.
        kernel: The part that was removed, in the kernel's basis.
        size: A bound on the M⁻¹ norm of `vector`.
    """

    vector: Array
    scale: float
    noise: float
    kernel: Array
    size: float

    @property
    def is_zero(self) -> bool:
        """Whether nothing but round-off is left outside the kernel."""
        return self.size <= self.noise


@dataclass(frozen=True)
class Lifting:
    """The discrete harmonic extension w of the Dirichlet values.

    Attributes:
        field: w divided by its norm, in the user's units.
        norm: The L² norm of w.
        load: m(w, v) on the free dofs, in the user's units.
        residual: A bound on the norm of A times the error of w, in the user's units.
    """

    field: Array
    norm: float
    load: Array
    residual: float


class Truth:
    """The assembled problem. Every method is collective."""

    def __init__(
        self, space: Space, a: Any, m: Any, nullspace: Any, compiler: Compiler, options: Options
    ) -> None:
        self.space, self.team, self._options = space, space.team, options
        # Free what earlier operators left behind, as far as every rank has dropped it.
        PETSc.garbage_cleanup(self.team.comm)
        has_plain_mass = m is None
        with self.team.together():
            a, m = self._forms(a, m)
        forms = compiler("m", m), compiler("a", a)
        # The plain mass matrix couples all dofs of every cell; only interior facets add to that.
        is_covered = has_plain_mass and not a.integrals_by_type("interior_facet")
        assembler = Assembler(space, list(forms[:1] if is_covered else forms))
        self.pencil = pencil = Pencil(space, assembler("a", forms[1]), assembler("m", forms[0]))
        labels = assembler.components()
        del assembler
        if not 1e-290 < pencil.unit < 1e290:
            raise ValueError("the ratio of a to m is beyond double precision: rescale them")

        is_exact = has_plain_mass and not compiler.has_own_quadrature and space.geometry.is_affine
        self._has_computed_floor = not is_exact
        pencil.set_mass_floor(elementwise_floor(space) if is_exact else computed_floor(pencil))
        self.kernel = Kernel(pencil, labels, nullspace)
        self.rank = space.num_free - self.kernel.dim  # the rank of S
        self.assemble = LoadAssembler(space, compiler, m)
        self.has_lifting = pencil.S.on_boundary is not None
        self._solvers: list[Solver] = []
        self._check_options()

    def _forms(self, a: Any, m: Any) -> tuple[ufl.Form, ufl.Form]:
        V = self.space.V
        if a is None and V.ufl_element().discontinuous:
            raise ValueError(
                "V is a discontinuous space, on which the default form couples no two cells: use a "
                "continuous space, or pass an interior penalty form as a="
            )
        u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(self.space.mesh)
        for name, form in (("a", a), ("m", m)):
            if form is not None:
                check_form(name, form, 2, self.space)
        a = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx if a is None else a
        # Loads are assembled with m later on, when the user's coefficients may have changed.
        return a, ufl.inner(u, v) * dx if m is None else frozen(m, self.space)

    def _check_options(self) -> None:
        if self._options.get("pc_type") or self._options.get("ksp_type"):
            matrix = ShiftedMatrix(self.pencil)
            try:
                ShiftedKSP("petsc_options", matrix, self._options, CG, 1).destroy()
            finally:
                matrix.K.destroy()

    @cached_property
    def solver(self) -> Solver:
        """The truth solver."""
        self._solvers.append(Solver(self.pencil, self.kernel, self._options))
        return self._solvers[-1]

    @cached_property
    def finder(self) -> SpectrumFinder:
        """The eigensolver.

        It never uses a solver of the user's choice: with a weak or an indefinite preconditioner it
        could settle on a mode that is not the lowest, and every bound rests on that mode.
        """
        solver = self.solver
        if not solver.is_default:
            factor = self._options.get("pc_type") in ("lu", "cholesky")
            solver = Solver(self.pencil, self.kernel, Options("fraclap_eigen_"), factor=factor)
            self._solvers.append(solver)
        return SpectrumFinder(solver, self._options)

    def interval(self, sharpness: Sharpness = QUICK) -> Interval:
        """Return an enclosure of the spectrum. If there is no spectrum, any will do."""
        return self.finder.interval(sharpness) if self.rank else Interval(1.0, 1.0)

    def use_computed_mass_floor(self) -> None:
        """Take λ_min of the mass matrix from SLEPc where that beats the bound from one cell."""
        if not self._has_computed_floor:
            self.pencil.set_mass_floor(max(self.pencil.mass_floor, computed_floor(self.pencil)))
            self._has_computed_floor = True

    def read(self, name: str, f: object, *, less: Array | None = None) -> Load:
        """Return a user's load, less a free vector."""
        b = self.assemble(name, f)[self.space.free]
        # A compiled form cannot be moved to the origin.
        loss = self.space.assembly_loss(centred=False) if isinstance(f, fem.Form) else None
        return self.load(b, less=less, loss=loss)

    def load(self, b: Array, *, less: Array | None = None, loss: Array | None = None) -> Load:
        """Return the load `b − less`, from free vectors in the user's units."""
        pencil = self.pencil
        magnitude = np.abs(b) if less is None else np.abs(b) + np.abs(less)
        largest = self.team.max(magnitude)
        if not largest:
            return Load(np.zeros_like(b), 0.0, 0.0, np.zeros(self.kernel.dim), 0.0)
        size = pencil.dual_norm(magnitude / largest)
        vector = (b if less is None else b - less) / largest / size
        kernel = self.kernel.remove_from_load(vector)
        kernel += self.kernel.remove_from_load(vector)
        noise = 2 * UNCERTAINTY + (8 * EPS if self.kernel.dim else 0.0)
        loss = pencil.loss if loss is None else loss
        noise += pencil.dual_norm(loss * (magnitude / largest)) / size
        scale = largest / pencil.root_mass_unit * size
        if not scale < 1e305:
            raise ValueError("the load overflows in double precision: rescale it")
        return Load(vector, scale, noise, kernel, pencil.dual_norm(vector))

    def load_factor(self, loads: Sequence[Load]) -> Array:
        """Return a square F such that ‖F w‖ is the L² norm of the loads' sum with weights w.

        That takes a mass solve per load, and serves only to report the share in the kernel. Without
        a kernel the diagonal of the loads' sizes stands in.
        """
        scales = np.array([load.scale for load in loads])
        if not self.kernel.dim:
            return np.diag(scales)
        kernel = np.array([load.kernel for load in loads])
        gram = kernel @ kernel.T
        for row, load in zip(gram, loads, strict=True):
            if self.rank and not load.is_zero:
                x = self.solver.solve(0.0, 1.0, load.vector, 1e-8)
                row += self.team.sum([other.vector @ x for other in loads])
        values, vectors = self.team.on_root(np.linalg.eigh, gram)
        return np.sqrt(np.abs(values))[:, None] * vectors.T * scales

    @cached_property
    def lifting(self) -> Lifting:
        """The lifting, solved down to round-off. Only if `has_lifting`."""
        space, pencil = self.space, self.pencil
        Sg, Mg = pencil.S.on_boundary, pencil.M.on_boundary
        assert Sg is not None and Mg is not None
        size = self.team.max(np.abs(space.boundary))
        field, w, residual = space.boundary / size, np.zeros(len(space.free)), 0.0
        g_mass = field[: space.owned] @ Mg
        if self.rank:
            self.interval()
            rhs = -Sg[space.free]
            w, residual, noise = self.solver.refine(1.0, 0.0, rhs, 0.0)
            residual += noise + UNCERTAINTY * pencil.dual_norm(rhs)
        space.spread(w, field)
        Mw = pencil.mass(w) + Mg[space.free]
        norm = float(np.sqrt(self.team.sum(w @ (Mw + Mg[space.free]) + g_mass)))
        root = pencil.root_mass_unit
        return Lifting(
            field=field / (norm * root),
            norm=norm * root * size,
            load=Mw * (size * pencil.M.unit),
            residual=residual * size * root * pencil.unit,
        )

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for solver in self._solvers:
            solver.destroy()
        self.pencil.destroy()
        PETSc.garbage_cleanup(self.team.comm)
