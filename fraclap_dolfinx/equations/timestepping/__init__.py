"""The control of time integration: which steps are taken, and which of them are accepted.

`_integrator.py` loops over a stepper and a controller, and `_call.py` connects it with the user's
functions. This package may import the other sub-packages of `equations`.
"""
