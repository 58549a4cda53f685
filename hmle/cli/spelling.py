"""The library's messages name keywords, and the command line's name flags."""

import ast
import re
import shlex

# Keywords whose flag is the same but for its dashes, and then the others.
_SAME = (
    "anisotropic band block block_points bounds categorical coords covariates crs date_format decimal "
    "delimiter encoding extent header_row include_noise layer like mask max_wavenumber memory_limit method "
    "metric min_wavenumber missing nodata noise north_up optimizer radius rank select sheet solver spacing "
    "taper time tol transform trend value variable varying censor_below exceeds exposure likelihood trials "
    "limit qualifier variables_from where approximation formula subsample budget targets"
)
_FLAGS = {name: "--" + name.replace("_", "-") for name in _SAME.split()} | {
    "censored": "--censor-below",
    "client": "--scheduler",
    "covariance": "--start",
    "covariate_grids": "--covariate-grid",
    "fixed": "--fix",
    "groups": "--leave-out",
    "n_simulations": "--simulations",
    "n_structures": "--structures",
    "priors": "--prior",
    "random_state": "--seed",
}
_NAMES = {
    "varying=('variance', 'nugget')": "--varying variance,nugget",
    "hmle.select_model": "hmle fit --auto",
    "hmle.whittle": "hmle whittle",
    "hmle.GaussianProcess": "hmle fit",
    "Grid.in_kilometres()": "--km",
}
_WORDS = {"'.'": "point", "','": "comma", "True": ""}
_TEXT = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_KEYWORD = re.compile(
    rf"(?<![\w'(/.-])({'|'.join(_FLAGS)})"
    rf"(=(?:'[^']*'|\{{{_TEXT}: {_TEXT}\}}|\{{[^}}]*\}}|\['[^\]]*\]|True|\d+(?:,\d+)*)?|(?![\w'/.-]\w|'))"
)


def with_flags(message: str) -> str:
    """A message with ``sheet=`` as --sheet, ``metric='sphere'`` as --metric sphere, and so on."""
    for python, command in _NAMES.items():
        message = message.replace(python, command)
    return _KEYWORD.sub(_as_flag, message)


def _conditions(mapping: str) -> str:
    """A label may hold any character, so it is quoted for a shell."""
    pairs = ast.literal_eval(mapping).items()
    return " ".join(f"--where {shlex.quote(f'{column}={label}')}" for column, label in pairs)


def _as_flag(match: re.Match[str]) -> str:
    name, value = match[1], match[2][1:]
    if not match[2] and "_" not in name:  # a plain word, such as "value"
        return match[0]
    if name == "covariance" and value.startswith("'"):  # a family, where otherwise it holds starts
        return f"--covariance {value[1:-1]}"
    if name == "where" and value.startswith("{"):
        return _conditions(value)
    if value.startswith("{"):
        value = re.sub(r"[{}' ]", "", re.sub(r"'?: ", "=", value))
    if value.startswith("["):
        value = re.sub(r"[\[\]' ]", "", value)
    value = _WORDS.get(value) or ("" if value in _WORDS else value)
    if re.fullmatch(r"'[\w.,%/+-]+'", value):  # no shell needs these quotation marks
        value = value[1:-1]
    return f"{_FLAGS[name]} {value}".rstrip()
