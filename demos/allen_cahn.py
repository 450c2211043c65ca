"""Fractional Allen–Cahn, u' + ε(-Δ)^s u = u − u³, with one `OperatorFunction` for all steps."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from pictures import plot_plane, say
from scipy.fft import dctn, idctn

import fraclap_dolfinx as fl

N, S, EPSILON, STEP, STEPS = 64, 0.75, 2e-3, 0.25, 80


def implicit(lam):
    return 1 / (1 + STEP * EPSILON * lam**S)


def explicit(u):
    return u + STEP * (u - u**3)


def start(x):
    return 0.1 * np.sin(23 * x[0] + 9 * x[1] ** 2) + 0.1 * np.cos(19 * x[1] - 13 * x[0] ** 2)


msh = mesh.create_unit_square(MPI.COMM_WORLD, N, N, mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 1))
u, frames = fem.Function(V), {}
u.interpolate(start)
with fl.EllipticOperator(V, []) as A, fl.OperatorFunction(A, implicit) as F:
    for n in range(1, STEPS + 1):
        u.x.array[:] = explicit(u.x.array)
        F(u, u=u)
        if n in (STEPS // 8, STEPS // 3, STEPS):
            frames[f"t = {n * STEP:g}"] = u.copy()
plot_plane(frames, "allen_cahn.png", cmap="RdBu_r")

# On this grid the cosine transform diagonalises the operator, and gives the same steps exactly.
angles, grid = np.pi * np.arange(N + 1) / N, start(np.indices((N + 1, N + 1)) / N)
lam = 6 * N**2 * (1 - np.cos(angles)) / (2 + np.cos(angles))
for _ in range(STEPS):
    grid = idctn(implicit(lam + lam[:, None]) * dctn(explicit(grid), type=1), type=1)
i, j, _ = np.rint(N * V.tabulate_dof_coordinates()).astype(int).T
distance = msh.comm.allreduce(abs(u.x.array - grid[i, j]).max(), MPI.MAX)
say(f"after {STEPS} steps, the largest distance from the cosine transform: {distance:.1e}")
