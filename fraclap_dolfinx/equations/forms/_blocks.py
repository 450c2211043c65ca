"""Sparse matrices on all dofs, constrained ones included: mass matrices and form derivatives."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.fem import petsc
from scipy import sparse
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.analysis import extract_type

from ..._arrays import Array
from ...algebra.runtime._ownership import ResourceOwner
from ...discrete.assembly._forms import FormCompiler, is_zero
from ...discrete.assembly._snapshot import CoefficientSnapshot
from ...discrete.mesh._environment import cpp_object
from ...discrete.spaces._space import Space


class SparseBlock(ResourceOwner):
    """The matrix of a bilinear form, compiled and assembled on demand.

    `is_stale` is collective, and so is every method that compiles, assembles or multiplies.

    Attributes:
        has_gradients: Whether the form has a spatial derivative of the test or the trial function.
        frobenius_norm: The matrix's norm, which `assemble` sets.
        version: The number of times that the matrix has been assembled.
    """

    def __init__(self, name: str, form: ufl.Form, space: Space, compiler: FormCompiler) -> None:
        self.form, self._name, self._space, self._compiler = form, name, space, compiler
        gradients = extract_type(expand_derivatives(form), ufl.classes.Grad)
        # The number of the argument in each gradient: 0 for the test function, 1 for the trial one.
        self._gradients = {
            g: extract_arguments(g)[0].number() for g in gradients if extract_arguments(g)
        }
        self.has_gradients = bool(self._gradients)
        self._snapshot: CoefficientSnapshot | None = None
        self.version = 0

    @classmethod
    def derivative(
        cls, name: str, form: ufl.Form, function: fem.Function, space: Space, compiler: FormCompiler
    ) -> "SparseBlock | None":
        """Return the derivative of a linear form with respect to a function, or None if zero."""
        if function not in form.coefficients():
            return None
        trial = ufl.TrialFunction(function.function_space)
        block = expand_derivatives(ufl.derivative(form, function, trial))
        return None if is_zero(block) else cls(f"the derivative of {name}", block, space, compiler)

    @cached_property
    def reaction(self) -> "SparseBlock | None":
        """The block without its diffusion, or None if nothing else is left.

        A block has diffusion if it has gradients of both the test and the trial function. The trial
        function's gradients are then set to zero. Any other block is its own reaction part.
        """
        if len(set(self._gradients.values())) < 2:
            return self
        of_trial = {g: ufl.zero(*g.ufl_shape) for g, number in self._gradients.items() if number}
        form = ufl.replace(self.form, of_trial)
        if is_zero(form):
            return None
        return self.own(SparseBlock(self._name, form, self._space, self._compiler))

    @cached_property
    def _compiled(self) -> fem.Form:
        return self._compiler(self._name, self.form)

    @cached_property
    def _objects(self) -> tuple[PETSc.Mat, PETSc.Vec, PETSc.Vec]:
        """The PETSc matrix, and work vectors for its input and its output."""
        # DOLFINx would create the matrix on the mesh's communicator, where it is never freed if the
        # user drops the equation without closing it.
        pattern = fem.create_sparsity_pattern(self._compiled)
        pattern.finalize()
        matrix = cpp.la.petsc.create_matrix(self._space.comm.mpi, cpp_object(pattern))
        right, left = map(self.own, matrix.createVecs())
        return self.own(matrix), right, left

    @property
    def matrix(self) -> PETSc.Mat:
        """The matrix of the last `assemble`."""
        return self._objects[0]

    def is_stale(self) -> bool:
        """Return whether the matrix was never assembled, or a coefficient has changed since."""
        return self._snapshot is None or self._snapshot.has_new_coefficients()

    def assemble(self) -> "SparseBlock":
        """Assemble the matrix if it is stale, and return this block."""
        if self.is_stale():
            self.version += 1
            self.matrix.zeroEntries()
            with self._compiler.assembling(self._compiled):
                petsc.assemble_matrix(self.matrix, self._compiled)
            self.matrix.assemble()
            vars(self).pop("node_blocks", None)  # clears the cached property
            self.frobenius_norm = float(self.matrix.norm())
            coefficients = [*self.form.coefficients(), *self.form.constants()]
            self._snapshot = CoefficientSnapshot(self._space, coefficients, [])
        return self

    def times(self, values: Array) -> Array:
        """Return the matrix times a function's dof values, as a load on the owned dofs."""
        matrix, right, left = self._objects
        right.array[:] = values[: right.local_size]
        matrix.mult(right, left)
        return np.array(left.array_r)

    @cached_property
    def node_blocks(self) -> Array:
        """The block diagonal: for each owned node, the matrix that couples its components."""
        matrix, _, left = self._objects
        count = self._space.block
        if count == 1:
            matrix.getDiagonal(left)
            return np.array(left.array_r).reshape(-1, 1, 1)
        # Take the columns that this rank owns. PETSc lists the CSR arrays in SciPy's reverse order.
        local = matrix.getDiagonalBlock()
        rows = sparse.csr_matrix(local.getValuesCSR()[::-1], shape=local.size)
        # Component a of node n is the dof n * count + a.
        pairs = [rows[a::count, b::count].diagonal() for a, b in np.ndindex(count, count)]
        return np.transpose(pairs).reshape(-1, count, count)

    @property
    def diagonal(self) -> Array:
        """The diagonal, by node and component."""
        return self.node_blocks.diagonal(axis1=1, axis2=2)
