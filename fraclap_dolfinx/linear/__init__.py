"""The linear problems that users pose, each a choice of functions and loads. Private."""

from .. import discrete as _discrete  # noqa: F401  It loads MPI first, and checks for DOLFINx.
