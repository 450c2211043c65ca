"""The matrix pencil (S, M) of stiffness and mass matrices, and the vectors that go with it.

It has the scaling of the matrices and loads, the null space of S, Gram–Schmidt orthogonalisation,
a random sketch for estimating norms, and serial copies for factors. Of `algebra` it may import
`runtime`.
"""
