"""The extended matrix: a sparse matrix whose Schur complement is the Jacobian, powers included.

Let a power w = φ(A) M⁻¹ b have the rational approximant φ(λ) ≈ Σ ωₖ / (αₖλ + βₖ). Then the change
of its load b, the shifted solutions zₖ and w itself become further blocks of unknowns:

    b = ∂b/∂u δu,    (αₖS + βₖM) zₖ = b − M Z c,    w = Σ ωₖ zₖ + φ(0) Z c,    c = Zᵀb.

Here S and M are A's stiffness and mass matrices, and Z is a basis of its null space. All these
equations are sparse, except for the few rows and columns of c. Eliminating the new unknowns leaves
the Jacobian, up to the approximant's error, whatever its other terms are.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from petsc4py import PETSc

import numpy as np

from ..._arrays import Array
from ...algebra.runtime._ownership import ResourceOwner
from ...discrete.constraints._free_dofs import FreeDofs
from ...poles._approximation import CertifiedFit
from ..system._jacobian import Jacobian
from ..system._powers import OperatorPower

PowerFits: TypeAlias = Mapping[OperatorPower, CertifiedFit]
# With a null space, each shift is at least this fraction of the lowest non-zero eigenvalue. That
# keeps the shifted matrices regular, and hardly changes the approximant.
_MIN_SHIFT_FRACTION = 1e-6


def _on_dofs(dofs: FreeDofs, numbers: Array) -> Array:
    """Spread the numbers of the free dofs to all owned dofs, with −1 for a Dirichlet dof."""
    return dofs.to_field(numbers + 1.0)[: dofs.space.owned] - 1


class ExtendedMatrix:
    """The entries of the extended matrix for some fields, and for the powers that have a fit.

    On each rank the fields' states come first. An entry that is not free gets an empty row and
    column. Every method is collective.
    """

    def __init__(
        self, jacobian: Jacobian, field_indices: Sequence[int], fits: PowerFits, is_free: Array
    ) -> None:
        system = jacobian.system
        self._comm = comm = system.comm
        self._entries: list[Sequence[Array]] = []
        sizes = [system.fields[i].size for i in field_indices]
        for power, fit in fits.items():  # the blocks c, and then b, w and the zₖ
            A_h = power.operator.A_h
            sizes += [A_h.nullspace.dim * (comm.mpi.rank == 0)]
            sizes += [A_h.pencil.size * (len(fit.rational) + 2)]
        self._size = sum(sizes)
        numbers = comm.mpi.scan(self._size) - self._size + np.arange(self._size)
        self._entries.append((numbers, numbers, np.zeros(self._size)))  # room for the diagonal
        blocks = iter(np.split(numbers, np.cumsum(sizes)))
        rows = {
            i: _on_dofs(system.fields[i].dofs, np.where(system.split(is_free)[i], next(blocks), -1))
            for i in field_indices
        }
        # For each input and power: the columns of its dofs, and the factor on them.
        columns = {
            f: (rows[i], c) for f, (i, c) in jacobian.input_coefficients.items() if i in rows
        }
        equations = [(rows[i], 1.0, jacobian.rows[i]) for i in field_indices]
        for power, fit in fits.items():
            c = comm.mpi.bcast(next(blocks))
            b, w, *z = np.split(next(blocks), len(fit.rational) + 2)
            self._add_power(power, fit, b, c, w, z)
            dofs, mass_unit = power.operator.discrete.dofs, power.operator.A_h.pencil.units.mass
            columns[power.function] = _on_dofs(dofs, w), 1.0
            partials = jacobian.arguments[system.powers.index(power)]
            equations.append((_on_dofs(dofs, b), -1 / mass_unit, partials))
        for row_numbers, row_factor, partials in equations:
            for function, block in partials:
                if function in columns:
                    column_numbers, factor = columns[function]
                    self._add_matrix(row_numbers, column_numbers, row_factor * factor, block.matrix)

    def _add(self, rows: Array, columns: Array, values: Array | float) -> None:
        """Add entries, whose arrays broadcast. Zeros and negative indices are left out."""
        rows, columns, values = np.broadcast_arrays(rows, columns, values)
        is_kept = (values != 0) & (rows >= 0) & (columns >= 0)
        self._entries.append((rows[is_kept], columns[is_kept], values[is_kept]))

    def _add_matrix(self, rows: Array, columns: Array, factor: float, matrix: PETSc.Mat) -> None:
        """Add a multiple of a matrix, given the new numbers of its owned rows and columns."""
        pointers, indices, values = matrix.getValuesCSR()
        if self._comm.mpi.size > 1:  # other ranks know the numbers of some columns
            needed, indices = np.unique(indices, return_inverse=True)
            with ResourceOwner() as owner:
                owned = owner.own(matrix.createVecRight())
                owned.array[:] = columns
                fetched = owner.own(PETSc.Vec().createSeq(len(needed), comm=PETSc.COMM_SELF))
                wanted = owner.own(PETSc.IS().createGeneral(needed, comm=PETSc.COMM_SELF))
                owner.own(PETSc.Scatter().create(owned, wanted, fetched, None))(owned, fetched)
                columns = np.array(fetched.array_r)
        self._add(np.repeat(rows, np.diff(pointers)), columns[indices], factor * values)

    def _add_power(
        self, power: OperatorPower, fit: CertifiedFit, b: Array, c: Array, w: Array, z: list[Array]
    ) -> None:
        """Add a power's equations, given the numbers of its unknowns. b is in the pencil's unit."""
        A_h, rational = power.operator.A_h, fit.rational
        pencil, Z = A_h.pencil, A_h.nullspace.rows
        MZ = np.reshape([pencil.mass(vector) for vector in Z], Z.shape)
        min_shift = _MIN_SHIFT_FRACTION * A_h.interval().lower * bool(len(Z))

        def add_shifted(rows: Array, columns: Array, alpha: float, beta: float) -> None:
            self._add_matrix(rows, columns, pencil.units.eigenvalue(alpha), pencil.S.matrix)
            self._add_matrix(rows, columns, beta, pencil.M.matrix)

        for block in (b, w, c[: len(c) * (self._comm.mpi.rank == 0)]):
            self._add(block, block, 1.0)
        self._add(c[:, None], b, -Z)
        self._add(w, c[:, None], -power.at_zero * Z)
        for k, (alpha, beta) in enumerate(rational.shifts):
            add_shifted(z[k], z[k], alpha, beta or alpha * min_shift)
            self._add(w, z[k], -fit.size * rational.weights[k])
            if term := rational.recurrence.get(k):
                add_shifted(z[k], z[term.source], -term.p, -term.q)
            else:
                self._add(z[k], b, -1.0)
                self._add(z[k], c[:, None], MZ)

    def assembled(self) -> PETSc.Mat:
        """Return the matrix, which the caller must destroy."""
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = PETSc.Mat().create(self._comm.mpi)
        matrix.setSizes([(self._size, PETSc.DECIDE)] * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        matrix.setValuesCOO(values)
        return matrix
