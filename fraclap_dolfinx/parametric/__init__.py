"""Models in the order and in some coefficients together. Private."""

from .. import discrete as _discrete  # noqa: F401  It loads MPI first, and checks for DOLFINx.
