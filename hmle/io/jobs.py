"""The files of a whole job: no output, nor any companion of one, may take the place of a part of an input."""

import os
from collections.abc import Iterable
from pathlib import Path

from hmle.errors import InputError
from hmle.io import formats
from hmle.io.overlay import split_layer
from hmle.runtime.files import PathLike, check_outputs, companion_paths, same_file


def check_job(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Refuse outputs that cannot be written, or that would harm an input or each other."""
    written = [path for path in outputs if path is not None]
    read = [Path(split_layer(path)[0]) for path in inputs if path is not None]
    check_outputs(written, read)
    for output in written:
        companions = companion_paths(output, formats.companions_of(output))
        for other in written:
            if any(same_file(other, companion) for companion in companions):
                raise InputError(f"{other} would be a part of the output {output}; choose another name")
        # Only a file that exists can be lost, and most jobs are spared a look into their inputs.
        for replaced in filter(os.path.exists, (Path(output), *companions)):
            _check_unused(replaced, output, read)


def _check_unused(replaced: Path, output: PathLike, inputs: list[Path]) -> None:
    for path in inputs:
        if same_file(replaced, path):
            raise InputError(f"the output {output} would replace an input file, {path}; choose another name")
        if replaced.resolve().is_relative_to(path.resolve()) or formats.is_part(replaced, path):
            raise InputError(
                f"the output {output} would replace {replaced.name}, a part of the input {path}; "
                "choose another name"
            )
