"""Use the operator in an ordinary DOLFINx script, with that script's own forms and output."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem
from pictures import OUTPUT, plot_plane, say

import fraclap_dolfinx as fl

msh = mesh.create_unit_square(MPI.COMM_WORLD, 48, 48)
V = fem.functionspace(msh, ("Lagrange", 2))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)

# A variable coefficient, a Robin condition and non-zero Dirichlet values.
a = (1 + 4 * x[0]) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + 2 * u * v * ufl.ds
L = 20 * ufl.exp(-40 * ((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2)) * v * ufl.dx
g = fem.Function(V)
g.interpolate(lambda x: np.sin(np.pi * x[1]))
bc = fem.dirichletbc(g, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)))

options = {"ksp_type": "preonly", "pc_type": "lu"}
problem = LinearProblem(a, L, bcs=[bc], petsc_options_prefix="classical_", petsc_options=options)
classical = problem.solve()

with fl.EllipticOperator(V, [bc], a=a) as A:
    fractional, at_one = (fl.solve(A, L, s).u for s in (0.6, 1))

squared = msh.comm.allreduce(fem.assemble_scalar(fem.form((at_one - classical) ** 2 * ufl.dx)))
say(f"distance from LinearProblem at s = 1: {np.sqrt(squared):.1e}")

with io.VTKFile(msh.comm, OUTPUT / "fractional.pvd", "w") as file:
    file.write_function(fractional)
plot_plane({"s = 1": classical, "s = 0.6": fractional}, "in_a_dolfinx_script.png")
