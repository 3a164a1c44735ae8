"""Checks one project, inside its environment."""

import sys
from importlib import import_module
from importlib.util import find_spec

import torch


def import_torchvision() -> None:
    """PyPI's torchvision is built for a CUDA torch. Beside a CPU one its own operators are missing.

    No model here calls them, but the import describes two of them to torch.
    """
    register = torch.library.register_fake
    torch.library.register_fake = lambda name, *args, **kwargs: (
        (lambda function: function)
        if str(name).startswith("torchvision::")
        else register(name, *args, **kwargs)
    )
    try:
        import_module("torchvision")
    finally:
        torch.library.register_fake = register


if find_spec("torchvision"):
    import_torchvision()  # before Lightning, which imports it if it is there
import_module("ecosystem.checks").main(sys.argv[1])
