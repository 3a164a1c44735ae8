"""The troubleshooting page quotes every warning and reason not to stack, and nothing else."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
FILES = sorted(ROOT.glob("cheap_ensemble/**/*.py"))
TREES = {file: ast.parse(file.read_text(encoding="utf-8")) for file in FILES}
QUOTES = [
    quote
    for cell in re.findall(r"^\| (`.*?) \|", PAGE, re.MULTILINE)
    for quote in re.findall(r"`(.*?)`", cell)
]
SHOWS_A_MESSAGE = re.compile(
    r"(.*\.)?_?warn|_log\.warning|NotStackable|StackingError|(messages|faults|obstacles)\.append"
)


def wording(node):
    """The text of a string expression, with … for what is filled in."""
    if isinstance(node, ast.JoinedStr):
        return "".join(map(wording, node.values))
    if isinstance(node, ast.BinOp):
        return wording(node.left) + wording(node.right)
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else "…"


def messages(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and SHOWS_A_MESSAGE.fullmatch(ast.unparse(node.func)):
            yield from map(wording, node.args[:1])
        elif isinstance(node, ast.FunctionDef) and "obstacles_in" in node.name:
            yield from (wording(n.value) for n in ast.walk(node) if isinstance(n, ast.Yield))
        elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]).endswith("_WARNING"):
            yield wording(node.value)


def test_every_message_is_explained():
    # What rules out the perceptrons' path leads to the general one, and is logged for debugging.
    trees = [tree for file, tree in TREES.items() if file.parent.name != "perceptrons"]
    found = [text for tree in trees for text in messages(tree) if len(text.split()) > 3]
    assert len(found) > 80
    assert not [text for text in found if not any(quote in text for quote in QUOTES)]


def test_every_quote_is_in_the_source():
    source = "\n".join(wording(node) for tree in TREES.values() for node in ast.walk(tree))
    assert len(QUOTES) > 80 and min(map(len, QUOTES)) > 8
    assert not [quote for quote in QUOTES if quote not in source]
