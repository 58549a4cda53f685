"""The package's errors and its warning."""

from importlib import import_module
from types import ModuleType


class HmleError(Exception):
    """Base of every error that hmle raises."""


class InputError(HmleError, ValueError):
    """The data or an option cannot be used."""


class NumericalError(HmleError, ArithmeticError):
    """No trustworthy answer could be computed."""


class MemoryLimitError(HmleError, MemoryError):
    """The job needs more memory or disk than it may use."""


class MissingExtraError(HmleError, ImportError):
    """An optional dependency is not installed."""


class HmleWarning(UserWarning):
    """A result that needs a second look."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or name the extra that provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs the package {module.partition('.')[0]}, which comes with hmle's '{extra}' extra: "
            f"run pip install '.[{extra}]' in hmle's source folder"
        ) from error
