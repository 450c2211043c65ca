"""The methods that take one time step: the explicit ETDRK4, a Rosenbrock method, and PETSc's TS.

`_stepper.py` has their common interface. Of `equations` this package may import all but
`timestepping`.
"""
