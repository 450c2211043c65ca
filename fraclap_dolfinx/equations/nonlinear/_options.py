"""Warnings and error messages about the user's PETSc options for an equation.

The library replaces PETSc's error control, so some options have no effect and others defeat it.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ..._errors import ConvergenceError, warn_accuracy
from ...algebra.runtime._failures import cause_of
from ...algebra.runtime._options import Options

# The options that are ignored, each with the advice that its warning gives.
_WITHOUT_EFFECT = {
    **dict.fromkeys(("snes_rtol", "ts_rtol"), "pass rtol"),
    **dict.fromkeys(("snes_atol", "ts_atol"), "pass atol"),
    **dict.fromkeys(("ts_init_time", "ts_max_time", "ts_run_steps"), "pass t and times"),
    **dict.fromkeys(
        ("ts_max_reject", "ts_max_step_rejections"), "a step is retried until its size collapses"
    ),
}
# The types of TS that estimate the error of each step.
_TS_TYPES_WITH_ERROR_ESTIMATE = ("rosw", "arkimex", "dirk", "bdf")


def warn_of_ignored_options(options: Options, prefix: str) -> None:
    """Warn of each option with this prefix that the library's own error control replaces."""
    for key, advice in _WITHOUT_EFFECT.items():
        if key.startswith(prefix) and options.get(key) is not None:
            warn_accuracy(f"the PETSc option {key} has no effect here: {advice}")


def options_that_fix_steps(options: Options) -> list[str]:
    """Return the user's options under which PETSc's TS would take steps of one size."""
    keys = ["ts_type"] * (options.get("ts_type") not in (None, *_TS_TYPES_WITH_ERROR_ESTIMATE))
    return keys + ["ts_adapt_type"] * (options.get("ts_adapt_type") == "none")


def warn_of_unchecked_steps(options: Options) -> None:
    """Warn of the options under which a step may miss its tolerance."""
    overriding = ("ts_adapt_dt_min", "ts_adapt_always_accept", "ts_adapt_max_ignore")
    keys = [key for key in overriding if options.get(key) is not None]
    for key in keys + options_that_fix_steps(options):
        warn_accuracy(
            f"with the PETSc option {key}={options.get(key)} not every step's error is checked, so "
            "rtol may be missed"
        )


def positive_options(options: Options, key: str) -> list[float]:
    """Return the positive ones of an option's numbers, which commas separate."""
    text = options.get(key)
    try:
        return [x for x in map(float, [] if text is None else text.split(",")) if x > 0]
    except ValueError:
        raise ValueError(f"the PETSc option {key} must be a number, not {text!r}") from None


def positive_option(options: Options, *keys: str) -> float | None:
    """Return the first positive number that these options have, or None."""
    return next((value for key in keys for value in positive_options(options, key)), None)


def _listed(options: Options) -> str:
    return ", ".join(f"{key}={options.get(key)}" for key in options.keys())


def options_clause(options: Options) -> str:
    """Return the clause that names the user's options as a possible cause of a failure."""
    return f", or the petsc_options {_listed(options)} may not suit" if options.keys() else ""


@contextmanager
def explaining_petsc_errors(what: str, options: Options) -> Iterator[None]:
    """Replace a PETSc error in a `with` block by its cause.

    If PETSc itself has failed and the user has set options, raise `RefusedOptions`, which names
    them. `what` is the start of the message.
    """
    try:
        yield
    except PETSc.Error as error:
        cause = cause_of(what, error)
        given = _listed(options)
        if given and isinstance(cause, ConvergenceError) and str(cause).startswith(what):
            raise RefusedOptions(
                f"PETSc cannot work with the petsc_options {given}. {cause}"
            ) from None
        raise cause from None


class RefusedOptions(ValueError, ConvergenceError):
    """The error for a failure of PETSc that the user's options have probably caused."""
