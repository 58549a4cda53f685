"""Numbers and missing values as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "null", "none", "nil", "missing", "nodata", "\\n"}
    | {"-", "--", "–", "—", ".", "?", "#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#null!"}
)

_PLAIN_SIGNS = str.maketrans("−–’'", "--  ", "°\u200b\u200e\u200f")
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+)(?:[{mark}]\d{tail})?|[{mark}]\d+){_EXPONENT}"
    )
    for mark, group, tail in ((".", ",", "*"), (",", ".", "+"))
}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", "), ",": str.maketrans("dD,", "ee.", ". ")}

# Codes that real data hardly ever hold, and codes that are suspect only when far from all other values.
_SURE_CODES = (-9999, -9999.9, -9999.99, -99999, -999999, -999.25, -32768, -32767)
_POSSIBLE_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, 999, 999.9, 9999, 9999.9, 99999, 32767, 65535)
_FILL_VALUE = 1e20


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty or says that it has no value."""
    return cell is None or cell != cell or (isinstance(cell, str) and cell.strip().lower() in MISSING_WORDS)


def parse_number(cell: Any, decimal: str) -> float | None:
    """The number in a cell, given its decimal mark, or None."""
    if not isinstance(cell, str):
        return float(cell) if hasattr(cell, "__float__") and not is_missing(cell) else None
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).translate(_PLAIN_SIGNS).strip()
    return float(text.translate(_TO_PYTHON[decimal])) if _NUMBER[decimal].fullmatch(text) else None


def is_number(cell: Any) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The marks that these cells prove to be decimal: 1,5 proves the comma, and 1,500 proves nothing."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str):
            fitting = [mark for mark in ".," if parse_number(cell, mark) is not None]
            marks.update(fitting if len(fitting) == 1 else ())
    return marks


def suspected_codes(values: np.ndarray) -> list[float]:
    """The values that look like codes for missing data."""
    distinct = np.unique(values[np.isfinite(values)])
    # Codes often pass through single precision.
    sure, possible = (
        np.isclose(distinct[:, None], codes, rtol=1e-7).any(axis=1)
        for codes in (_SURE_CODES, _POSSIBLE_CODES)
    )
    possible |= np.abs(distinct) >= _FILL_VALUE
    others = distinct[~(sure | possible)]
    if len(others) < 2:
        return distinct[sure].tolist()
    gap = np.maximum(others[0] - distinct, distinct - others[-1]) / (others[-1] - others[0])
    return distinct[(sure & (gap > 0)) | (possible & (gap > 1))].tolist()
