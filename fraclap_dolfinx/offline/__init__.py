"""The offline stage: distributed bases, their greedy loops, and whole models. Private."""

from .. import discrete as _discrete  # noqa: F401  It loads MPI first, and checks for DOLFINx.
