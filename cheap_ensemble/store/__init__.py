"""Model state as safetensors and JSON, and writes that survive a crash."""

from typing import TYPE_CHECKING

from cheap_ensemble._lazy import lazy_getattr
from cheap_ensemble.store._atomic import replacing_file, replacing_folder, write_file

if TYPE_CHECKING:
    from cheap_ensemble.store._folder import MANIFEST, read_ensemble, read_manifest, write_ensemble
    from cheap_ensemble.store._state import ArchitectureError, ModuleState, capture, restore
    from cheap_ensemble.store._tree import tree_from_bytes, tree_to_bytes

# The command line writes files before it needs torch.
__getattr__ = lazy_getattr(
    __name__,
    {
        "_folder": "MANIFEST read_ensemble read_manifest write_ensemble",
        "_state": "ArchitectureError ModuleState capture restore",
        "_tree": "tree_from_bytes tree_to_bytes",
    },
)
