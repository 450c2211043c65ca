"""Features in random combinations, against a dense oracle.

A false bound fails a case. Every problem that is drawn is sound, so any refusal fails it too, and
so does a miss of `rtol`, unless it comes with a warning and round-off explains it. To run fresh
seeds, or one that failed:

    make soak MINUTES=10
    make soak ARGS="--first SEED --cases 1"
"""

import argparse
import gc
import secrets
import time
import traceback
import warnings
from collections import Counter
from contextlib import ExitStack
from unittest import mock

from mpi4py import MPI  # noqa: F401

import calls_of_energies  # noqa: F401
import calls_of_equations  # noqa: F401
import calls_of_fields  # noqa: F401
import calls_of_meshes  # noqa: F401
import calls_of_parameters  # noqa: F401
import calls_of_poles  # noqa: F401
import calls_of_problems  # noqa: F401
import numpy as np
from case import CALLS, Case
from drawn import Drawn, Draws
from meshes import COMM

import fraclap_dolfinx as fl

# Small problems take the paths of large ones. Fixed poles change to factors within a few loads.
_LIMITS = {
    "multigrid": {"_policy.MAX_DIRECT_DOFS": 0},
    "lanes": {
        "_policy.MAX_DIRECT_DOFS": 0,
        "_policy.MIN_LANE_NONZEROS": 0,
        "_policy._MIN_LANE_DOFS_3D": 0,
        "_policy.FACTORISATION_COST": 5.0,
        "_amg._MAX_COARSEST_SIZE": 12,
    },
}
# Without these kernels, as where there is no compiler, fixed poles get PETSc's factors.
_CHOLESKY_KERNELS = "fraclap_dolfinx.algebra._discrete_operator.kernels"


def run(seed):
    """Run one case. Return the name of its call, and whether it warned that rtol was missed."""
    draws = Draws(seed)
    function, options = CALLS[draws.record.setdefault("call", list(CALLS)[seed % len(CALLS)])]
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", fl.AccuracyWarning)
            warnings.simplefilter("error", fl.StaleWarning)
            warnings.filterwarnings("error", category=RuntimeWarning, module="fraclap_dolfinx")
            case = Case(Drawn(draws, **options), caught)
            with ExitStack() as limits:
                for name, value in _LIMITS.get(case.problem.solver, {}).items():
                    limits.enter_context(
                        mock.patch(f"fraclap_dolfinx.algebra.solvers.{name}", value)
                    )
                if draws.apart().pick("factors", ["lanes", "lanes", "PETSc"]) == "PETSc":
                    limits.enter_context(mock.patch(_CHOLESKY_KERNELS, return_value=None))
                function(case)
            case.judge_warnings()
    except Exception as error:
        raise AssertionError(f"{error!r:.300} in {draws.record}") from error
    return function.__name__, case.has_warned


def soak(first, cases, minutes):
    """Run seeds in turn, and return how many failed."""
    end, calls, warned, failed = time.monotonic() + 60 * minutes, Counter(), 0, 0
    for seed in range(first, first + cases):
        if COMM.bcast(time.monotonic() > end):
            break
        failure = None
        try:
            name, has_warned = run(seed)
            calls[name] += 1
            warned += has_warned
        except AssertionError as error:
            failure = traceback.format_exc() if cases == 1 else str(error)
        failures = [text for text in COMM.allgather(failure) if text]
        failed += bool(failures)
        if failures and COMM.rank == 0:
            print(failures[0], flush=True)
        if seed % 20 == 0:
            gc.collect()
    if COMM.rank == 0:
        print(f"from seed {first} on {COMM.size} rank(s): {dict(calls)}; {warned} warned of rtol")
        print(f"{calls.total()} passed, {failed} failed")
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=COMM.bcast(secrets.randbelow(10**9)))
    parser.add_argument("--cases", type=int, default=10**9)
    parser.add_argument("--minutes", type=float, default=np.inf)
    raise SystemExit(int(soak(**vars(parser.parse_args())) > 0))
