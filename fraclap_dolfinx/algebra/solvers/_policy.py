"""The rules that choose a linear solver for the shifted systems (a S + b M) x = r.

S is the stiffness matrix, and M the mass matrix. There are two kinds of use:

- A truth solve is a solve on the whole mesh, at a shift b/a that may occur only once. It gets CG
  with SSOR if the mass matrix dominates. Otherwise it gets CG with algebraic multigrid (AMG), or a
  Cholesky factor in 1D and on small meshes.
- Fixed poles are the shifts of a rational approximant, each of which is used for many loads. They
  may get a factor each, or be solved by CG in lanes, that is, eight at once (`_lanes.py`).

The choice affects only time and memory. No error bound rests on it, since every residual is
recomputed. See "Shifted solves" and "Factors or iterations" in docs/method.md.
"""

from enum import Enum

from petsc4py import PETSc

import numpy as np

from ..._arrays import Array
from ..pencil._pencil import Pencil, SolverHints
from ..runtime._options import Options, Settings

# Truth solves use a factor up to this many dofs, where it costs about as much as an iterative
# solve.
MAX_DIRECT_DOFS = 1500
# A shift is mass-dominated if it exceeds this fraction of the largest Sᵢᵢ/Mᵢᵢ. The matrix is then
# so well conditioned that a one-level preconditioner is faster than AMG.
MASS_DOMINATED_FRACTION = 1 / 30
# The most dofs for which a factor is the last resort, by the mesh's dimension. The fill-in, and
# with it the factor's memory, grows faster in a higher dimension.
_MAX_FACTORISABLE_DOFS = {1: np.inf, 2: 5e6, 3: 4e5}
# In 3D, fixed poles get factors up to this many dofs, and `nonsymmetric_solver` chooses LU. Beyond,
# a factor is hardly faster than AMG.
_MAX_POLE_FACTOR_DOFS_3D = 40_000
# Up to this many dofs, PETSc's own (native) Cholesky factor is quick to compute, and solves for one
# load faster than that of MUMPS. It exists only for serial matrices.
_MAX_NATIVE_FACTOR_DOFS = 5000
# After S is updated, AMG keeps its interpolation if max(q) / min(q) is at most this, where q is the
# ratio of the new diagonal to the old. Beyond, the extra iterations cost more than a new set-up.
_MAX_DIAGONAL_DRIFT = 2.0
# If S has fewer non-zeros, setting up the lanes costs more than they save in building a reduced
# basis. In 2D, factors for fixed poles are then quick to compute too.
MIN_LANE_NONZEROS = 250_000
# In 3D, factors for fixed poles are quick to compute only under this many dofs. Larger problems
# start with the lanes.
_MIN_LANE_DOFS_3D = 4000
# The cost of factorising for one pole in 2D. The unit of this and the next costs is a CG iteration
# in the lanes, and not a second, so that every run makes the same choice.
FACTORISATION_COST = 20.0
# The ordering and the symbolic factorisation cost as much as this many factors in 2D.
_ANALYSIS_FACTORS = 5
# In 3D a factorisation takes O(n²) work for n dofs. It costs as much as in 2D for this many.
_DOFS_PER_FACTORISATION_COST_3D = 4000
# The cost of a forward and back substitution in 2D, for one pole and one load.
_SUBSTITUTION_COST = 0.5
# In 3D a factor has O(n^(1/3)) entries in each row. A substitution costs as much as in 2D for this
# many dofs.
_DOFS_PER_SUBSTITUTION_COST_3D = 500
# For each load of a block, a substitution takes this fraction of that cost.
_BLOCK_COST_FRACTION = 0.3
# For fewer samples of a random field than this, factorising costs more than it saves.
SAMPLES_FOR_FACTORS = 8
# The fewest systems that are solved in lanes. Eight lanes cost about as much as two single solves.
MIN_ACTIVE_LANES = 3
# The most unknowns on AMG's coarsest level for the lanes, which need its dense eigendecomposition.
MAX_LANE_COARSEST_SIZE = 1000
# The iteration limit of a solver that has no fallback. It is high, since reaching it is an error.
MAX_ITERATIONS = 10_000
# The iterations after which a more robust solver takes over, by the name of the `SolverKind` in
# lower case. Fewer risk a needless set-up of that solver, and more waste time.
_STALL_ITERATIONS = {"ssor": 300, "reused_amg": 40, "amg": 80, "robust_amg": 150}
# A large factorisation in 3D costs about one AMG iteration for this many dofs. Robust AMG may
# iterate for that long before the factor replaces it.
_DOFS_PER_ITERATION = 200

# PETSc's CG tests the preconditioned residual by default, but the error bound uses the true one.
CG: Settings = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
# Only a pivot under this, which is practically 0, counts as zero. PETSc's default threshold is
# absolute too, but so large that it rejects valid pivots on graded meshes.
_ZERO_PIVOT = 1e-300
# The defaults for a preconditioner that the user has chosen.
_USER_DEFAULTS: Settings = {**CG, "pc_factor_zeropivot": _ZERO_PIVOT}
_CHOLESKY: Settings = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_zeropivot": _ZERO_PIVOT,
}
_LU: Settings = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# The reason that a PC gives for a factorisation that lacks memory.
OUT_OF_MEMORY = PETSc.PC.FailedReason.FACTOR_OUTMEMORY


class SolverKind(Enum):
    """A kind of solver for truth solves. Each value is its name in messages.

    `REUSED_AMG` keeps the interpolation from before an update of S. `ROBUST_AMG` aggregates only
    along strong couplings and smooths by Chebyshev iteration, which costs more but stalls less.
    """

    USER_DEFINED = "petsc_options"
    SSOR = "CG with SSOR"
    REUSED_AMG = "multigrid with the last interpolation"
    AMG = "multigrid"
    ROBUST_AMG = "multigrid on strong couplings only"
    CHOLESKY = "a direct solver"


def forbids_fallback(options: Options) -> bool:
    """Return whether the user has set a solver or an iteration limit, which rules out fallbacks."""
    return any(map(options.get, ("pc_type", "ksp_type", "ksp_max_it")))


def is_default(options: Options) -> bool:
    """Return whether the library chooses the solvers and their tolerances."""
    return not forbids_fallback(options) and options.get("ksp_rtol") is None


def names_factorisation(options: Options) -> bool:
    """Return whether the user's preconditioner is a direct solver."""
    return options.get("pc_type") in ("lu", "cholesky")


def allows_factors(options: Options) -> bool:
    """Return whether the options allow factors for fixed poles, where `factorise` is not given."""
    return is_default(options) or names_factorisation(options)


def _mumps_settings(hints: SolverHints) -> Settings | None:
    """Return the options for a Cholesky factorisation by MUMPS, or None if PETSc lacks MUMPS."""
    settings = {
        **_CHOLESKY,
        "pc_factor_mat_solver_type": "mumps",
        # The ordering: approximate minimum fill is the fastest in 2D, and in 3D MUMPS chooses.
        "mat_mumps_icntl_7": 2 if hints.dimension < 3 else 7,
        "mat_mumps_icntl_13": 1,  # no ScaLAPACK at the root, so that the inertia is complete
        "mat_mumps_icntl_14": 50,  # the percentage of extra working space
        "mat_mumps_icntl_24": 1,  # detect zero pivots, which the inertia needs
        # No threads over the elimination tree: with them, the thread count could never change.
        "mat_mumps_icntl_48": 0,
        "mat_mumps_cntl_3": -_ZERO_PIVOT,  # the minus sign makes the threshold absolute
    }
    return settings if PETSc.Sys.hasExternalPackage("mumps") else None


def native_factorisation(pencil: Pencil) -> Settings:
    """Return the options of PETSc's own Cholesky factorisation, which is serial."""
    ordering = "rcm" if pencil.hints.dimension == 1 else "nd"
    return {**_CHOLESKY, "pc_factor_mat_ordering_type": ordering}


def fastest_factorisation(pencil: Pencil, *, is_serial: bool) -> Settings | None:
    """Return the options of the factorisation that is fastest to compute.

    Return None for a parallel matrix if PETSc lacks MUMPS.
    """
    is_1d = pencil.hints.dimension == 1
    mumps = _mumps_settings(pencil.hints)
    if is_serial and (is_1d or pencil.total <= _MAX_NATIVE_FACTOR_DOFS or not mumps):
        return native_factorisation(pencil)
    return mumps


def is_factorisable(pencil: Pencil) -> bool:
    """Return whether one factor is affordable as a last resort."""
    return pencil.total <= _MAX_FACTORISABLE_DOFS[pencil.hints.dimension]


def truth_solver_kinds(pencil: Pencil, options: Options, wants_factor: bool) -> list[SolverKind]:
    """Return the solver for shifts that are not mass-dominated, followed by its fallbacks."""
    dimension = pencil.hints.dimension
    if options.get("pc_type") is not None:
        return [SolverKind.USER_DEFINED]
    if forbids_fallback(options):  # the only solver should be the one that stalls least
        return [SolverKind.ROBUST_AMG]
    has_factor = fastest_factorisation(pencil, is_serial=pencil.comm.mpi.size == 1) is not None
    if has_factor and (wants_factor or dimension == 1 or pencil.total <= MAX_DIRECT_DOFS):
        return [SolverKind.CHOLESKY]
    if not has_factor or not is_factorisable(pencil):
        return [SolverKind.AMG, SolverKind.ROBUST_AMG]
    if dimension < 3:
        return [SolverKind.AMG, SolverKind.CHOLESKY]
    return [SolverKind.AMG, SolverKind.ROBUST_AMG, SolverKind.CHOLESKY]


def can_reuse_prolongations(pencil: Pencil, diagonal: Array) -> bool:
    """Return whether AMG prolongations that were built for an S with this diagonal still fit."""
    with np.errstate(all="ignore"):
        ratios = pencil.S.diagonal / diagonal
        # The product is max / min of the ratios.
        return pencil.comm.max(ratios) * pencil.comm.max(1 / ratios) <= _MAX_DIAGONAL_DRIFT


def lanes_are_worthwhile(pencil: Pencil) -> bool:
    """Return whether the lanes would speed up building a reduced basis of this size. Collective."""
    return pencil.entries >= MIN_LANE_NONZEROS


def allows_lanes(options: Options) -> bool:
    """Return whether the user has set no option of the linear solvers, which lanes would ignore."""
    return not any(map(options.mentions, ("ksp_", "pc_", "mg_", "sub_", "mat_")))


def settings(kind: SolverKind, pencil: Pencil) -> Settings:
    """Return PETSc's options for a kind of solver. Those for AMG are in `_amg.py` instead."""
    cholesky = fastest_factorisation(pencil, is_serial=pencil.comm.mpi.size == 1)
    return {
        SolverKind.USER_DEFINED: _USER_DEFAULTS,
        SolverKind.SSOR: {**CG, "pc_type": "sor"},
        SolverKind.CHOLESKY: cholesky or {},
    }[kind]


def max_iterations(kind: SolverKind, pencil: Pencil, is_last: bool) -> int:
    """Return the iterations after which a solver counts as stalled. The last has no fallback."""
    if is_last:
        return MAX_ITERATIONS
    factorisation_iterations = (
        pencil.total // _DOFS_PER_ITERATION if kind is SolverKind.ROBUST_AMG else 0
    )
    return max(_STALL_ITERATIONS[kind.name.lower()], factorisation_iterations)


def factors_are_worthwhile(pencil: Pencil, options: Options) -> bool:
    """Return whether each fixed pole should get a factor, provided that the memory suffices."""
    is_cheap = pencil.hints.dimension < 3 or pencil.total <= _MAX_POLE_FACTOR_DOFS_3D
    return names_factorisation(options) or (is_cheap and is_default(options))


def lanes_come_first(pencil: Pencil) -> bool:
    """Return whether fixed poles should start with the lanes, and factorise later. Collective."""
    if pencil.hints.dimension == 3:
        return pencil.total >= _MIN_LANE_DOFS_3D
    return lanes_are_worthwhile(pencil)


def factorisation_cost(pencil: Pencil, count: int) -> float:
    """Return the cost of factorising for `count` poles, in CG iterations of the lanes."""
    growth = pencil.total / _DOFS_PER_FACTORISATION_COST_3D if pencil.hints.dimension == 3 else 1.0
    return FACTORISATION_COST * (_ANALYSIS_FACTORS + count * max(growth, 1.0))


def substitution_cost(pencil: Pencil, *, is_block: bool) -> float:
    """Return the cost of one solve with a pole's factor, in CG iterations of the lanes."""
    growth = pencil.total / _DOFS_PER_SUBSTITUTION_COST_3D if pencil.hints.dimension == 3 else 1.0
    return float(_SUBSTITUTION_COST * growth ** (1 / 3) * (_BLOCK_COST_FRACTION if is_block else 1))


def allows_lane_factors(options: Options) -> bool:
    """Return whether the user has set no option of a direct solver, which lanes would ignore."""
    is_configured = any(map(options.mentions, ("pc_factor_", "mat_mumps_")))
    return not is_configured and not names_factorisation(options)


def pole_factor(pencil: Pencil, options: Options, *, is_serial: bool) -> Settings | None:
    """Return the options of PETSc's factorisation for fixed poles, or None if there is none.

    It is the user's direct solver if one is named, and otherwise `fastest_factorisation`.
    """
    if names_factorisation(options):
        return {**_USER_DEFAULTS, "ksp_type": "preonly"}
    return fastest_factorisation(pencil, is_serial=is_serial)


def lu_solver(doubles: float) -> Settings:
    """Return the options of an LU factorisation within this memory per rank. It needs MUMPS."""
    settings = {
        **_LU,
        "mat_mumps_icntl_14": 200,  # the percentage of extra working space, for delayed pivots
        "mat_mumps_icntl_23": max(int(8e-6 * doubles), 1),  # the most megabytes
        "mat_mumps_icntl_48": 0,  # as in `_mumps_settings`
    }
    return settings if PETSc.Sys.hasExternalPackage("mumps") else {}


def nonsymmetric_solver(dimension: int, total: int) -> Settings:
    """Return the options of a preconditioner for a sparse Jacobian: LU if affordable, else AMG.

    It serves those unknowns of an `Equation` that have no fractional term. `total` is their number
    of dofs. LU needs MUMPS.
    """
    has_mumps = _mumps_settings(SolverHints(dimension)) is not None
    if has_mumps and (dimension < 3 or total <= _MAX_POLE_FACTOR_DOFS_3D):
        return {**_LU, "mat_mumps_icntl_14": 200}
    return {"ksp_type": "preonly", "pc_type": "gamg"}
