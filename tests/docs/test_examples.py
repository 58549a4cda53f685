"""The examples in the README and the docs run, page by page, in a scratch folder."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from hmle.cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Pages whose shell examples need nothing but hmle. Elsewhere they install, measure or start a cluster.
SHELL_PAGES = ("getting-started.md", "files.md", "maps.md", "commands.md", "plots.md", "limits.md")
BLOCK = re.compile(r"^( *)```(\w+)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def examples(page):
    """Each runnable block's language and code, with its lines where they are on the page."""
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        if block[2] == "python" or (block[2] == "sh" and page.name in SHELL_PAGES):
            code = re.sub(rf"(?m)^{block[1]}", "", block[3])
            yield block[2], "\n" * text.count("\n", 0, block.start(3)) + code


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if words := shlex.split(line, comments=True):
                assert words[0] == "hmle"
                assert main(words[1:]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
