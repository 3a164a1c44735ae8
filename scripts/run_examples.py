"""Runs a Markdown page's examples in order, in an empty folder, with this Python.

Those are its Python blocks, and the lines of its `console` blocks that call cheap-ensemble.
"""

import argparse
import contextlib
import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from types import ModuleType

BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ cheap-ensemble (.*)", re.MULTILINE)


def run(page: Path, before: str | None) -> int:
    text = page.read_text(encoding="utf-8")
    blocks = list(BLOCK.finditer(text if before is None else text[: text.index(before)]))
    module = sys.modules["example"] = ModuleType("example")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in blocks:
            if block[1] == "python":
                padding = "\n" * text.count("\n", 0, block.start(2))  # for true line numbers
                exec(compile(padding + block[2], page, "exec"), vars(module))
            for arguments in COMMAND.findall(block[2]):
                program = Path(sys.executable).with_name("cheap-ensemble")
                subprocess.run([program, *shlex.split(arguments, comments=True)], check=True)
    return len(blocks)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path)
    parser.add_argument("--before", help="stop at this text, such as a heading")
    options = parser.parse_args()
    os.environ["MPLBACKEND"] = "Agg"
    if not run(options.page.resolve(), options.before):
        sys.exit(f"{options.page} has no examples")
