"""Benchmarks. Run them from the project's root, as in `python -m benchmarks.targets`."""
