"""Steer a fractional state to a target: minimise ‖y − target‖² + α‖q‖² with (-Δ)^s y = q.

With G = (-Δ)^-s, the control solves (G² + α) q = G target. Each step of CG applies G twice.
"""

from mpi4py import MPI

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from pictures import plot_plane, say

import fraclap_dolfinx as fl

S, ALPHA = 0.6, 1e-4
msh = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
V = fem.functionspace(msh, ("Lagrange", 1))
target, control, work = fem.Function(V), fem.Function(V), fem.Function(V)
target.interpolate(lambda x: abs(np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.25) < 0.08)

A = fl.EllipticOperator(V, [fl.zero_boundary(V)])
phi_A = fl.OperatorFunction(A, -S, rtol=1e-9)
identity = fl.OperatorFunction(A, 0)
mass = identity.matrix()


class Hessian:
    def mult(self, matrix, q, product):
        q.copy(work.x.petsc_vec)
        adjoint = phi_A(phi_A(work).u).u
        adjoint.x.petsc_vec.axpy(ALPHA, q)
        mass.mult(adjoint.x.petsc_vec, product)


ksp, rhs, pulled = PETSc.KSP().create(msh.comm), mass.createVecRight(), phi_A(target).u
mass.mult(pulled.x.petsc_vec, rhs)
ksp.setOperators(PETSc.Mat().createPython(mass.getSizes(), Hessian(), msh.comm))
ksp.setType("cg")
ksp.getPC().setType("python")
ksp.getPC().setPythonContext(identity.preconditioner())  # M⁻¹, so that CG works in L²
ksp.setTolerances(rtol=1e-9)
ksp.setErrorIfNotConverged(True)
ksp.solve(rhs, control.x.petsc_vec)
control.x.scatter_forward()

# Without constraints on the control there is also a formula, to check against.
direct = fl.apply(A, lambda lam: lam**-S / (lam ** (-2 * S) + ALPHA), target)
squared = msh.comm.allreduce(fem.assemble_scalar(fem.form((control - direct.u) ** 2 * ufl.dx)))
say(f"{ksp.getIterationNumber()} steps of CG")
say(f"relative distance from the direct formula: {np.sqrt(squared) / direct.norm:.1e}")
plot_plane({"target": target, "control": control, "state": phi_A(control).u}, "optimal_control.png")
