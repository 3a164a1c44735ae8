"""The README's and the docs' code runs, and their links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
ONLY_FOR_THE_SITE = ("index.md", "contributing.md")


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
    assert name in ("README.md", *ONLY_FOR_THE_SITE) or f"(docs/{name}" in text("README.md")


@pytest.mark.filterwarnings("ignore")
def test_the_readmes_callback_runs_on_a_users_model():
    import lightning as L
    import torch

    import cheap_ensemble

    class Line(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(2, 1)

        def forward(self, x):
            return self.layer(x)

        def training_step(self, batch, batch_idx):
            return (self(batch[0]) - batch[1]).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    X = torch.linspace(0, 1, 120).view(60, 2)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(X, X[:, :1].sin()), 30)
    scope = {"cheap_ensemble": cheap_ensemble, "L": L, "train_loader": loader, "X_new": X[:4]}
    scope["model"] = Line()
    exec(re.search(r"```py\n(.*?)```", text("README.md"), re.DOTALL)[1], scope)
    assert (scope["low"] < scope["high"]).all()
    torch.testing.assert_close((scope["low"] + scope["high"]) / 2, scope["model"](X[:4]))


def test_the_sites_check_finds_what_a_page_loads_from_the_network():
    from docs._site.offline_check import remote_files

    page = """<a href="https://a.example">a</a> <script src="local.js"></script>
    <script async src="https://b.example/b.js"></script> <img alt="c" src='//c.example/c.png'>
    <link rel="stylesheet" href="http://d.example/d.css"> @import url("https://e.example/e");"""
    assert remote_files(page) == [
        *("https://b.example/b.js", "//c.example/c.png"),
        *("http://d.example/d.css", "https://e.example/e"),
    ]
