"""Docstrings are plain text with `code`, so `*out`, `|y|` and `n_epochs_` are not markup."""

import re

_CODE_OR_MARKUP = re.compile(r"(`[^`]*`)|([*|]|(?<=[a-z])_\b(?!:))")


def _escape(app, what, name, value, options, lines):
    text, separator, examples = "\n".join(lines).partition("\nExamples:")
    text = _CODE_OR_MARKUP.sub(lambda found: found[1] or "\\" + found[2], text)
    lines[:] = (text + separator + examples).split("\n")


def setup(app):
    app.connect("autodoc-process-docstring", _escape, priority=100)  # before napoleon
    return {"parallel_read_safe": True}
