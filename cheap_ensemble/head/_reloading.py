"""Whether `save` and `load` will bring the members back: tried when the factory is at hand."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from cheap_ensemble._torch import (
    global_state_restored,
    seed_globals,
    trainer_attached,
    uncompiled_modules,
    without_compilation,
)
from cheap_ensemble._warn import warn
from cheap_ensemble.head._batches import numbers_as_tensors
from cheap_ensemble.head._calling import Calling
from cheap_ensemble.head._inputs import trial_copy
from cheap_ensemble.head._outputs import MemberOutputs
from cheap_ensemble.head._parts import parts_of
from cheap_ensemble.store import (
    ArchitectureError,
    MemberBuilder,
    attribute_fingerprints,
    capture,
    unstorable_differences,
)


class Reloading(NamedTuple):
    """What a trial with the factory showed.

    Attributes:
        unused: attributes that do not come back, and that the prediction does not depend on.
        lost: attributes that do not come back, and that it does depend on.
        with_setup: `load` has to run the module's `setup`.
        fault: why this factory will not do for `load`, though another may.
    """

    unused: Sequence[str] = ()
    lost: Sequence[str] = ()
    with_setup: bool = False
    fault: str | None = None


def try_reloading(
    members: Sequence[nn.Module], make_model: Callable[[], nn.Module], batch: Any, calling: Calling
) -> Reloading | None:
    """Rebuild the first member as `load` would, and compare their outputs on `batch`.

    None if there is no need, or if the trial itself fails: a finished fit must not be lost to it.
    """
    if all(map(_is_known_to_come_back, members[0].modules())):
        return None
    with suppress(Exception), global_state_restored(), torch.no_grad():
        warnings.simplefilter("ignore")
        return _reloading(members, make_model, batch, calling)
    return None


def _is_known_to_come_back(layer: nn.Module) -> bool:
    """torch's layers and this library's own hold nothing but weights and settings."""
    is_ours = type(layer).__module__.partition(".")[0] in ("torch", "cheap_ensemble")
    return is_ours and not layer._forward_hooks and not layer._forward_pre_hooks


def _reloading(
    members: Sequence[nn.Module], make_model: Callable[[], nn.Module], batch: Any, calling: Calling
) -> Reloading:
    first, state = members[0], capture(members[0], copied=False)
    expected = _output(first, batch, calling)
    for with_setup in (False, True):
        builder = MemberBuilder(make_model, calling.datamodule, with_setup=with_setup)
        seed_globals(1)
        try:
            again = builder.build(state).member
        except ArchitectureError as error:
            return Reloading(fault=str(error))
        theirs = attribute_fingerprints(again)
        is_alike = expected is None or _agree(
            _output(again, batch, calling, copied=False), expected
        )
        if is_alike or builder.with_setup or not hasattr(first, "setup"):
            break
    if expected is None:
        return Reloading(with_setup=builder.with_setup)
    ours = attribute_fingerprints(first)
    changed = {name for name in ours.keys() | theirs.keys() if ours.get(name) != theirs.get(name)}
    varying = set(unstorable_differences(members, with_labels=True))

    def matters(*names: str) -> bool:
        return not _agree(_output(first, batch, calling, without=names), expected)

    # What the rebuilt member lacks cannot matter if it gave the same output.
    suspects = sorted(varying if is_alike else varying | changed)
    lost = list(filter(matters, suspects)) if suspects and matters(*suspects) else []
    fault = None
    if not is_alike and not lost:
        fault = (
            "its model gives other outputs, as when training has added a forward hook, or a "
            "container of a special class such as a Counter"
        )
    return Reloading(sorted((changed | varying) - set(lost)), lost, builder.with_setup, fault)


def _output(
    member: nn.Module,
    batch: Any,
    calling: Calling,
    without: Sequence[str] = (),
    copied: bool = True,
) -> Tensor | None:
    """All parts of the output in one vector. None if the member fails, or cannot be copied."""
    try:
        # Copying may rebuild what `load` would not, as scikit-learn's objects do.
        trial = trial_copy(member) if copied else without_compilation(member).eval()
        layers = uncompiled_modules(trial)
        for path, _, name in (key.rpartition(".") for key in without):
            vars(layers[path]).pop(name, None)
        seed_globals(0)
        outputs_of = MemberOutputs([trial], "the model".format, calling)
        with trainer_attached([trial], None, calling.datamodule):
            found = parts_of(outputs_of.first_return(numbers_as_tensors(batch))).values()
        parts = [part.sample() if isinstance(part, Distribution) else part for part in found]
        return torch.cat([torch.as_tensor(part).flatten().cpu().double() for part in parts])
    except Exception:
        return None


def _agree(output: Tensor | None, expected: Tensor) -> bool:
    if output is None or output.shape != expected.shape:
        return False
    tolerance = 1e-5 * float(expected.nan_to_num().abs().max())
    return torch.allclose(output.to(expected), expected, rtol=0, atol=tolerance, equal_nan=True)


def check_savable(members: Sequence[nn.Module], reloading: Reloading) -> None:
    differing = unstorable_differences(members, with_labels=False)
    lost = [name for name in differing if name not in reloading.unused]
    if reloading.lost:
        lost += sorted(attribute_fingerprints(members[0]).keys() & set(reloading.lost))
    if lost:
        raise ValueError(
            f"cannot save the attribute {lost[0]!r}: it holds an object that only pickle could "
            "store and that make_model does not build again, so the loaded ensemble would predict "
            "otherwise. Keep its numbers in tensors, arrays, lists or dicts, or delete it from "
            "the members if predictions do not need it"
        )
    if reloading.fault is not None:
        warn(
            "the ensemble is saved, but the make_model that trained it will not do for load: "
            f"{reloading.fault}. Pass load one that builds the model as it is after training",
        )
