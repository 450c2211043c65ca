"""Points in cells that are thin and curved."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
from dolfinx import fem
from meshes import box, from_arrays, interpolate

import fraclap_dolfinx as fl


def coating(x, thickness, gdim):
    """Map the unit box onto a thin layer on an arc. With a spare coordinate it is a surface."""
    radius, angle = 1 + thickness * x[:, 0], 1.5 * x[:, 1]
    last = x[:, 2] if x.shape[1] == 3 else 0.3 * angle**2
    return np.c_[radius * np.cos(angle), radius * np.sin(angle), last][:, :gdim]


@pytest.mark.partition
@pytest.mark.parametrize(
    "cell, counts, degree, thickness, gdim",
    [
        ("triangle", (2, 8), 2, 1e-2, 2),
        ("triangle", (2, 8), 2, 1e-2, 3),
        ("quadrilateral", (3, 4), 2, 1e-5, 2),
        ("quadrilateral", (2, 3), 1, 1e-4, 2),
        ("tetrahedron", (2, 8, 1), 2, 1e-2, 3),
        ("hexahedron", (2, 3, 1), 2, 1e-4, 3),
    ],
)
def test_inner_points_are_found_where_they_are(cell, counts, degree, thickness, gdim):
    W = fem.functionspace(box(cell, counts, comm=MPI.COMM_SELF), ("Lagrange", degree))
    nodes = coating(W.tabulate_dof_coordinates()[:, : len(counts)], thickness, gdim)
    msh = from_arrays(cell, W.dofmap.list, nodes, degree)
    inner = basix.create_lattice(
        W.element.basix_element.cell_type, 9, basix.LatticeType.equispaced, False
    )
    shapes = W.element.basix_element.tabulate(0, inner[::5])[0, ..., 0]
    points = (shapes @ nodes[W.dofmap.list]).reshape(-1, gdim)
    x = interpolate(fem.functionspace(msh, ("Lagrange", degree, (gdim,))), lambda x: x[:gdim])
    np.testing.assert_allclose(fl.point_values(x, points), points, rtol=0, atol=1e-11)
    with pytest.raises(ValueError, match="outside"):
        fl.point_values(x, 0.9 * points[:1] if gdim == len(counts) else 0 * points[:1])
