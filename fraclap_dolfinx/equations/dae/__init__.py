"""An equation in time as a differential-algebraic equation (DAE) of first order.

This package has the DAE's states and their files, its clock, Caputo's memory and the consistent
start. Of `equations` it may import `forms`, `system`, `preconditioners` and `nonlinear`.
"""
