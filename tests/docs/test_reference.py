"""The reference pages miss no public name, command or flag, and list no flag that is gone."""

import inspect
import re
from pathlib import Path

import pytest

import hmle
from hmle.cli.main import build_parser

DOCS = Path(__file__).parents[2] / "docs"
COMMANDS = build_parser()._subparsers._group_actions[0].choices


def public_names(module):
    for name in module.__all__:
        member = getattr(module, name)
        yield from public_names(member) if inspect.ismodule(member) else [name]


def test_every_public_name_has_a_page_in_the_reference():
    assert (
        set(public_names(hmle)) - set(re.findall(r"\w+", (DOCS / "api.md").read_text(encoding="utf-8")))
        == set()
    )


def test_every_option_of_the_model_is_described():
    options = inspect.signature(hmle.GaussianProcess).parameters
    entries = re.findall(r"(?m)^\w[\w, ]*(?= :|$)", inspect.getdoc(hmle.GaussianProcess))
    assert set(options) - set(re.findall(r"\w+", " ".join(entries))) == set()


def flags(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text))


@pytest.mark.parametrize("command", COMMANDS)
def test_the_command_reference_has_exactly_the_flags(command):
    parts = re.split(r"(?m)^## (.*)\n", (DOCS / "commands.md").read_text(encoding="utf-8"))
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    own = sections[f"hmle {command}"]
    shared = [text for title, text in sections.items() if f"(#{title.lower().replace(' ', '-')})" in own]
    rows = re.findall(r"(?m)^\| ([^|]*)", "\n".join([own, sections["Every command"], *shared]))
    assert flags(" ".join(rows)) == flags(" ".join(COMMANDS[command]._option_string_actions))
