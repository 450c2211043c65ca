"""The progress of a greedy loop."""

import logging
import sys

import numpy as np

logger = logging.getLogger("fraclap_dolfinx")


class Reporter:
    """Logs each step on rank 0, and draws a bar there if the user asks."""

    def __init__(self, label: str, is_root: bool, has_bar: bool) -> None:
        self._label, self._is_root, self._has_bar = label, is_root, has_bar and is_root
        self._first, self._done = 2.0, 0.0

    def _draw(self, size: int, end: str = "") -> None:
        if self._has_bar:
            bar = "#" * round(30 * self._done)
            sys.stderr.write(f"\r{self._label} [{bar:<30}] {self._done:4.0%}  {size} vectors{end}")
            sys.stderr.flush()

    def step(self, size: int, excess: float, solve: str) -> None:
        """Report the error over its target, and the solve that was made against it."""
        if self._is_root:
            message = "%s: %d vectors, error %.2g times the target, %s"
            logger.info(message, self._label, size, excess, solve)
        excess = float(np.clip(excess, 1, 1e30))
        self._first = max(self._first, excess)
        self._done = max(self._done, 1 - np.log(excess) / np.log(self._first))
        self._draw(size)

    def finish(self, size: int, reason: str) -> None:
        """Report why the loop has stopped."""
        if self._is_root:
            logger.info("%s: stopped at %d vectors: %s", self._label, size, reason)
        self._done = 1.0
        self._draw(size, "\n")
