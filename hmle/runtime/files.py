"""Safe output: paths are checked before the work, and a file appears whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hmle.errors import InputError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """A file's name, checked for its type."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"a file must be given by its path, not as {type(path).__name__}")
    return Path(path)


def check_output(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> Path:
    """Refuse a path that cannot be written, or that is one of the inputs."""
    target = Path(os.path.realpath(as_path(path)))
    if any(other is not None and same_file(target, other) for other in inputs):
        raise InputError(f"the output {path} would replace an input file; choose another name")
    try:
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(f"the output {path} is a folder; give a file name")
        if target.exists() and not target.is_file():
            raise InputError(f"the output {path} is not a regular file")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: the file is read-only")
        _new_folder(target.parent).rmdir()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    return Path(path)


def check_outputs(paths: Iterable[PathLike | None], inputs: Iterable[PathLike | None] = ()) -> None:
    """`check_output` for all the outputs of a job, which must also differ from each other."""
    sources, given = list(inputs), [path for path in paths if path is not None]
    for count, path in enumerate(given):
        check_output(path, sources)
        if any(same_file(path, earlier) for earlier in given[:count]):
            raise InputError(f"{path} is named for two outputs; give each a name of its own")


def same_file(first: PathLike, second: PathLike) -> bool:
    """Whether two paths lead to one file, through links too. Neither need exist."""
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def output_format(path: PathLike, known: Collection[str], kind: str) -> str:
    """The ending of the path, which must be one of the known ones."""
    for ending in known:
        if os.fspath(path).lower().endswith(ending):
            return ending
    raise InputError(f"cannot write {kind} to {path}: the name must end in one of {', '.join(known)}")


def _new_folder(parent: Path) -> Path:
    """A new folder. `tempfile` would try one name after another in a folder that Windows protects."""
    folder = parent / f".hmle-{secrets.token_hex(6)}"
    folder.mkdir()
    return folder


def companion_paths(path: PathLike, companions: Iterable[str]) -> list[Path]:
    """The files, named as in "{name}.ovr" or "{stem}.prj", that a new file at this path does away with."""
    target = Path(os.path.realpath(path))
    # A name that shares only the stem may belong to another file, unless there was one of ours.
    forms = [form for form in companions if target.exists() or "{name}" in form]
    # A program looks for them beside the name that it is given, which may be a link.
    places = dict.fromkeys([Path(os.path.realpath(Path(path).parent), Path(path).name), target])
    return [one.with_name(form.format(name=one.name, stem=one.stem)) for one in places for form in forms]


@contextmanager
def atomic_path(path: PathLike, companions: Iterable[str] = ()) -> Iterator[Path]:
    """Yield a temporary path with the same name, which replaces `path` if the block succeeds.

    Files that the block leaves beside it go along. Earlier `companions` are removed, as they describe the
    earlier file.
    """
    given, target = check_output(path), Path(os.path.realpath(path))
    folder = None
    try:
        folder = _new_folder(target.parent)
        temporary = folder / (given.stem + given.suffix.lower())
        yield temporary
        for written in folder.iterdir():
            with written.open("rb+") as file:
                os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        _move_into_place(temporary, target, companion_paths(path, companions))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if folder:
            shutil.rmtree(folder, ignore_errors=True)


def _move_into_place(temporary: Path, target: Path, stale: list[Path]) -> None:
    """Move a file and those beside it. If one move fails, those before it are undone."""
    arrivals = {}
    for written in sorted(set(temporary.parent.iterdir()) - {temporary}):
        ending = written.name.removeprefix(temporary.stem).replace(temporary.suffix, target.suffix, 1)
        arrivals[written] = target.with_name(target.stem + ending)
    with ExitStack() as undo:
        for number, earlier in enumerate(dict.fromkeys([*stale, *arrivals.values()])):
            if earlier.is_file():
                aside = temporary.with_name(f"earlier-{number}")
                shutil.move(earlier, aside)
                undo.callback(shutil.move, aside, earlier)
        for written, place in arrivals.items():
            written.replace(place)
            undo.callback(place.unlink)
        temporary.replace(target)
        undo.pop_all()
