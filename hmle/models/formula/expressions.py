"""Arithmetic on columns.

A formula's text is never executed: its syntax tree is read, and only these nodes are.
"""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": np.positive,
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sin": np.sin,
    "sqrt": np.sqrt,
}
SCALINGS = ("center", "scale")  # which remember the mean and the spread of the fit's data
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}

Scalings = dict[str, list[float]]  # the mean and the standard deviation, by the text of what is scaled


class Forbidden(Exception):
    """With the part of an expression that is not arithmetic."""


def columns_of(node: ast.expr) -> list[str]:
    """The names that an expression reads.

    Raises Forbidden for anything but arithmetic and the functions here.
    """
    if isinstance(node, ast.Name):
        return [node.id]
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return []
    return [name for operand in _operands(node) for name in columns_of(operand)]


def _operands(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]) if (
            type(operator) in _OPERATORS
        ):
            return [left, right]
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return [operand]
        case ast.Call(ast.Name(name), [argument], []) if name in FUNCTIONS or name in SCALINGS:
            return [argument]
    raise Forbidden(ast.unparse(node.func if isinstance(node, ast.Call) else node))


def evaluate(node: ast.expr, columns: Mapping[str, np.ndarray], scalings: Scalings) -> Any:
    """A scaling that is not yet known is taken from these columns, and remembered."""
    if isinstance(node, ast.Name):
        return columns[node.id]
    if isinstance(node, ast.Constant):
        return np.float64(node.value)  # type: ignore[arg-type]
    operands = [evaluate(operand, columns, scalings) for operand in _operands(node)]
    if not isinstance(node, ast.Call):
        operator = node.ops[0] if isinstance(node, ast.Compare) else node.op  # type: ignore[attr-defined]
        return 1.0 * _OPERATORS[type(operator)](*operands)
    name, [values] = ast.unparse(node.func), operands
    if name in FUNCTIONS:
        return FUNCTIONS[name](values)
    key = ast.unparse(node.args[0])
    if key not in scalings:
        scalings[key] = [float(np.mean(values)), float(np.std(values, ddof=1))]
    mean, std = scalings[key]
    return (values - mean) / (std if name == "scale" else 1)
