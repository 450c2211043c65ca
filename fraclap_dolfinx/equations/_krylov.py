"""The linear solves of Newton's method and of implicit steps."""

from collections.abc import Callable

from petsc4py import PETSc

from .._arrays import Array
from ..algebra._options import Settings
from ..poles._shell import Shell, ShellMatrix
from ._system import System

# Flexible, since iterative solves make the preconditioner vary. Restarts would cost iterations.
KRYLOV: Settings = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 100,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
    "ksp_max_it": 300,
    "ksp_atol": 0.0,
}


def jacobian_matrix(system: System) -> PETSc.Mat:
    """Return the matrix-free Jacobian, which follows `System.linearise`. Collective."""
    matrix = ShellMatrix.of(system.jacobian, (system.size, system.total), 1, system.team.comm)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, False)
    return matrix


def set_preconditioner(ksp: PETSc.KSP, action: Callable[[Array], Array]) -> None:
    """Give a KSP one of our preconditioners."""
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Shell(action))
