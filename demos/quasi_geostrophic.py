"""Surface quasi-geostrophic flow: a temperature θ is carried by the velocity ∇⊥(-Δ)^-½ θ."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from pictures import plot_plane, say

import fraclap_dolfinx as fl

msh = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64, mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 1))
theta, v = fem.Function(V), ufl.TestFunction(V)
theta.interpolate(lambda x: np.exp(-(((x[0] - 0.5) / 0.25) ** 4) - ((x[1] - 0.5) / 0.08) ** 2))

A = fl.EllipticOperator(V, [], periodic=[[1, 0], [0, 1]])
velocity = ufl.perp(ufl.grad(fl.power(A, -0.5, theta)))
F = (
    (fl.Dt(theta) + ufl.dot(velocity, ufl.grad(theta)) + 0.01 * fl.power(A, 0.5, theta))
    * v
    * ufl.dx
)
with fl.Equation(F, theta) as problem:
    frames = {f"t = {time:g}": theta.copy() for time in problem.steps([0, 1, 2])}

plot_plane(frames, "quasi_geostrophic.png", cmap="magma")
for x in np.linspace(0.25, 0.75, 9):
    say(f"θ({x:g}, {x:g}) = {fl.point_values(theta, [[x, x]])[0]:.5f}")
