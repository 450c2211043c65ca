"""Certified solvers for fractional elliptic problems in FEniCSx.

The names in `__all__` and in `io` are the whole public interface. Each is imported on first use, so
that `OnlineModel` and the quadrature certificate work without MPI, PETSc or DOLFINx.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from ._errors import AccuracyWarning, ConvergenceError, SlownessWarning, StaleWarning, TooLargeError

if TYPE_CHECKING:
    from .algebra._spectrum import Spectrum
    from .discrete._loads import Load
    from .discrete._operator import EllipticOperator
    from .discrete._point_load import Sensors, point_load, point_values
    from .discrete._space import zero_boundary
    from .equations._equation import Equation, Statistics
    from .equations._fractional import FractionalProblem
    from .equations._markers import Dt, power
    from .equations._steady import SteadyState
    from .linear._adapt import Adapted, AdaptStep, adapt
    from .linear._apply import apply, apply_power
    from .linear._evolve import evolve
    from .linear._gradient import Gradient, gradient
    from .linear._solve import reduce, solve
    from .offline._fields import Solution
    from .offline._model import ReducedModel
    from .online._fit import OrderFit
    from .online._model import OnlineModel
    from .online._parametric import ParametricOnlineModel
    from .online._parts import ErrorParts
    from .paper._2_gauss_error import gauss_error, gauss_error_bounds, gauss_sizes
    from .parametric._model import ParametricModel, reduce_parametric
    from .poles._function import OperatorFunction
    from .random_fields._coupling import coupled_samples
    from .random_fields._fit import MaternFit, StandardErrors, fit_matern
    from .random_fields._matern import MaternField, sample_matern
    from .random_fields._posterior import Posterior

__version__ = "0.3.0"

__all__ = [
    "AccuracyWarning",
    "AdaptStep",
    "Adapted",
    "ConvergenceError",
    "Dt",
    "EllipticOperator",
    "Equation",
    "ErrorParts",
    "FractionalProblem",
    "Gradient",
    "Load",
    "MaternField",
    "MaternFit",
    "OnlineModel",
    "OperatorFunction",
    "OrderFit",
    "ParametricModel",
    "ParametricOnlineModel",
    "Posterior",
    "ReducedModel",
    "Sensors",
    "SlownessWarning",
    "Solution",
    "Spectrum",
    "StaleWarning",
    "StandardErrors",
    "Statistics",
    "SteadyState",
    "TooLargeError",
    "adapt",
    "apply",
    "apply_power",
    "coupled_samples",
    "evolve",
    "fit_matern",
    "gauss_error",
    "gauss_error_bounds",
    "gauss_sizes",
    "gradient",
    "point_load",
    "point_values",
    "power",
    "reduce",
    "reduce_parametric",
    "sample_matern",
    "solve",
    "zero_boundary",
]

_HOMES = {
    "AdaptStep": "linear._adapt",
    "Adapted": "linear._adapt",
    "Dt": "equations._markers",
    "EllipticOperator": "discrete._operator",
    "Equation": "equations._equation",
    "ErrorParts": "online._parts",
    "FractionalProblem": "equations._fractional",
    "Gradient": "linear._gradient",
    "Load": "discrete._loads",
    "MaternField": "random_fields._matern",
    "MaternFit": "random_fields._fit",
    "OnlineModel": "online._model",
    "OperatorFunction": "poles._function",
    "OrderFit": "online._fit",
    "ParametricModel": "parametric._model",
    "ParametricOnlineModel": "online._parametric",
    "Posterior": "random_fields._posterior",
    "ReducedModel": "offline._model",
    "Sensors": "discrete._point_load",
    "Solution": "offline._fields",
    "Spectrum": "algebra._spectrum",
    "StandardErrors": "random_fields._fit",
    "Statistics": "equations._equation",
    "SteadyState": "equations._steady",
    "adapt": "linear._adapt",
    "apply": "linear._apply",
    "apply_power": "linear._apply",
    "coupled_samples": "random_fields._coupling",
    "evolve": "linear._evolve",
    "fit_matern": "random_fields._fit",
    "gauss_error": "paper._2_gauss_error",
    "gauss_error_bounds": "paper._2_gauss_error",
    "gauss_sizes": "paper._2_gauss_error",
    "gradient": "linear._gradient",
    "point_load": "discrete._point_load",
    "point_values": "discrete._point_load",
    "power": "equations._markers",
    "reduce": "linear._solve",
    "reduce_parametric": "parametric._model",
    "sample_matern": "random_fields._matern",
    "solve": "linear._solve",
    "zero_boundary": "discrete._space",
}


def __getattr__(name: str) -> object:
    if name == "io":
        return _import_module(".io", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
