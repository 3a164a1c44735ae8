"""The package as a whole: which part imports which, and what importing it costs."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import cheap_ensemble
from cheap_ensemble._extras import needs_extra

PACKAGE = Path(cheap_ensemble.__file__).parent
LAYERS = [
    ["stats"],
    ["plan", "store"],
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
