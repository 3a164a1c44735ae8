"""Installs real packages, and tries the callback in each. This file needs only Python itself."""

import argparse
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# What to install for each file of `projects`.
PROJECTS = {
    "chemprop": "chemprop",
    "pytorch-forecasting": "pytorch-forecasting",
    "darts": "darts[torch]",
    "neuralforecast": "neuralforecast",
    "pytorch-tabular": "pytorch-tabular requests",  # it imports requests without asking for it
    "torch-geometric": "torch-geometric",
    "transformers": "transformers",
    "timm": "timm",
    "segmentation-models-pytorch": "segmentation-models-pytorch",
    "lightning-uq-box": "lightning-uq-box",
    "torch-uncertainty": "torch-uncertainty[cpu]",
}
OFFLINE = {
    "HF_HUB_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "DO_NOT_TRACK": "1",
    "NO_ALBUMENTATIONS_UPDATE": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "WANDB_MODE": "disabled",
}


def python_of(folder: Path) -> Path:
    return folder / "bin" / "python"


def install(folder: Path, *requirements: str, base: Path | None = None) -> None:
    """Projects see the packages of `base`, so there is one torch, and may install over them."""
    stamp = folder / "installed"
    wanted = repr([requirements, (ROOT / "constraints.txt").read_text()])
    if base is None:
        wanted += (ROOT / "pyproject.toml").read_text()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing {', '.join(requirements)} into {folder}", file=sys.stderr)
    if not python_of(folder).exists():
        venv.create(folder, symlinks=True, with_pip=base is None)
    if base is not None:
        own, shared = (next(place.glob("lib/*/site-packages")) for place in (folder, base))
        (own / "base.pth").write_text(f"import site; site.addsitedir({str(shared)!r})\n")
    pip = [python_of(folder), "-m", "pip", "install", "--no-compile", "--prefer-binary"]
    for requirement in requirements:  # one at a time, so that the pinned torch goes first
        command = [*pip, "--constraint", ROOT / "constraints.txt", requirement]
        subprocess.run(command, check=True, capture_output=True, text=True)  # type: ignore[arg-type]
    stamp.write_text(wanted)


def works(name: str, folder: Path, verbose: bool) -> bool:
    """Prints a line for each of the project's models. What else it prints shows if it fails."""
    paths = os.pathsep.join([str(ROOT), str(ROOT / "scripts")])
    with tempfile.TemporaryDirectory() as scratch:
        done = subprocess.run(
            [python_of(folder), "-m", "ecosystem", name],
            cwd=scratch,
            # pip has compiled nothing, so the first run keeps what it compiles.
            env=os.environ | OFFLINE | {"PYTHONPATH": paths, "PYTHONDONTWRITEBYTECODE": ""},
            stderr=None if verbose else subprocess.PIPE,
            text=True,
        )
    if done.returncode and not verbose:
        print(done.stderr, file=sys.stderr)
    return done.returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser("scripts/check-ecosystem")
    parser.add_argument(
        "names", nargs="*", help=f"all by default, or any of: {', '.join(PROJECTS)}"
    )
    parser.add_argument(
        "--environments",
        type=Path,
        default=ROOT / ".venv" / "ecosystem",
        help="the folder that keeps the environments between runs (default: %(default)s)",
    )
    parser.add_argument("--verbose", action="store_true", help="show all that the projects print")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in PROJECTS]:
        parser.error(f"unknown projects: {', '.join(unknown)}")
    home, names, failed = options.environments.resolve(), options.names or list(PROJECTS), []
    for name in names:
        try:
            install(home / "base", "torch", f"--editable={ROOT}[tabular,plot]")
            install(home / name, *PROJECTS[name].split(), base=home / "base")
        except subprocess.CalledProcessError as error:
            print(f"{name}: could not be installed\n{error.stderr}", flush=True)
            failed.append(name)
            continue
        if not works(name, home / name, options.verbose):
            failed.append(name)
    print(f"{len(names) - len(failed)} passed, {len(failed)} failed")
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
