"""Fails the build if a page would load anything from the network. Plain links are fine."""

import re
from pathlib import Path

_LOADS = r"<link\b[^>]*\bhref=|<\w[^>]*\s(?:src|srcset|data)=|url\(|@import\s"
_REMOTE = re.compile(rf"""(?:{_LOADS})\s*["']?((?:https?:)?//[^\s"')>]+)""")


def remote_files(text):
    return _REMOTE.findall(text)


def _check(app, error):
    files = [file for kind in ("html", "css") for file in Path(app.outdir).rglob(f"*.{kind}")]
    found = {url: file for file in files for url in remote_files(file.read_text(encoding="utf-8"))}
    if found:
        raise RuntimeError(f"the site must work offline, and these would be loaded: {found}")


def setup(app):
    app.connect("build-finished", _check)
    return {"parallel_read_safe": True}
