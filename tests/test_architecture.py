"""The rules of docs/architecture.md that the import check cannot see."""

import ast
from collections import Counter
from pathlib import Path

import pytest

import xrda
from xrda.methods.registry import METHODS

ROOT = Path(xrda.__file__).parent
SOURCES = sorted(ROOT.rglob("*.py"))
NAMES = {kind.__name__ for pair in METHODS.items() for kind in pair} | {"GainFilter", "MDA"}


def type_tests(source):
    """The lines that ask which method something is."""
    for node in ast.walk(ast.parse(source)):
        called = getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""
        if called in ("isinstance", "issubclass") or isinstance(node, ast.Compare | ast.MatchClass):
            words = {getattr(one, "id", getattr(one, "attr", "")) for one in ast.walk(node)}
            if words & NAMES:
                yield node.lineno


@pytest.mark.parametrize(
    "source",
    [
        "isinstance(m, EnIF | EnKF)",
        "type(m) is xrda.LETKF",
        "match m:\n case Particle(): pass",
        "isinstance(m, (int, GainFilter))",
    ],
)
def test_the_check_sees_each_way_to_ask(source):
    assert list(type_tests(source))


def test_only_the_methods_folder_asks_which_method_it_has():
    outside = (path for path in SOURCES if ROOT / "methods" not in path.parents)
    assert not {path: at for path in outside if (at := list(type_tests(path.read_text("utf-8"))))}


def test_folders_are_small_and_each_file_name_means_one_thing():
    files = [path for path in SOURCES if path.name != "__init__.py"]
    assert max(Counter(path.parent for path in files).values()) <= 16
    assert not [name for name, count in Counter(p.name for p in files).items() if count > 1]
