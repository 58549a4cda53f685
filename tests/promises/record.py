"""Record a release's promises in a new folder beside this file, with that release installed.

cd tests && python -m promises.record version-2

Give new options a row in `models.MODELS` first. A folder is never edited afterwards.
"""

import ast
import json
import re
import sys
from pathlib import Path

import hmle
from hmle.cli.main import main
from promises import models, surface


def documented(names):
    """Those that the release's manual mentions; its other attributes are internal."""
    pages = (Path(hmle.__file__).parents[1] / "docs").glob("*.md")
    text = " ".join(page.read_text(encoding="utf-8") for page in pages)
    words = {*re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))), "__call__", "__add__"}
    package = Path(hmle.__file__).parent  # the manual's reference is made from the docstrings
    for node in (one for file in package.rglob("*.py") for one in ast.walk(ast.parse(file.read_bytes()))):
        if isinstance(node, ast.ClassDef | ast.FunctionDef) and (about := ast.get_docstring(node)):
            words |= {node.name, *re.findall(r"\w+", " ".join(re.findall(r"(?m)^\w[\w, ]*(?= :)", about)))}
    return {
        name: entry
        for name, entry in names.items()
        if " " in name or name.count("().") > 1 or name.rpartition(".")[2] in words
    }


def write(path, entries):
    """JSON with one entry on each line."""
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record(folder):
    folder.mkdir()
    write(folder / "names.json", documented(surface.describe()))
    table, sites, inputs = models.survey(65), folder / "sites.csv", {}
    table[60:].drop(columns="zinc").to_csv(sites, index=False)
    train = table[:60]
    for name, row in models.MODELS.items():
        options, usual = dict(row), {"columns": ["east", "north"], "covariates": [], "named": False}
        inputs[name] = {key: options.pop(key, default) for key, default in usual.items()}
        X, more = models.arguments(train, inputs[name])
        noise = train.get(options.pop("noise", None))
        y, more = (
            options.pop("y", lambda t: t.zinc)(train),
            more | options.pop("keywords", lambda _: {})(train),
        )
        hmle.GaussianProcess(**options).fit(X, y, noise=noise, **more).save(folder / f"{name}.hmle")
    train.to_csv(source := folder / "train.csv", index=False)
    assert main(["fit", str(source), *models.COMMAND, "-q", "-o", str(folder / "command.hmle")]) == 0
    source.unlink()
    write(
        folder / "models.json",
        {
            name: {"inputs": given, "answers": models.answers(folder / f"{name}.hmle", sites, given)}
            for name, given in (inputs | {"command": None}).items()
        },
    )


if __name__ == "__main__":
    record(Path(__file__).with_name(sys.argv[1]))
