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
_AMOUNT = r"[-+−]?[.,]?\d[\d., ]*(?:e[-+]?\d+)?"
_NOT_FOUND = r"n[./]?d\.?|b\.?d\.?l?\.?|b?lo[dq]|b[qr]l|[mu]?dl|(?:not|non|un)[ -]?detect(?:ed)?"
# Ways to write a value with its limit, and the side of the limit on which it lies.
_LIMITS = (
    (re.compile(rf"(?:{_NOT_FOUND})?[ ,:]*[(\[]?[<≤]=? *({_AMOUNT})[)\]]? *(?:uj?|nd)?"), -1),
    (re.compile(rf"[<≤]? ?(?:{_NOT_FOUND}) *[(\[@=] *({_AMOUNT})[)\]]?"), -1),
    (re.compile(rf"({_AMOUNT}) *(?:uj?|nd)"), -1),
    (re.compile(rf"[>≥]=? *({_AMOUNT})"), 1),
)
_CENSORED = re.compile(rf"[<>≤≥]=? ?(\d|[.,]\d|[a-z]{{2,3}}$).*|{_NOT_FOUND}|tr(ace)?\.?|below .*")
_PRESENCES = (
    *(("true", "false"), ("t", "f"), ("yes", "no"), ("y", "n"), ("present", "absent")),
    *(("presence", "absence"), ("wahr", "falsch"), ("vrai", "faux")),
)

# Codes that real data hardly ever hold; codes that are suspect where they stand apart from the other values;
# and codes that are common as data too, and so must lie far from all the others.
_SURE_CODES = (-9999, -9999.9, -9999.99, -99999, -99999.9, -999999, -999.25, -32768, -32767, -(2**31))
_POSSIBLE_CODES = (
    *(-99, -99.9, -99.99, -999, -999.9, -999.99, -9900, -8888, -7777),
    *(999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 32767, 65535, 2**31 - 1),
)
_WEAK_CODES = (-9, -9.9, -9.99, 99, 99.9, 99.99)
_FILL_VALUE = 1e20
_TAIL = 5  # distinct values beside a code, which show how closely the data lie there
_SPIKE = 3  # times as frequent as any of those, for a code among the data
_SAMPLE = 200_000  # values, among which a frequent code shows


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty or says that it has no value."""
    if isinstance(cell, str):
        return cell.strip().lower() in MISSING_WORDS
    return (
        cell is None or cell is NA or cell is NaT or (isinstance(cell, float | np.generic) and cell != cell)
    )


def is_censored(cell: Any) -> bool:
    """Whether a cell gives a limit in place of a measurement, as <0.5, >100 and BDL do."""
    if not isinstance(cell, str) or is_missing(cell):
        return False
    return bool(_CENSORED.fullmatch(cell.strip().lower()) or split_limit(cell))


def split_limit(cell: Any) -> tuple[int, str] | None:
    """The side and the limit of a cell such as <0.5, ND<4, 0.5 U or >100: −1 for below, and +1 for above."""
    text = cell.strip().lower() if isinstance(cell, str) else ""
    return next(((side, found[1]) for form, side in _LIMITS if (found := form.fullmatch(text))), None)


def presence_words(cells: Iterable[Any]) -> dict[str, float]:
    """If the cells hold only such a pair of words as TRUE and FALSE, the number of each in lower case."""
    words = {str(cell).strip().lower() for cell in cells}
    return next(({yes: 1.0, no: 0.0} for yes, no in _PRESENCES if words and words <= {yes, no}), {})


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
    known = (*_SURE_CODES, *_POSSIBLE_CODES, *_WEAK_CODES)
    ends = np.array([end(values, axis=None, initial=np.nan) for end in (np.fmin.reduce, np.fmax.reduce)])
    # A code among the data shows only by being frequent, so a sample spares a long column the sort.
    if not ((np.abs(ends) >= _FILL_VALUE).any() or _is_among(ends, known).any()):
        values = values.ravel()[:: values.size // _SAMPLE + 1]
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    is_code = _is_among(distinct, known) | (np.abs(distinct) >= _FILL_VALUE)
    others = distinct[~is_code], counts[~is_code]
    codes = zip(distinct[is_code].tolist(), counts[is_code], strict=True)
    return [code for code, count in codes if _stands_out(code, count, *others)]


def _is_among(values: Any, codes: Iterable[float]) -> Any:
    """Codes often pass through single precision."""
    return np.isin(values, [form for code in codes for form in (code, float(np.float32(code)))])


def _stands_out(code: float, count: int, others: np.ndarray, counts: np.ndarray) -> bool:
    """Whether a code is unlike the other values, which are sorted and occur so many times each."""
    is_sure = bool(_is_among(code, _SURE_CODES))
    if len(others) < 2:
        return is_sure
    gap = max(others[0] - code, code - others[-1])
    if gap > others[-1] - others[0] or (is_sure and gap > 0):
        return True
    is_only_negative = bool(code < 0 <= others[0])
    if _is_among(code, _WEAK_CODES):
        return is_only_negative and count > 1
    place = np.searchsorted(others, code)
    near = slice(max(place - _TAIL, 0), place + _TAIL)
    if gap <= 0:
        return bool(len(others) > _TAIL and count >= _SPIKE * counts[near].max())
    return is_only_negative or bool(gap > np.ptp(others[near]) or count > counts[near].max())
