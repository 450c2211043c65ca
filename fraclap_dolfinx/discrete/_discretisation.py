"""The finite element discretisation behind an `EllipticOperator`.

It connects the UFL forms to the package `algebra`, which knows only matrices and vectors. It
assembles the stiffness matrix S of the form a and the mass matrix M of the form m on the free dofs,
and builds the discrete operator A_h = M⁻¹S from them. It also converts a user's loads to free
vectors, and free vectors back to fields (`constraints/_free_dofs.py` defines both terms).

The pair (S, M) is the *pencil*. Both matrices are scaled to entries of about 1, so `algebra` works
in *the pencil's units* and not in the user's (`algebra/pencil/_units.py`). The *lifting* is the
discrete harmonic extension of non-zero Dirichlet values (`constraints/_lifting.py`).
"""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from .._arrays import Array
from .._errors import ConvergenceError, warn_accuracy
from ..algebra._discrete_operator import DiscreteOperator
from ..algebra.eigen._mass_bound import computed_mass_bound
from ..algebra.pencil._nullspace import NullSpace, piecewise_constants
from ..algebra.pencil._pencil import Pencil, ScaledMatrix, SolverHints
from ..algebra.pencil._scaled_load import ScaledLoad
from ..algebra.runtime._garbage import free_dropped
from ..algebra.runtime._options import Options
from ..algebra.runtime._ownership import OwnedDict
from .amg_hints._nullspaces import NullSpaceLike, nullspace_vectors, rigid_body_modes
from .amg_hints._p1_level import has_p1_level, p1_interpolation
from .assembly._forms import FormCompiler, check_form
from .assembly._loads import Load, LoadAssembler, finite
from .assembly._matrices import Assembler
from .assembly._snapshot import CoefficientSnapshot, FrozenForms
from .constraints._free_dofs import FreeDofs
from .constraints._lifting import Lifting, lift
from .mesh._environment import cpp_object
from .spaces._reference_cell import elementwise_mass_bound
from .spaces._space import Space

# If the relative round-off of all cells' Jacobians is below this value, the worst cell's is used
# for every dof. That saves a pass over the cells, and adds little to the error bound.
_SMALL_JACOBIAN_ERROR = 1e-12
# A load's part in the null space is attributed to discretisation error, and causes no warning, if
# its fraction of the load is below the relative cell size. On a very coarse mesh that rule would
# hide real mistakes, so the threshold is capped at this value.
_MAX_SILENT_NULLSPACE_FRACTION = 0.1


class NamedLoad(NamedTuple):
    """A user's load f, with its name in error messages.

    Its load vector is that of f − c w, where w is the lifting and c is `lifting_multiple`.
    """

    name: str
    f: Load
    lifting_multiple: float = 0.0


def _checked_forms(space: Space, a: ufl.Form | None, m: ufl.Form | None) -> FrozenForms:
    """Check the user's forms a and m, fill in the defaults, and copy their coefficients."""
    if a is None and space.V.ufl_element().discontinuous:
        raise ValueError(
            "V is a discontinuous space, on which the default form couples no two cells: use a "
            "continuous space, or pass an interior penalty form as a="
        )
    u = ufl.TrialFunction(space.V)
    v = ufl.TestFunction(space.V)
    dx = ufl.dx(space.mesh)
    for name, form in (("a", a), ("m", m)):
        if form is not None:
            check_form(name, form, 2, space)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx if a is None else a
    # The copies are needed because the forms are used again later, when the user may have changed
    # the coefficients.
    return FrozenForms(space, a, ufl.inner(u, v) * dx if m is None else m)


def hints_for(dofs: FreeDofs, compiler: FormCompiler) -> SolverHints:
    """Return the properties of a space from which the linear solvers are chosen and set up."""
    return SolverHints(
        dimension=dofs.space.mesh.topology.dim,
        degree=dofs.space.V.element.basix_element.degree,
        near_nullspace=partial(rigid_body_modes, dofs) if dofs.space.block > 1 else None,
        p1_interpolation=partial(p1_interpolation, dofs) if has_p1_level(dofs) else None,
        cache_dir=compiler.cache_dir,
    )


def _assembly_jacobian_error(dofs: FreeDofs, *, centred: bool = True) -> Array:
    """Return the relative error of assembly due to the cells' Jacobians, per free dof. Collective.

    `centred` says whether the mesh is translated to the origin for the assembly.
    """
    space = dofs.space
    jacobian_error = dofs.space.geometry.jacobian_error(centred=centred)
    largest = 0.0 if jacobian_error is None else space.comm.max(jacobian_error)
    if jacobian_error is None or largest < _SMALL_JACOBIAN_ERROR:
        return np.broadcast_to(largest, dofs.positions.shape)
    # Each dof gets the largest error of its cells on this rank. These values are then summed over
    # the ranks and the periodic partners, which can only overestimate their maximum.
    dof_errors = np.zeros((space.size // space.block, space.block))
    nodes = space.V.dofmap.list[: len(jacobian_error)]
    np.maximum.at(dof_errors, nodes, jacobian_error[:, None, None])
    return dofs.restrict(space.accumulate(dof_errors.ravel()))


class Discretisation:
    """The stiffness form a and the mass form m, assembled on the free dofs of a space.

    The constructor and every method are collective.

    Attributes:
        A_h: The discrete operator: the matrices, with their null space, solver and spectrum.
        frozen: The forms, with private copies of the user's coefficients. `a` and `m` use these
            copies.
        snapshot: The values of the user's coefficients and Dirichlet conditions at assembly.
        assemble: A callable that turns a user's load into a load vector on the owned dofs.
        attached: A cache, by type, of objects that other packages derive from this discretisation.
            They are destroyed with it.
    """

    def __init__(
        self,
        dofs: FreeDofs,
        bcs: Sequence[fem.DirichletBC],
        a: ufl.Form | None,
        m: ufl.Form | None,
        nullspace: NullSpaceLike,
        compiler: FormCompiler,
        options: Options,
    ) -> None:
        self.dofs = dofs
        self.space = dofs.space
        self.comm = dofs.space.comm
        free_dropped(self.comm)
        with self.comm.collective_errors():
            self.frozen = _checked_forms(self.space, a, m)
            self._nullspace = list(nullspace) if isinstance(nullspace, Iterator) else nullspace
        self.snapshot = CoefficientSnapshot(self.space, self.frozen.originals, bcs)
        self.a, self.m = self.frozen.forms
        self.compiler = compiler
        self._options = options
        # The bound on the mass matrix's eigenvalues from a single cell needs the exactly integrated
        # default mass form. It also fails on a periodic mesh that is only one cell wide, so it is
        # not used with periodic constraints at all.
        has_exact_default_mass = m is None and not compiler.quadrature and not dofs.periodic
        self._elementwise_bound: float | None = None
        if has_exact_default_mass and self.space.geometry.is_affine:
            self._elementwise_bound = elementwise_mass_bound(self.space)
        # To save memory, the assembler is kept only after the first update.
        self._assembler: Assembler | None = None
        self._component_labels: Array | None = None
        self._assemble(Assembler(dofs, compiler, self.a, self.m))
        self.assemble = LoadAssembler(self.space, compiler, self.m)

    def _assemble(self, assembler: Assembler) -> None:
        """Assemble both matrices with the snapshot's coefficients, and build `A_h` from them."""
        self.frozen.load_snapshot(self.snapshot)
        self._S = assembler("a")
        self._M = assembler("m")
        if self._component_labels is None:
            self._component_labels = assembler.components()
        self.A_h = self._make_operator(self._S.scaled, self._M.scaled, self._elementwise_bound)
        self.attached = OwnedDict[type, Any]()
        # The last g / max |g| with its lifting. Copies with other Dirichlet values share this list.
        self._last_lifting: list[tuple[Array, Lifting]] = []

    def _make_operator(
        self, S: ScaledMatrix, M: ScaledMatrix, mass_bound: float | None
    ) -> DiscreteOperator:
        """Return the discrete operator of two matrices, with its null space.

        `mass_bound` is a lower bound on the eigenvalues of diag(M)⁻¹M. If it is None, one is
        computed.
        """
        dofs = self.dofs
        hints = hints_for(dofs, self.compiler)
        pencil = Pencil(self.comm, S, M, hints, _assembly_jacobian_error(dofs))
        pencil.set_mass_lower_bound(mass_bound or computed_mass_bound(pencil))
        assert self._component_labels is not None
        # The labels name connected components of the mesh, not components of a vector space.
        vector_components = dofs.positions % self.space.block
        constants = piecewise_constants(pencil, self._component_labels, vector_components)
        user_vectors = nullspace_vectors(dofs, self._nullspace)
        roundoff = self.space.geometry.coordinate_roundoff
        nullspace = NullSpace(pencil, constants, user_vectors, roundoff)
        return DiscreteOperator(pencil, nullspace, self._options)

    def with_stiffness(self, S: ScaledMatrix) -> DiscreteOperator:
        """Return a new discrete operator with the stiffness matrix S and a copy of the mass matrix.

        S must have the same sparsity pattern as the present stiffness matrix.
        """
        pencil = self.A_h.pencil
        M = ScaledMatrix(pencil.M.matrix.copy(), pencil.M.unit, pencil.M.row_sizes)
        return self._make_operator(S, M, pencil.mass_lower_bound)

    def _with_dirichlet_values(self, is_dirichlet: Array, values: Array) -> "Discretisation":
        new = copy(self)
        vars(new).pop("lifting", None)  # the cached property belongs to the old values
        new.dofs = self.dofs.with_values(is_dirichlet, values)
        new.attached = OwnedDict()
        return new

    def with_values(self, is_dirichlet: Array, values: Array) -> "Discretisation":
        """Return a copy with new Dirichlet values, which shares the matrices and solvers.

        Raises:
            ValueError: If the mesh has moved.
        """
        self.space.geometry.check()
        new = self._with_dirichlet_values(is_dirichlet, values)
        new.snapshot = self.snapshot.with_current_dirichlet_values()
        return new

    def successor(self, is_dirichlet: Array, values: Array) -> "Discretisation":
        """Return the discretisation for the current coefficients and the given Dirichlet values.

        The matrices are shared if no coefficient has changed and the user gave no null space.
        `self` stays usable. But both objects share `frozen`, so whichever is used next must first
        pass its snapshot to `frozen.load_snapshot`.
        """
        new = self.with_values(is_dirichlet, values)
        if self._nullspace is None and not self.snapshot.has_new_coefficients():
            return new
        new._assembler = self._assembler or Assembler(self.dofs, self.compiler, self.a, self.m)
        new.snapshot = self.snapshot.with_current_values()
        new._assemble(new._assembler)
        try:
            new.A_h.inherit(self.A_h)
            new.A_h.interval()  # enclosing the spectrum raises an error for an indefinite form
        except (ValueError, ConvergenceError):
            new.destroy()
            raise
        return new

    @property
    def has_lifting(self) -> bool:
        """Whether some Dirichlet value is not zero."""
        return self.dofs.max_dirichlet_value > 0

    def _dirichlet_products(self) -> tuple[Array, Array]:
        """Return S g and M g on the owned dofs, in the pencil's units.

        Here S and M are the matrices on all dofs, and g is the field of Dirichlet values, divided
        by its largest absolute value.
        """
        g = self.dofs.dirichlet_values / self.dofs.max_dirichlet_value
        return self._S.constrained_product(g), self._M.constrained_product(g)

    def boundary_load(self, alpha: float, beta: float) -> Array:
        """Return α a(g, v) + β m(g, v) on the owned dofs, for the Dirichlet values g."""
        Sg, Mg = self._dirichlet_products()
        units = self.A_h.pencil.units
        max_value = self.dofs.max_dirichlet_value
        return alpha * units.stiffness * (max_value * Sg) + beta * units.mass * (max_value * Mg)

    @cached_property
    def lifting(self) -> Lifting | None:
        """The discrete harmonic extension of the Dirichlet values, or None if they are all zero.

        It takes no solve if only their size has changed, as for a `Constant` that moves in time.
        """
        if not self.has_lifting:
            return None
        size, last = self.dofs.max_dirichlet_value, self._last_lifting
        g = self.dofs.dirichlet_values / size
        if not last or self.comm.any(g != last[0][0]):
            last[:] = [(g, lift(self.dofs, self.A_h, *self._dirichlet_products()))]
        return last[0][1].scaled(size)

    def extension(self, field: Array) -> Array:
        """Return the discrete harmonic extension of a field's values at the Dirichlet dofs."""
        g = self.space.with_ghosts(np.where(self.dofs.is_dirichlet, field[: self.space.owned], 0.0))
        lifting = self._with_dirichlet_values(self.dofs.is_dirichlet, g).lifting
        return lifting.norm * lifting.field if lifting else g

    def mass_load(self, field: Array) -> Array:
        """Return m(field, v) as a free vector. Only the owned entries of the field are read."""
        pencil = self.A_h.pencil
        return pencil.units.mass * self._M.times(field, pencil.mass)

    def mass_norm(self, field: Array) -> float:
        """Return the norm in `m` of a field that has zero Dirichlet values."""
        return abs(float(self.comm.sum(self.mass_load(field) @ self.dofs.to_free(field)))) ** 0.5

    def vector(self, name: str, f: Load) -> Array:
        """Return the load vector of a user's load f, as a free vector.

        For a real `Function` in V this is a product with the mass matrix, and needs no assembly.
        """
        function: fem.Function = f
        V = cpp_object(self.space.V)
        is_in_V = isinstance(f, fem.Function) and cpp_object(function.function_space) is V
        if self.comm.any(not is_in_V or function.dtype != np.float64):
            return self.dofs.restrict(self.assemble(name, f))
        self.space.geometry.check()
        return self.mass_load(finite(name, function.x.array[: self.space.owned], self.space))

    def load(self, source: NamedLoad, A_h: DiscreteOperator | None = None) -> ScaledLoad:
        """Assemble a user's load, and scale it for `A_h`, which by default is `self.A_h`."""
        name, f, lifting_multiple = source
        b = self.vector(name, f)
        lifting_load = None
        if lifting_multiple and self.lifting:
            lifting_load = lifting_multiple * self.lifting.load
        # A form that the user has compiled is assembled without translating the mesh to the origin,
        # so its Jacobians have more round-off.
        jacobian_error = None
        if isinstance(f, fem.Form):
            jacobian_error = _assembly_jacobian_error(self.dofs, centred=False)
        return (A_h or self.A_h).load(b, less=lifting_load, jacobian_error=jacobian_error)

    def field(self, x: Array, scale: float = 1.0, out: Array | None = None) -> Array:
        """Convert `scale` times a free vector in the pencil's units to a field in the user's units.

        If `out` is given, the field is written into it, and its Dirichlet values are kept.
        """
        return self.dofs.to_field(x * self.A_h.pencil.units.field(scale), out)

    def warn_of_removed_fraction(self, fraction: float) -> None:
        """Warn if a load's `fraction` in the null space is too large for discretisation error."""
        topology = self.space.mesh.topology
        # N equal cells in d dimensions have the size N^(−1/d), relative to the size of the mesh.
        relative_cell_size = topology.index_map(topology.dim).size_global ** (-1 / topology.dim)
        if fraction > min(relative_cell_size, _MAX_SILENT_NULLSPACE_FRACTION):
            warn_accuracy(
                f"{fraction:.2%} of the load lies in the kernel of the operator (its null space), "
                "where the problem has no solution, and was removed: subtract it from the load, "
                "or add a reaction term"
            )

    def destroy(self, successor: "Discretisation | None" = None) -> None:
        """Destroy the `attached` objects, and `A_h` too unless `successor` shares it."""
        self.attached.destroy()
        if successor is None or successor.A_h is not self.A_h:
            self.A_h.destroy()
