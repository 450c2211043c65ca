"""φ(A) f for many loads f, by a rational approximation of φ with fixed poles. Private.

`_fitting`, `_approximation` and `_shared_poles` find the rational approximants. `_solver`,
`_factors`, `_lane_factors` and `_redundant` make their shifted solves, and `_certified` adds the
error bound. `_function` has the public `OperatorFunction`, and `_shell` its matrix-free PETSc
objects.

This package may import the core (`scalar`, `online`, `algebra`, `discrete` and `offline`), and no
other feature.
"""

from .. import discrete as _discrete  # noqa: F401  It loads MPI first, and checks for DOLFINx.
