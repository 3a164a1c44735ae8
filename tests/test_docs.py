"""The README's and the docs' code runs, and their links lead somewhere."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cheap_ensemble
from cheap_ensemble import plots, stats, tabular

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [name for name in PAGES if "```python" in text(name)])
def test_examples_run(name, child_environment):
    command = [sys.executable, ROOT / "scripts/run_examples.py", PAGES[name]]
    done = subprocess.run(
        command, env=child_environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr[-3000:]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text(name), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = PAGES[name].parent / path if path else PAGES[name]
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    assert name == "README.md" or f"(docs/{name}" in text("README.md")


def shown_in_reference():
    """The code spans and headings of the API page, by the name that each starts with."""
    spans = re.findall(r"`(?:ce\.|stats\.)?(\w+)(\([^`]*\))?`", text("api.md"))
    return spans + [(name, "") for name in re.findall(r"^## (\w+)$", text("api.md"), re.MULTILINE)]


@pytest.mark.parametrize("module", [cheap_ensemble, stats, tabular, plots])
def test_every_public_name_is_in_the_reference(module):
    shown = {name for name, _ in shown_in_reference()}
    assert (
        not {name for name in module.__all__ if not inspect.ismodule(getattr(module, name))} - shown
    )


def test_the_signatures_in_the_reference_are_the_real_ones():
    owners = [cheap_ensemble, stats, plots]
    owners += [getattr(m, name) for m in (cheap_ensemble, stats, tabular) for name in m.__all__]
    checked = 0
    for name, arguments in shown_in_reference():
        if not arguments or "**" in arguments or name == "len":
            continue
        scope = {}
        exec(f"def shown{arguments.replace(', *, ...', '').replace(', ...', '')}: pass", scope)
        shown = {p.name: p.default for p in inspect.signature(scope["shown"]).parameters.values()}
        real = [inspect.signature(getattr(o, name)).parameters for o in owners if hasattr(o, name)]
        defaults = [{key: p.default for key, p in each.items()} for each in real]
        assert any(shown.items() <= each.items() for each in defaults), f"{name}{arguments}"
        checked += 1
    assert checked > 30
