"""The package as a whole: which part imports which, and what importing it costs."""

import ast
import re
import subprocess
import sys
from collections import Counter
from importlib import metadata
from pathlib import Path

import pytest

import cheap_ensemble
from cheap_ensemble._extras import needs_extra

PACKAGE = Path(cheap_ensemble.__file__).parent
LAYERS = [
    ["stats", "_torch"],
    ["plan", "store", "perceptron"],
    ["head"],
    ["training", "plots"],
    ["callback", "tabular"],
    ["cli"],
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def imported_parts(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("cheap_ensemble"):
            yield from (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)


def test_imports_point_one_way():
    checked = 0
    for file in PACKAGE.rglob("*.py"):
        part = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not part.startswith("__"):
            for other in set(imported_parts(file)) & LEVEL.keys() - {part}:
                assert LEVEL[other] < LEVEL.get(part, 0), f"{file} imports {other}"
                checked += 1
    assert checked > 20


def package_of(parts):
    """A folder whose name starts with an underscore is a part of the package around it."""
    folders = [
        part for depth, part in enumerate(parts) if PACKAGE.joinpath(*parts[: depth + 1]).is_dir()
    ]
    return (*folders[:1], *(name for name in folders[1:] if not name.startswith("_")))


def test_packages_use_only_what_another_offers():
    checked = 0
    for file in PACKAGE.rglob("*.py"):
        own = package_of(file.relative_to(PACKAGE).parts)
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                assert not any(
                    a.name.startswith(("cheap_ensemble", "unittest")) for a in node.names
                )
            if not isinstance(node, ast.ImportFrom):
                continue
            assert not node.module.startswith("unittest") and not node.level, file
            top, *path = node.module.split(".")
            other = package_of(path) if top == "cheap_ensemble" else ()
            if other and other != own:
                is_sibling_or_child = len(other) == 1 or own[:1] == other[:1]
                assert tuple(path) == other and is_sibling_or_child, f"{file} imports {node.module}"
                assert not any(a.name.startswith("_") for a in node.names), file
                checked += 1
    assert checked > 100


def test_no_two_classes_share_a_name():
    sources = (file.read_text(encoding="utf-8") for file in PACKAGE.rglob("*.py"))
    names = Counter(
        name for s in sources for name in re.findall(r"^class _?(\w+)", s, re.MULTILINE)
    )
    assert len(names) > 100 and not [name for name, count in names.items() if count > 1]


def test_the_errors_keep_their_bases_and_the_version_is_the_installed_one():
    assert issubclass(cheap_ensemble.DivergenceError, RuntimeError)
    assert issubclass(cheap_ensemble.StackingError, ValueError)
    assert cheap_ensemble.__version__ == metadata.version("cheap-ensemble")


def test_stats_loads_without_torch():
    code = (
        "import sys, cheap_ensemble as ce; ce.stats.critical_value('I_O', 5); print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "scipy" in loaded.stdout.split() and "torch" not in loaded.stdout.split()


def test_a_missing_extra_gives_the_install_command():
    with pytest.raises(ImportError, match=r'absent .* pip install "\.\[ray\]"'), needs_extra("ray"):
        __import__("absent")
