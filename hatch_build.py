"""Compiles the kernel when a wheel is built or the project is installed as editable."""

import runpy
import shutil
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

KERNEL = "cheap_ensemble/perceptron/_kernel"


class KernelBuild(BuildHookInterface):
    _scratch: str | None = None

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        source = Path(self.root, KERNEL)
        compile_all = runpy.run_path(str(source / "compiling.py"))["compile_all"]
        if version == "editable":
            compile_all(source)
            return
        self._scratch = tempfile.mkdtemp()
        if libraries := compile_all(Path(self._scratch)):
            build_data["force_include"] |= {str(f): f"{KERNEL}/{f.name}" for f in libraries}
            # The kernel is loaded by ctypes, so it suits any Python on this platform.
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if self._scratch is not None:
            shutil.rmtree(self._scratch)
