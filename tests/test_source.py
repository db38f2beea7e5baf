"""Rules for the source that no linter knows."""

import ast
from collections import Counter
from pathlib import Path

import pyome

SOURCES = sorted(Path(pyome.__file__).parent.rglob("*.py"))


def bare_tolerances(source):
    """The lines of the small numbers that are not part of a module's constants."""
    parts = ast.parse(source).body
    code = [part for part in parts if not isinstance(part, ast.Assign | ast.AnnAssign)]
    nodes = [node for part in code for node in ast.walk(part) if isinstance(node, ast.Constant)]
    return [node.lineno for node in nodes if type(node.value) is float and 0 < node.value <= 1e-3]


def test_a_bare_tolerance_is_found():
    assert bare_tolerances("NEAR = 1e-9\ndef f(x):\n    return NEAR < x / 0.5 < 1e-6") == [3]


def test_tolerances_have_names():
    bare = [f"{path}:{n}" for path in SOURCES for n in bare_tolerances(path.read_text("utf-8"))]
    assert bare == [], "Make each a constant at the top of its file, with its reason."


def test_no_folder_is_crowded():
    sizes = Counter(path.parent for path in SOURCES if path.name != "__init__.py")
    assert [folder.name for folder, size in sizes.items() if size > 16] == [], "Add a subpackage."
