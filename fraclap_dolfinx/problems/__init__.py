"""The problems that users pose, each a choice of functions and loads. Private."""

from .. import truth as _truth  # noqa: F401  It loads MPI first, and checks for DOLFINx.
