"""Solve (-Δ)^s u = f on the unit square for several orders, after one offline stage."""

from time import perf_counter

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io, mesh
from pictures import OUTPUT, plot_plane, say

import fraclap_dolfinx as fl

msh = mesh.create_unit_square(MPI.COMM_WORLD, 256, 256, mesh.CellType.quadrilateral)
V = fem.functionspace(msh, ("Lagrange", 1))
f = fem.Function(fem.functionspace(msh, ("DG", 0)))
f.interpolate(lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.25)

A = fl.EllipticOperator(V, [fl.zero_boundary(V)])
start = perf_counter()
model = fl.reduce(A, f, estimate=True, progress=True)
say(f"Offline: {model.dim} basis vectors in {perf_counter() - start:.2f} s\n")

say("The bound is on the error on this mesh; the estimate is of the distance from the PDE.\n")
say("    s        norm     bound  estimate      time")
fields = {}
with io.XDMFFile(msh.comm, OUTPUT / "square_bump.xdmf", "w") as file:
    file.write_mesh(msh)
    for s in (0.1, 0.3, 0.5, 0.9):
        start = perf_counter()
        result = model.solve(s)
        milliseconds = 1e3 * (perf_counter() - start)
        errors = f"{result.error_bound:8.1e}  {result.mesh_error:8.1e}"
        say(f"{s:5.1f}  {result.norm:10.8f}  {errors}  {milliseconds:5.1f} ms")
        file.write_function(result.u, s)  # ParaView shows the orders as time steps
        fields[f"s = {s}"] = result.u

plot_plane(fields, "square_bump.png")
say(f"\nWrote square_bump.png and square_bump.xdmf to {OUTPUT}/")
