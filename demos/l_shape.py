"""Solve (-Δ)^s u = 1 on the L-shape to a given distance from the PDE's solution, by `adapt`."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from pictures import canvas, draw, save, say, triangles

import fraclap_dolfinx as fl

S = 0.3


def refined(msh):
    msh.topology.create_entities(1)
    return mesh.refine(msh)[0]


def problem(msh):
    V = fem.functionspace(msh, ("Lagrange", 1))
    return fl.EllipticOperator(V, [fl.zero_boundary(V)]), 1.0


points = np.array(
    [[0, 0], [1, 0], [1, 1], [0, 1], [-1, 1], [-1, 0], [-1, -1], [0, -1]], dtype=float
)
fan = np.array([[0, i, i + 1] for i in range(1, 7)], dtype=np.int64)
mine = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
msh = refined(refined(mesh.create_mesh(MPI.COMM_WORLD, fan[mine], domain, points[mine])))

adapted = fl.adapt(problem, msh, S, rtol=3e-3, progress=True)
curves = {"adaptive": [(step.dofs, step.mesh_error / step.norm) for step in adapted.history]}

curves["uniform"] = []
for _ in range(5):
    A, f = problem(msh)
    with A:
        result = fl.solve(A, f, S, rtol=1e-4, estimate=True)
    curves["uniform"].append((A.V.dofmap.index_map.size_global, result.mesh_error / result.norm))
    msh = refined(msh)

figure, (left, middle, right) = canvas(3)
if data := triangles(adapted.solution.u):
    left.triplot(data[0], linewidth=0.2, color="black")
    left.set(title="the adapted mesh", aspect="equal")
draw(middle, adapted.solution.u, f"u at s = {S}")
for name, curve in curves.items():
    slope = np.polyfit(*np.log(curve[-3:]).T, 1)[0]
    say(f"{name}: {curve[-1][1]:.1e} at {curve[-1][0]:,} dofs, and falls like N^{slope:.2f}")
    right.loglog(*np.transpose(curve), "o-", label=name)
right.set(xlabel="dofs", ylabel="relative error, estimated")
right.legend()
save(figure, "l_shape.png")
