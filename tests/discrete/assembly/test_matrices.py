"""The matrices on the free dofs, against DOLFINx's own assembly into PETSc."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from meshes import COMM, dirichlet, elasticity, laplace, left, mass, space

import fraclap_dolfinx as fl
from fraclap_dolfinx.algebra.pencil._pencil import SplitCSR


def free_part(form, dofs):
    """Return the CSR arrays of this rank's free rows, with the free columns."""
    whole = assemble_matrix(fem.form(form))
    whole.assemble()
    rows = (whole.getOwnershipRange()[0] + dofs.positions).astype(PETSc.IntType)
    free = PETSc.IS().createGeneral(rows, COMM)
    part = whole.createSubMatrix(free, free)
    arrays = part.getValuesCSR()
    for petsc_object in (whole, free, part):
        petsc_object.destroy()
    return arrays


@pytest.mark.partition
@pytest.mark.parametrize(
    ("cell", "n", "degree", "shape"),
    [
        ("quadrilateral", 1, 1, ()),  # a rank may own no row
        ("triangle", 6, 2, ()),
        ("triangle", 5, 1, (2,)),
        ("hexahedron", 3, 1, ()),
    ],
)
def test_each_entry_is_where_petsc_puts_it_also_after_updates(cell, n, degree, shape):
    V = space(cell, n, degree, shape)
    factor = fem.Constant(V.mesh, 1.0)
    a, m = factor * (elasticity(V) if shape else laplace(V)), mass(V, 1 + ufl.pi)
    A = fl.EllipticOperator(V, [dirichlet(V, left)], a=a, m=m)
    for _ in range(3):  # from the second update on, the assembler reuses its patterns
        pencil = A._discrete.A_h.pencil
        for scaled, form in ((pencil.S, a), (pencil.M, m)):
            assert scaled.matrix.block_size == V.dofmap.index_map_bs
            pointers, columns, values = scaled.matrix.getValuesCSR()
            expected = free_part(form, A._discrete.dofs)
            np.testing.assert_array_equal(pointers, expected[0])
            np.testing.assert_array_equal(columns, expected[1])
            np.testing.assert_allclose(values * scaled.unit, expected[2], atol=1e-12)
            for ours, petscs in zip(scaled.split(), SplitCSR.of(scaled.matrix), strict=True):
                assert all(map(np.array_equal, ours, petscs))
        factor.value *= 3
        A.update()
