"""Convex optimization across a network, at a few bits a coordinate.

The public interface is `__all__`, `netqdsg.sklearn` and `netqdsg.torch`. Other modules may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from netqdsg.errors import InputError, RunError

if TYPE_CHECKING:
    from netqdsg.api.check import check_plugin
    from netqdsg.api.problem import Problem
    from netqdsg.api.solve import solve, solve_async
    from netqdsg.experiments.compare.api import ComparisonResult, compare
    from netqdsg.methods.base import Method
    from netqdsg.methods.link_method import LinkMethod
    from netqdsg.methods.registry import get_method
    from netqdsg.problem.custom import Objective
    from netqdsg.quantize.base import Quantizer
    from netqdsg.quantize.registry import get_quantizer
    from netqdsg.results.result import Result
    from netqdsg.results.saved import load

__version__ = "0.1.0"
__all__ = [
    "ComparisonResult",
    "InputError",
    "LinkMethod",
    "Method",
    "Objective",
    "Problem",
    "Quantizer",
    "Result",
    "RunError",
    "check_plugin",
    "compare",
    "get_method",
    "get_quantizer",
    "load",
    "solve",
    "solve_async",
]

# Imported on first use, so that workers and `--help` load only what they need.
_HOMES = {
    "ComparisonResult": "experiments.compare.api",
    "LinkMethod": "methods.link_method",
    "Method": "methods.base",
    "Objective": "problem.custom",
    "Problem": "api.problem",
    "Quantizer": "quantize.base",
    "Result": "results.result",
    "compare": "experiments.compare.api",
    "check_plugin": "api.check",
    "get_method": "methods.registry",
    "get_quantizer": "quantize.registry",
    "load": "results.saved",
    "solve": "api.solve",
    "solve_async": "api.solve",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'netqdsg' has no attribute {name!r}")
        return getattr(import_module(f"netqdsg.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
