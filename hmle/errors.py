"""The package's errors and its warning.

A message names an option as its keyword, as in ``sheet=`` or ``metric='sphere'``. The command line respells
those as flags.
"""

import sys
import warnings
from importlib import import_module
from types import ModuleType


class HmleError(Exception):
    """Base of every error that hmle raises."""


class InputError(HmleError, ValueError):
    """The data or an option cannot be used."""


class InputTypeError(InputError, TypeError):
    """Input of the wrong type, for which scikit-learn expects a TypeError."""


class NumericalError(HmleError, ArithmeticError):
    """No trustworthy answer could be computed."""


class MemoryLimitError(HmleError, MemoryError):
    """The job needs more memory or disk than it may use."""


class MissingExtraError(HmleError, ImportError):
    """An optional dependency is not installed."""


class HmleWarning(UserWarning):
    """A result that needs a second look."""


def warn(message: str) -> None:
    """Issue an `HmleWarning` that points at the caller's own code, however deep in the package it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("hmle."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, HmleWarning, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or name the extra that provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs the package {module.partition('.')[0]}, which comes with hmle's '{extra}' extra: "
            f"run pip install '.[{extra}]' in hmle's source folder"
        ) from error
