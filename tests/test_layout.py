import ast
from collections import Counter
from pathlib import Path

import hmle


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_bytes()) for path in Path(hmle.__file__).parent.rglob("*.py"))
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert "Structure" in names
    assert [name for name, count in names.items() if count > 1] == []
