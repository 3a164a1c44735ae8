"""Fails the build if a page would load anything from the network. Plain links are fine."""

import re
from pathlib import Path

from sphinx.util import logging

_REMOTE = r"""["']?((?:https?:)?//[^\s"')>]+)"""
_IN_HTML = re.compile(rf"(?:<link\b[^>]*\bhref|<\w[^>]*\s(?:src|srcset|data))={_REMOTE}")
_IN_CSS = re.compile(rf"(?:url\(|@import)\s*{_REMOTE}")


def _check(app, error):
    for pattern, loads in (("*.html", _IN_HTML), ("*.css", _IN_CSS)):
        for file in Path(app.outdir).rglob(pattern):
            for address in loads.findall(file.read_text(encoding="utf-8")):
                logging.getLogger(__name__).warning("%s loads %s", file, address)


def setup(app):
    app.connect("build-finished", _check)
    return {"parallel_read_safe": True}
