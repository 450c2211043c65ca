"""A pulse loses its high frequencies by a power law, as ultrasound does in tissue.

The equation is u″ − Δu + τ(-Δ)^s u′ = 0, whose waves fade like exp(−τ k^(2s) t / 2).
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from pictures import plot_plane, say

import fraclap_dolfinx as fl

S, TAU = 0.6, 0.05
msh = mesh.create_unit_square(MPI.COMM_WORLD, 48, 48, mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 1))
u, rate, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
u.interpolate(lambda x: np.exp(-((x[0] - 0.35) ** 2 + (x[1] - 0.4) ** 2) / 0.07**2))

A = fl.EllipticOperator(V, [fl.zero_boundary(V)])
F = (fl.Dt(u, 2) + fl.power(A, 1, u) + TAU * fl.power(A, S, fl.Dt(u))) * v * ufl.dx

energy, frames = fem.form((rate**2 + ufl.grad(u) ** 2) / 2 * ufl.dx), {}
with fl.Equation(F, u) as problem:
    for time in problem.steps([0.1, 0.3, 0.6], rates=rate):
        say(f"t = {time:g}: energy {msh.comm.allreduce(fem.assemble_scalar(energy)):.6f}")
        frames[f"t = {time:g}"] = u.copy()

plot_plane(frames, "lossy_wave.png", cmap="RdBu_r", limits=(-0.24, 0.24))
