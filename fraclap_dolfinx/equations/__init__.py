"""Equations with fractional powers: nonlinear, time-dependent, coupled and constrained.

`_equation.py` and `_fractional.py` hold the public classes. Each sub-package may import those
before it: `forms`, `system`, `preconditioners`, `nonlinear`, `dae`, `steppers`, `timestepping`. The
package may also import the core and `poles`. See docs/method_equations.md for the methods.
"""

from .. import discrete as _discrete  # noqa: F401  It loads MPI first, and checks for DOLFINx.
