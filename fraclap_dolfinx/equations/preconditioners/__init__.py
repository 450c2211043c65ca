"""Preconditioners for the Jacobian: the inverse of its symbol, and a sparse solver.

`_block.py` combines the two, and `_fallback.py` replaces that by an LU factor where it stalls. Of
`equations` this package may import `forms` and `system`.
"""
