"""The library's warnings and exceptions."""

import inspect
import os
import warnings


class AccuracyWarning(UserWarning):
    """A result misses what was asked for. Its error bound is still true."""


class StaleWarning(UserWarning):
    """A coefficient or a Dirichlet value has changed, and the result is still for the old one."""


class ConvergenceError(RuntimeError):
    """A linear solver, an eigensolver, Newton's method or a time step failed."""


class TooLargeError(ValueError, MemoryError):
    """A request exceeds a stated limit or the machine's memory."""


def warn_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's own line."""
    warn(message, AccuracyWarning)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
