"""Systems of equations drawn from a seed, against SciPy on dense matrices.

`soak_systems.py` runs them. A system is drawn without units, over the times from 0 to 1. Its
residual is written once, in `kinds.py`, and is read both as UFL and as NumPy.

| module | its job |
|---|---|
| `grids` | tiny meshes as arrays, with their matrices and dense powers |
| `schedule` | the clock, the outputs, the calls, and the data's course in time |
| `problem` | the draws that all kinds share |
| `kinds` | the equations |
| `residual` | an equation in NumPy, with its Jacobian |
| `reference`, `caputo` | its solution, without the library |
| `posed` | the equation in UFL and in its units, and its solution by the library |
| `verdict` | the comparison of the two |
"""
