import importlib.util
import os
import sys
from pathlib import Path

import numba
import pytest

import hmle
from hmle.runtime import code_cache, sources


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """Import a version of a module afresh, as a new process would: its result, and whether it was cached."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def run(version):
        # The same bytecode each time, so that only the source tells the versions apart.
        path = tmp_path / "versioned.py"
        path.write_text(
            f"from hmle.runtime.jit import jit\nN = {version}\n@jit\ndef f(x):\n    return x + N\n"
        )
        for remembered in (sources.module_digest, sources._text):
            remembered.cache_clear()
        module = importlib.util.module_from_spec(importlib.util.spec_from_file_location("versioned", path))
        monkeypatch.setitem(sys.modules, "versioned", module)
        exec(compile(path.read_text(), path, "exec"), vars(module))
        return module.f(0), bool(module.f.stats.cache_hits)

    return run


def test_after_a_failed_write_the_old_version_is_not_run(compiled, monkeypatch):
    def full(path, content):
        path.touch()
        raise OSError("No space left on device")

    assert [compiled(1), compiled(1)] == [(1, False), (1, True)]
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        assert compiled(2) == (2, False)
    assert len(list(code_cache.cache_folder().iterdir())) == 1
    assert [compiled(2), compiled(2), compiled(1)] == [(2, False), (2, True), (1, True)]


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda data: data[:500], lambda data: data[:900] + bytes(99) + data[999:]]
)
def test_a_damaged_entry_is_compiled_again(compiled, damage):
    compiled(1)
    [entry] = code_cache.cache_folder().iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiled(1), compiled(1)] == [(1, False), (1, True)]


def test_entries_unused_for_a_month_are_removed(compiled):
    compiled(1), compiled(2)
    for entry in code_cache.cache_folder().iterdir():
        os.utime(entry, (0, 0))
    compiled(2)
    code_cache._prune.cache_clear()
    compiled(3)
    assert [compiled(2), compiled(1)] == [(2, True), (1, False)]


def test_the_cache_is_outside_the_package(monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    package = Path(hmle.__file__).parent
    assert not code_cache.cache_folder().is_relative_to(package.parent / "hmle")
    assert code_cache.cache_folder().is_absolute()


def test_a_digest_follows_imports_and_nothing_else(tmp_path, monkeypatch):
    def digest(changed):
        root = tmp_path / changed
        (root / "hmle" / "inner").mkdir(parents=True)
        for name, text in {
            "caller": "from hmle.inner import (\n    other,\n    callee as alias,\n)\n",
            "inner/callee": "from hmle.constants import N\n",
            "constants": "",
            "unrelated": "",
        }.items():
            (root / "hmle" / f"{name}.py").write_text(text + "# new" * (name == changed))
        monkeypatch.setattr(sources, "_ROOT", root)
        return sources.module_digest(root / "hmle" / "caller.py")

    assert digest("none") == digest("unrelated")
    assert len({digest("nothing"), digest("caller"), digest("inner/callee"), digest("constants")}) == 4
