"""The offline stage: distributed bases, their greedy loops, and whole models. Private."""

from .. import truth as _truth  # noqa: F401  It loads MPI first, and checks for DOLFINx.
