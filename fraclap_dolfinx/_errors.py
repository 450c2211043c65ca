"""The library's warnings and exceptions."""

import inspect
import os
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
_FROM_USER = "_fraclap_from_user"


class AccuracyWarning(UserWarning):
    """A result misses what was asked for. Its error bound is still true."""


class SlownessWarning(AccuracyWarning):
    """The steps that `Equation.steps` chooses are so short that it will take very long."""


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


def call_user(callback: Callable[..., T], *args: Any) -> T:
    """Run a user's callback, and mark whatever it raises as `is_for_all_ranks`."""
    try:
        return callback(*args)
    except BaseException as error:
        vars(error)[_FROM_USER] = True
        raise


def is_for_all_ranks(error: BaseException) -> bool:
    """Return whether the other ranks must learn of an error.

    An interrupt reaches each of them by itself, unless it was a user's callback that raised it.
    """
    return isinstance(error, Exception) or _FROM_USER in vars(error)
