"""A file to read: unpacked on the fly, and refused from its size where it cannot fit."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, Any

from hmle.errors import InputError
from hmle.io.text import glimpse
from hmle.runtime import heap
from hmle.runtime.files import PathLike, as_path
from hmle.runtime.memory import memory_budget, require_within

_HEAD = 2**18
_CHUNK = 2**22
_PACKERS: dict[bytes, tuple[str, Any]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"\xfd7zXZ\0": ("xz", lzma.open),
    rb"BZh\d1AY&SY": ("bzip2", bz2.open),
}
# A zip archive with one of these is a format of its own, not a wrapping.
_WHOLE = re.compile(
    r"\[Content_Types\]\.xml|mimetype|model\.json|[^/]*\.npy|(.*/)?(\.zgroup|\.zarray|zarr\.json)"
)
_ATTENDANT = re.compile(
    r"(?i)(.*/)?(\.|__macosx/|readme|licen[cs]e).*|.*(/|\.(prj|qpj|dbf|shx|cpg|qix|sbn|sbx|xml|qmd|hdr|stx|"
    r"tfw|ovr|sgrd|mgrd|gri|rdc|pdf|md|html))"
)
_PICTURE = re.compile(r"(?i).*\.(png|jpe?g|gif|bmp|ico|svg)")  # an icon or a preview, if there are data too
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def can_read_twice(path: PathLike) -> bool:
    """Whether it is a file or a folder, and not a pipe."""
    return as_path(path).is_file() or as_path(path).is_dir()


class Source:
    """Its `head` holds the first bytes of the content, and its `members` the names in a zip-based format."""

    def __init__(self, path: PathLike, memory_limit: float | str | None = None) -> None:
        self.path, self.name = as_path(path), str(path)
        self.suffix, self.members = self.path.suffix.lower(), list[str]()
        if memory_limit is None:  # what earlier jobs freed would count as taken
            heap.trim()
        self._budget = memory_budget(memory_limit)
        self._packer: tuple[str, Any] | None = None
        self._member: str | None = None
        self._piped: bytes | None = None
        self.head, self.size = b"", 0
        if not self.path.is_dir():  # some GIS formats are folders
            self._inspect()

    def _inspect(self) -> None:
        with self._plain_errors():
            if not self.path.is_file():  # a pipe can be read only once
                self._piped = self.path.read_bytes()
            self.size = self.path.stat().st_size if self._piped is None else len(self._piped)
            self._stamp = self.path.stat().st_mtime_ns, self.size
        self._read_head()
        self._packer = next(
            (packer for magic, packer in _PACKERS.items() if re.match(magic, self.head)), None
        )
        if self._packer:
            self.suffix = Path(self.path.stem).suffix.lower()
            self._read_head()
        if self.head.startswith(b"PK\x03\x04"):
            self._open_archive()
        if not self.head:
            raise InputError(f"{self.name} is empty")

    def _read_head(self) -> None:
        with self.open() as file:
            self.head = file.read(_HEAD)

    def _open_archive(self) -> None:
        with self.open() as file, zipfile.ZipFile(file) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
        if any(map(_WHOLE.fullmatch, sizes)):
            self.members, self.size = list(sizes), sum(sizes.values())
            return
        main = [name for name in sizes if not _ATTENDANT.fullmatch(name)]
        main = [name for name in main if not _PICTURE.fullmatch(name)] or main
        # Whatever else a KMZ file holds is there for its one document to show.
        documents = [name for name in main if name.lower().endswith(".kml")]
        if len(documents) == 1 and (self.suffix == ".kmz" or documents == ["doc.kml"]):
            main = documents
        if len(main) != 1:
            raise InputError(
                f"{self.name} is an archive of {', '.join(main[:9]) or 'no data'}; unpack it first"
            )
        self._member, self.size, self.suffix = main[0], sizes[main[0]], PurePosixPath(main[0]).suffix.lower()
        self._read_head()

    def beside(self, path: Path) -> "Source":
        """Another file, under the same memory limit."""
        return Source(path, self._budget)

    @property
    def is_plain(self) -> bool:
        """Whether the path itself holds the content, for a library to open."""
        return not (self._packer or self._member or self._piped)

    @cached_property
    def start(self) -> str:
        """The head as text, good enough to tell a format by; empty if it is not text."""
        return glimpse(self.head)

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, *_DAMAGE) as error:
            if getattr(error, "errno", None):
                raise InputError(f"cannot read {self.name}: {error.strerror}") from error  # type: ignore[union-attr]
            kind = self._packer[0] if self._packer else "zip"
            raise InputError(
                f"{self.name} is a damaged or truncated {kind} file, perhaps cut short: {error}"
            ) from error

    @contextmanager
    def _open_outer(self) -> Iterator[Any]:
        with self._plain_errors(), ExitStack() as stack:
            file = stack.enter_context(
                self.path.open("rb") if self._piped is None else io.BytesIO(self._piped)
            )
            if (
                self._piped is None
                and (self.path.stat().st_mtime_ns, self.path.stat().st_size) != self._stamp
            ):
                raise InputError(f"{self.name} has changed since it was first read; read it again")
            yield stack.enter_context(self._packer[1](file)) if self._packer else file

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The content, unpacked."""
        with self._open_outer() as file, ExitStack() as stack:
            if self._member:
                archive = stack.enter_context(zipfile.ZipFile(file))
                if archive.getinfo(self._member).flag_bits & 1:
                    raise InputError(f"{self.name} is encrypted; unpack it first")
                file = stack.enter_context(archive.open(self._member))
            yield file

    def has_room(self, need: float) -> bool:
        """Whether so many bytes are within the memory limit."""
        return need <= self._budget

    def reserve(self, need: float, what: str = "") -> None:
        """Refuse to go on if reading will take more than the memory limit."""
        require_within(need, self._budget, f"reading {what}{' of ' * bool(what)}{self.name}")

    def chunks(self, cost: float) -> Iterator[bytes]:
        """The content in pieces, of which each byte will take `cost` bytes of memory."""
        self.reserve(cost * self.size)
        total = 0
        with self.open() as file:
            while chunk := file.read(_CHUNK):
                total += len(chunk)
                self.reserve(cost * total)  # a packed file does not state its size
                yield chunk

    def read(self, cost: float = 2) -> bytes:
        """The whole content."""
        return b"".join(self.chunks(cost))

    @contextmanager
    def on_disk(self, content: bytes | None = None) -> Iterator[Path]:
        """A plain file with the content, or with another in its place, beside its companions."""
        if content is None and self.is_plain:
            yield self.path.resolve()
            return
        with tempfile.TemporaryDirectory(prefix="hmle-") as folder:
            inner = PurePosixPath(self._member or (self.path.stem if self._packer else self.path.name))
            main = Path(folder, inner.name)
            with self._plain_errors():
                self._copy_companions(inner, main)
                with main.open("wb") as file:
                    file.writelines(self.chunks(1) if content is None else [content])
            yield main

    def companions(self) -> list[Path]:
        """The files beside it that `on_disk` takes along with a copy."""
        if self._member:
            return []
        inner = PurePosixPath(self.path.stem if self._packer else self.path.name)
        names = (f"{inner.stem}.prj", f"{inner.stem}.hdr", f"{inner.name}.aux.xml")
        return [path for path in map(self.path.with_name, names) if path.is_file()]

    def _copy_companions(self, inner: PurePosixPath, main: Path) -> None:
        if not self._member:
            for path in self.companions():
                shutil.copy(path, main.with_name(path.name))
            return
        with self._open_outer() as file, zipfile.ZipFile(file) as archive:
            for member in archive.infolist():
                if (
                    member.filename.startswith(f"{inner.with_suffix('')}.")
                    and member.filename != self._member
                ):
                    self.reserve(member.file_size)
                    main.with_name(PurePosixPath(member.filename).name).write_bytes(archive.read(member))
