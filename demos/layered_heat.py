"""Fractional heat flow, u' + A^s u = 0, from a hot spot in an insulated, layered medium."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from pictures import plot_plane, say

import fraclap_dolfinx as fl

msh = mesh.create_unit_square(MPI.COMM_WORLD, 96, 96)
V = fem.functionspace(msh, ("Lagrange", 1))
conductivity = fem.Function(fem.functionspace(msh, ("DG", 0)))
conductivity.interpolate(lambda x: np.where(np.floor(6 * x[1]) % 2 == 0, 1.0, 0.01))

u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
A = fl.EllipticOperator(V, [], a=conductivity * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
hot_spot = ufl.exp(-100 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))

times = [0, 0.02, 0.1, 0.5]
solutions = fl.evolve(A, hot_spot, 0.7, times)  # exact in time: there is no time step

for time, solution in zip(times, solutions, strict=True):
    heat = msh.comm.allreduce(fem.assemble_scalar(fem.form(solution.u * ufl.dx)))
    say(f"t = {time:4.2f}: total heat {heat:.8f}, error bound {solution.error_bound:.1e}")
plot_plane({f"t = {t}": s.u for t, s in zip(times, solutions, strict=True)}, "layered_heat.png")
