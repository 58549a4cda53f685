"""The table of formats. A new one is a file in this folder, and an entry below."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hmle.errors import HmleError, InputError
from hmle.io.formats import (
    arrays,
    delimited,
    excel,
    foreign,
    geosoft,
    gslib,
    las,
    netcdf,
    parquet,
    raster,
    vector,
    zarr_store,
)
from hmle.io.formats.base import Format, Request, other_kind
from hmle.io.source import Source
from hmle.runtime.files import PathLike, as_path, companion_paths, output_format, same_file

# The first whose signature matches is taken, so the general ones come last.
FORMATS = (
    *foreign.FORMATS,
    *arrays.FORMATS,
    netcdf.FORMAT,
    zarr_store.FORMAT,
    excel.FORMAT,
    parquet.FORMAT,
    *vector.FORMATS,
    *raster.FORMATS,
    las.FORMAT,
    gslib.FORMAT,
    geosoft.FORMAT,
    *foreign.MARKUP,
    delimited.FORMAT,
    raster.ANY_OTHER,
)
_CHOICES = {"sheet": "sheet", "layer": "layer", "variable": "variable", "bands": "band", "select": "select"}


def identify(source: Source) -> Format:
    """A file's format, from its content."""
    return next(form for form in FORMATS if form.signature(source))


def read(source: Source, request: Request, job: str) -> Any:
    """The result of the format's `read_table` or `read_grid`, or an error that names the cause."""
    form = identify(source)
    reader: Callable[[Source, Request], Any] | None = getattr(form, job)
    if reader is None and form.advice:
        raise InputError(f"{source.name} is {form.name}; {form.advice}")
    if reader is None:
        raise other_kind(source, form.name, job)
    for field, keyword in _CHOICES.items():
        # One sheet or layer may be named for two inputs, of which only one has any.
        if getattr(request, field) and field not in form.choices and job == "read_grid":
            raise InputError(f"{source.name} is {form.name}, to which {keyword}= does not apply")
    form.require(form.read_needs)
    with plain_errors(source, form):
        return reader(source, request)


@contextmanager
def plain_errors(source: Source, form: Format) -> Iterator[None]:
    """Turn whatever goes wrong in a format's library into an error that names the file."""
    try:
        yield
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
    _check_shared_companions(as_path(path), form)
    return form


def companions_of(path: PathLike) -> tuple[str, ...]:
    """Those of the format that a name's ending asks for; none for a model or a picture."""
    name = os.fspath(path).lower()
    return next((form.companions for form in FORMATS if name.endswith(form.suffixes)), ())


def is_part(part: Path, path: Path) -> bool:
    """Whether the file at `path` is read together with this other one."""
    if not path.is_file():  # a pipe can be read only once
        return False
    try:
        source = Source(path)
    except InputError:
        return False
    parts = identify(source).parts
    return parts is not None and any(same_file(part, one) for one in parts(source))


def _check_shared_companions(path: Path, form: Format) -> None:
    """Refuse to replace dem.prj for the sake of dem.shp, while dem.asc depends on it too."""
    companions = companion_paths(path, form.companions)
    if not (shared := [one for one in companions if one.exists() and path.name not in one.name]):
        return
    for other in sorted(path.resolve().parent.iterdir()):
        is_own = other.suffix.lower() in {one.suffix for one in companions} or same_file(other, path)
        if is_own or not other.name.startswith(f"{path.resolve().stem}."):
            continue
        if used := next((one for one in shared if is_part(one, other)), None):
            raise InputError(
                f"writing {path} would replace {used.name}, which {other.name} needs; choose another name"
            )
