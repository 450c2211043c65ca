"""The offline stage: distributed bases, their greedy loops, and whole models. Private."""
