"""Linear solvers for the shifted systems (a S + b M) x = r, with stiffness S and mass M.

It has the choice among sparse Cholesky, CG with SSOR, CG with algebraic multigrid (AMG), and CG or
Cholesky factors for eight shifts at once in SIMD lanes. Of `algebra` it may import `runtime` and
`pencil`.
"""
