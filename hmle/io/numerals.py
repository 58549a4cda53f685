"""Numbers and missing values as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from pandas import NA, NaT

MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "null", "none", "nil", "missing", "nodata", "\\n"}
    | {"-", "--", "–", "—", ".", "?", "#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#null!"}
)

_PLAIN_SIGNS = str.maketrans("−–’'", "--  ", "°\u200b\u200e\u200f")
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([{group} ])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d{tail})?"
        rf"|[{mark}]\d+){_EXPONENT}"
    )
    for mark, group, tail in ((".", ",", "*"), (",", ".", "+"))
}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", "), ",": str.maketrans("dD,", "ee.", ". ")}
_CENSORED = re.compile(
    r"[<>≤≥]=? ?(\d|[.,]\d|[a-z]{2,3}$).*|[\d.,]+ ?u|"
    r"b\.?d\.?l?\.?|n\.?d\.?|b?lo[dq]|bql|u?dl|tr(ace)?\.?|(not|non|un)[ -]?detect(ed)?|below .*"
)

# Codes that real data hardly ever hold, and codes that are suspect only when far from all other values.
_SURE_CODES = (-9999, -9999.9, -9999.99, -99999, -999999, -999.25, -32768, -32767)
_POSSIBLE_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, 999, 999.9, 9999, 9999.9, 99999, 32767, 65535)
_FILL_VALUE = 1e20


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty or says that it has no value."""
    if isinstance(cell, str):
        return cell.strip().lower() in MISSING_WORDS
    return (
        cell is None or cell is NA or cell is NaT or (isinstance(cell, float | np.generic) and cell != cell)
    )


def is_censored(cell: Any) -> bool:
    """Whether a cell gives a limit in place of a measurement, as <0.5, >100 and BDL do."""
    return isinstance(cell, str) and bool(_CENSORED.fullmatch(cell.strip().lower()))


def parse_number(cell: Any, decimal: str) -> float | None:
    """The number in a cell, given its decimal mark, or None."""
    if not isinstance(cell, str):
        real = isinstance(cell, Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64)
        return float(cell) if real and not is_missing(cell) else None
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
    # Only the outermost values can be codes, which spares a long column the sort.
    low, high = (ends(values, initial=np.nan) for ends in (np.fmin.reduce, np.fmax.reduce))
    known = (*_SURE_CODES, *_POSSIBLE_CODES)
    if not (max(-low, high) >= _FILL_VALUE or np.isclose([[low], [high]], known, rtol=1e-7).any()):
        return []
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
