"""The table of formats. A new one is a file in this folder, and an entry below."""

import os
from collections.abc import Callable
from typing import Any

from hmle.errors import HmleError, InputError
from hmle.io.formats import arrays, delimited, excel, foreign, gslib, las, netcdf, parquet, raster, vector
from hmle.io.formats.base import Format, Request
from hmle.io.source import Source
from hmle.runtime.files import PathLike, as_path, output_format

# The first whose signature matches is taken, so the general ones come last.
FORMATS = (
    *foreign.FORMATS,
    *arrays.FORMATS,
    netcdf.FORMAT,
    excel.FORMAT,
    parquet.FORMAT,
    *vector.FORMATS,
    *raster.FORMATS,
    las.FORMAT,
    gslib.FORMAT,
    *foreign.MARKUP,
    delimited.FORMAT,
    raster.ANY_OTHER,
)
_CHOICES = {"sheet": "sheet", "layer": "layer", "variable": "variable", "bands": "band", "select": "select"}
_OTHER_KIND = {
    "read_table": "not a table of points; hmle.whittle reads grids",
    "read_grid": "not a grid; hmle.GaussianProcess fits points",
}


def identify(source: Source) -> Format:
    """A file's format, from its content."""
    return next(form for form in FORMATS if form.signature(source))


def read(source: Source, request: Request, job: str) -> Any:
    """The result of the format's `read_table` or `read_grid`, or an error that names the cause."""
    form = identify(source)
    reader: Callable[[Source, Request], Any] | None = getattr(form, job)
    if reader is None:
        raise InputError(f"{source.name} is {form.name}; {form.advice or f'it is {_OTHER_KIND[job]}'}")
    for field, keyword in _CHOICES.items():
        # One sheet or layer may be named for two inputs, of which only one has any.
        if getattr(request, field) and field not in form.choices and job == "read_grid":
            raise InputError(f"{source.name} is {form.name}, to which {keyword}= does not apply")
    form.require(form.read_needs)
    try:
        return reader(source, request)
    except (HmleError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(
            f"cannot read {source.name} as {form.name}; it may be damaged or cut short: {error}"
        ) from error


def for_output(path: PathLike, kind: str, shape: tuple[int, ...]) -> Format:
    """The format that a name's ending asks for, if it is installed and can hold this "table" or "grid"."""
    able = [form for form in FORMATS if form.write_table or (kind == "grid" and form.write_grid)]
    endings = {suffix: form for form in able for suffix in form.suffixes}
    form = endings[output_format(os.fspath(as_path(path)), endings, f"a {kind}")]
    form.require(form.write_needs)
    if form.check:
        form.check(as_path(path), shape)
    return form
