"""Functions of one eigenvalue, and quadrature rules for them. Private; NumPy and SciPy only."""
