"""Solve (-Δ)^s u = 1 in the unit cube, and follow u along a line through its centre."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from pictures import canvas, save, say

import fraclap_dolfinx as fl

msh = mesh.create_unit_cube(MPI.COMM_WORLD, 16, 16, 16, mesh.CellType.hexahedron)
V = fem.functionspace(msh, ("Lagrange", 2))
with fl.EllipticOperator(V, [fl.zero_boundary(V)]) as A:
    model = fl.reduce(A, 1.0)

x = np.linspace(0, 1, 65)
line = model.online(points=np.c_[x, np.full((len(x), 2), 0.5)])

figure, (ax,) = canvas()
for s in (0.25, 0.5, 0.75, 1.0):
    values = line.outputs(s)
    say(f"s = {s:4.2f}: centre value {values[32]:.6f} ± {line.output_bounds(s)[32]:.0e}")
    ax.plot(x, values / values[32], label=f"s = {s}")
ax.set(xlabel="x, at y = z = 1/2", ylabel="u / its centre value")
ax.legend()
save(figure, "cube.png")
