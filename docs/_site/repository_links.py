"""Puts the README on the front page, and points links that work in the repository at the site."""

import posixpath
import re
from pathlib import Path

_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")
_PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}


def _on_site(path):
    """`path` starts at the repository's root, and the result at docs/."""
    if path == "examples":
        return "gallery/index.rst"
    if example := re.fullmatch(r"examples/(\w+)\.py", path):
        return f"gallery/{example[1]}.rst"
    return _PAGES.get(path) or posixpath.relpath(path, "docs")


def _relinked(text, folder):
    return _LINK.sub(lambda link: _on_site(posixpath.normpath(f"{folder}/{link[0]}")), text)


def _read(app, name, source):
    if app.env.doc2path(name).suffix == ".md":
        source[0] = _relinked(source[0], "docs")
    if name == "index":
        readme = Path(app.srcdir).with_name("README.md")
        app.env.note_dependency(readme)
        source[0] = _relinked(readme.read_text(encoding="utf-8"), ".") + "\n" + source[0]


def setup(app):
    app.connect("source-read", _read)
    return {"parallel_read_safe": True}
