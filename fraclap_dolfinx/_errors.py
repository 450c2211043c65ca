"""The library's warning and exceptions."""

import inspect
import os
import warnings


class AccuracyWarning(UserWarning):
    """A result misses what was asked for. Its error bound is still true."""


class ConvergenceError(RuntimeError):
    """A linear solver, an eigensolver, Newton's method or a time step failed."""


class TooLargeError(ValueError, MemoryError):
    """A request exceeds a stated limit or the machine's memory."""


def warn_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
