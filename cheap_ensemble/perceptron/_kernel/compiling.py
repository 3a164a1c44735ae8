"""Compiles the kernel, once for each set of vector instructions. Only the standard library is used,
since the build runs this before anything is installed.

Run this file to rebuild the kernel in a checkout.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path

FOLDER = Path(__file__).parent
# Not -ffast-math, which would lose NaN.
_FLAGS = ("-O3", "-std=gnu11", "-shared", "-fPIC", "-fno-math-errno", "-ffp-contract=fast")
_FOR_X86 = {
    "AVX512": ("-mavx512f", "-mavx512vl", "-mavx512dq", "-mfma", "-mprefer-vector-width=512"),
    "AVX2": ("-mavx2", "-mfma"),
}
VARIANTS = (_FOR_X86 if platform.machine().lower() in ("x86_64", "amd64") else {}) | {"DEFAULT": ()}
"""Compiler flags, by torch's name for the processors that can run the result."""


def library_name(variant: str) -> str:
    """It holds a hash of the source, so that a library left from other source is never loaded."""
    return f"kernel-{_source_hash()}-{variant.lower()}.so"


def compiler() -> list[str] | None:
    command = shlex.split(os.environ.get("CC") or "cc")
    return command if os.name == "posix" and shutil.which(command[0]) else None


def compile_variant(variant: str, folder: Path, more_flags: Sequence[str] = ()) -> Path:
    """Raises OSError or CalledProcessError where the library cannot be made."""
    if (command := compiler()) is None:
        raise FileNotFoundError("no C compiler was found")
    library = folder / library_name(variant)
    partial = library.with_suffix(f".{os.getpid()}.tmp")
    flags = [*_FLAGS, *VARIANTS[variant], *more_flags]
    subprocess.run([*command, *flags, FOLDER / "kernel.c", "-lm", "-o", partial], check=True)
    return partial.replace(library)


def compile_all(folder: Path) -> list[Path]:
    """The libraries that could be made. Without them the package still works, more slowly."""
    for stale in folder.glob("kernel-*.so"):
        stale.unlink()
    libraries = []
    for variant in VARIANTS:
        try:
            libraries.append(compile_variant(variant, folder))
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"cheap_ensemble: the {variant} kernel was not built: {error}", file=sys.stderr)
    return libraries


@cache
def _source_hash() -> str:
    source = b"".join(file.read_bytes() for file in sorted(FOLDER.glob("*.[ch]")))
    return hashlib.sha256(source).hexdigest()[:10]


if __name__ == "__main__":
    sys.exit(0 if compile_all(FOLDER) else 1)
