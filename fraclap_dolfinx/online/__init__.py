"""The online stage: small dense models and their files. Private; NumPy and SciPy only."""
