"""The experiments of Dinh, Antil, Chen, Cherkaev and Narayan (arXiv:1904.09332).

Run all with `python -m benchmarks.paper`, or one with `python -m benchmarks.paper NAME`.
"""
