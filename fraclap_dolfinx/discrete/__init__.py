"""Forms, matrices, linear solves and eigenvalues on the distributed mesh. Private."""

from ._environment import require_dolfinx

require_dolfinx()
