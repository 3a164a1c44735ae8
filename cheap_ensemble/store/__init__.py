"""Model state as safetensors and JSON, and writes that survive a crash."""

from typing import TYPE_CHECKING

from cheap_ensemble._lazy import lazy_getattr
from cheap_ensemble.store._atomic import replacing_file, replacing_folder, write_file

if TYPE_CHECKING:
    from cheap_ensemble.store._building import MemberBuilder
    from cheap_ensemble.store._folder import MANIFEST, read_manifest, read_members, write_ensemble
    from cheap_ensemble.store._state import (
        ArchitectureError,
        ModuleState,
        attribute_fingerprints,
        capture,
        restore,
        unstorable_differences,
    )
    from cheap_ensemble.store._tree import tree_from_bytes, tree_to_bytes

# The command line writes files before it needs torch.
__getattr__ = lazy_getattr(
    __name__,
    {
        "_building": "MemberBuilder",
        "_folder": "MANIFEST read_manifest read_members write_ensemble",
        "_state": "ArchitectureError ModuleState attribute_fingerprints capture restore "
        "unstorable_differences",
        "_tree": "tree_from_bytes tree_to_bytes",
    },
)
