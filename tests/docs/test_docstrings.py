"""Every public function documents its arguments and its result, and has an example that runs."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import hmle
from hmle.covariance import structure

PACKAGE = Path(hmle.__file__).parent
WITH_EXAMPLES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
HOOKS = (hmle.Structure, hmle.Parameter)  # their methods are mostly for a family's author to override


def functions(module):
    for member in (getattr(module, name) for name in module.__all__):
        if inspect.ismodule(member):
            yield from functions(member)
        elif inspect.isfunction(member):
            yield member
        elif inspect.isclass(member) and not issubclass(member, HOOKS):
            own = (vars(base) for base in member.__mro__ if base is member or base.__name__ == "Process")
            methods = (
                one for names in own for key, one in names.items() if not key.startswith(("_", "set_"))
            )
            yield from filter(inspect.isfunction, methods)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_in_docstrings_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(structure, "_FAMILIES", dict(structure._FAMILIES))  # an example defines a family
    result = doctest.testmod(import_module(name), extraglobs={"__name__": "example", "np": np, "hmle": hmle})
    assert result.attempted and not result.failed


def test_public_functions_have_full_docstrings():
    faults = []
    for function in functions(hmle):
        text, signature = inspect.getdoc(function) or "", inspect.signature(function)
        entries = re.findall(r"(?m)^[\w*][^:\n]*", text.partition("Parameters\n---")[2])
        missing = set(signature.parameters) - {"self", *re.findall(r"\w+", " ".join(entries))}
        sections = ["Examples"] if signature.return_annotation in (None, "None") else ["Returns", "Examples"]
        missing |= {title for title in sections if f"{title}\n---" not in text}
        faults += [f"{function.__qualname__}: {name}" for name in sorted(missing)]
    assert faults == []
