"""Which parts of a batch are `forward`'s inputs: as training showed, or by its signature."""

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from inspect import Parameter
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from cheap_ensemble._torch import (
    global_state_restored,
    overrides,
    trainer_attached,
    uncompiled,
    without_compilation,
)
from cheap_ensemble.head._batches import holds_tensors
from cheap_ensemble.head._copies import InputCopies
from cheap_ensemble.head._hooks import (
    POSITIONAL,
    batch_hooks_of,
    parameters_of,
    step_indices,
    through_batch_hooks,
)
from cheap_ensemble.head._parts import children_of

Arguments = Callable[[Any], tuple[tuple[Any, ...], dict[str, Any]]]


class TrainingInputs(NamedTuple):
    """What training did with a batch.

    Attributes:
        passed: for each argument of `forward`, its name (None if it went by position) and its
            position, key or attribute in the batch (None for the whole batch).
        computed: the arguments that the step computed, which no part of the batch equals.
        datamodule_hooks: the batch hooks of the data module.
    """

    passed: list[list[Any]]
    computed: list[str]
    datamodule_hooks: list[str]

    @property
    def came_as_sequence(self) -> bool:
        return any(isinstance(place, int) for _, place in self.passed)

    def arguments(self, member: nn.Module, batch: Any) -> Arguments | None:
        """The same call for this batch, which may lack the targets; None if it does not fit."""
        passed = [(name, place) for name, place in self.passed]
        places = [place for _, place in passed]
        if not passed or self.computed or isinstance(batch, Tensor):
            return None
        if not isinstance(batch, list | tuple):
            keys = {None, *_parts_of_batch(batch)}
            if not isinstance(batch, Mapping):
                keys |= {place for place in places if hasattr(batch, str(place))}
            required = {p.name for p in _forward_parameters(member) if p.default is p.empty}
            passed = [(n, p) for n, p in passed if p in keys or n is None or n in required]
            if not passed or not all(place in keys for _, place in passed):
                return None
        elif places != [None]:
            if not all(isinstance(place, int) for place in places):
                return None
            if len(batch) == len(set(places)):  # only the inputs are left
                passed = [(name, sorted(set(places)).index(place)) for name, place in passed]
            elif max(places) >= len(batch):
                return None
        return lambda batch: (
            tuple(_part(batch, place) for name, place in passed if name is None),
            {name: _part(batch, place) for name, place in passed if name is not None},
        )


def _parts_of_batch(batch: Any) -> dict[Any, Any]:
    return dict(enumerate(batch)) if isinstance(batch, list | tuple) else children_of(batch)


def _part(batch: Any, place: Any) -> Any:
    if place is None:
        return batch
    return batch[place] if isinstance(batch, Mapping | list | tuple) else getattr(batch, place)


def arguments_by_signature(
    member: nn.Module, batch: Any, may_hold_targets: bool
) -> list[Arguments]:
    """The ways to hand the batch to `forward`, the likeliest first."""

    def whole(batch: Any) -> Any:
        return (batch,), {}

    if isinstance(batch, Tensor):
        return [whole]
    parameters = _forward_parameters(member)
    positional = [p for p in parameters if p.kind in POSITIONAL]
    required = [p.name for p in positional if p.default is p.empty]
    kinds, names = {p.kind for p in parameters}, {p.name for p in parameters}

    if not isinstance(batch, Mapping | list | tuple):
        held = [name for name in _parts_of_batch(batch) if name in names]
        if not held or not set(required) <= set(held):
            return [whole]
        return [whole, lambda batch: ((), {name: getattr(batch, name) for name in held})]
    if isinstance(batch, Mapping):
        keys = [key for key in batch if key in names or Parameter.VAR_KEYWORD in kinds]
        if not keys or not set(required) <= set(keys):
            return [whole]
        return [lambda batch: ((), {key: batch[key] for key in keys}), whole]

    def leading(count: int) -> Arguments:
        return lambda batch: (tuple(batch[:count]), {})

    by_field: list[Arguments] = []
    named = [field for field in getattr(batch, "_fields", ()) if field in names]
    if named and set(required) <= set(named):
        by_field.append(lambda batch: ((), {name: getattr(batch, name) for name in named}))
    needed = leading(max(len(required), 1))
    if may_hold_targets:
        return [*by_field, needed, whole]
    if len(batch) <= len(positional) or Parameter.VAR_POSITIONAL in kinds:
        return [*by_field, leading(len(batch)), whole]
    return [*by_field, whole, needed]


def _forward_parameters(member: nn.Module) -> list[Parameter]:
    return parameters_of(uncompiled(member).forward)


def trial_copy(member: nn.Module) -> Any:
    """A copy in eval mode that shares the parameters, and so takes little memory."""
    module = uncompiled(member)
    kept = {id(p): p for p in module.parameters()}
    for layer in module.modules():
        # deepcopy refuses a tensor from a graph, such as a pruned weight or the latest loss.
        tensors = (value for value in vars(layer).values() if isinstance(value, Tensor))
        kept |= {id(t): t.detach().clone() for t in tensors if t.grad_fn is not None}
    return without_compilation(copy.deepcopy(module, kept)).eval()


def watch_training_inputs(member: nn.Module, batch: Any, datamodule: Any) -> TrainingInputs:
    """`batch` is as the training loader yields it. Nothing is changed, and nothing raised."""
    found = TrainingInputs([], [], batch_hooks_of(datamodule))
    if not hasattr(member, "training_step"):
        n_inputs = len(batch) - 1 if isinstance(batch, list | tuple) else 0
        return found._replace(passed=[[None, place] for place in range(n_inputs)])
    # Validation comes first: it is how the module runs in eval mode, without augmentation.
    steps = [s for s in ("validation_step", "training_step") if overrides(uncompiled(member), s)]
    for step in steps if overrides(uncompiled(member), "forward") else ():
        with suppress(Exception), global_state_restored(), torch.no_grad():
            trial = trial_copy(member)
            with trainer_attached([trial], None, datamodule):
                own = through_batch_hooks(
                    trial, datamodule, InputCopies().of_batch(batch), trial.device, 0
                )
                if (seen := _watch_step(trial, getattr(trial, step), own)) is not None:
                    return found._replace(passed=seen[0], computed=seen[1])
    return found


class _SeenEnough(BaseException):
    """Ends a step. It is no Exception, so that the step's own handlers let it through."""


def _watch_step(
    trial: nn.Module, step: Callable[..., Any], batch: Any
) -> tuple[list[list[Any]], list[str]] | None:
    parameters = _forward_parameters(trial)
    names = [p.name for p in parameters if p.kind in POSITIONAL]
    parts = _parts_of_batch(batch)
    passed: list[list[Any]] = []
    computed: list[str] = []
    reach_layers: set[Any] = set()

    def places_of(value: Any) -> list[Any]:
        if value is batch:
            return [None]
        same = [place for place, part in parts.items() if part is value and part is not None]
        return same or [place for place, part in parts.items() if _equal_but_for_type(part, value)]

    def forward(*args: Any, **kwargs: Any) -> None:
        for position, (name, value) in enumerate([*((None, a) for a in args), *kwargs.items()]):
            known = name or (names[position] if position < len(names) else None)
            if places := places_of(value):
                passed.append([None if len(passed) == position and not name else known, places[0]])
            elif holds_tensors(value):
                computed.append(known or f"number {position + 1}")
        raise _SeenEnough

    def note_layer(layer: nn.Module, args: Any, kwargs: dict[str, Any]) -> None:
        if len(names) < 2:  # the signature leaves no doubt
            raise _SeenEnough
        reach_layers.update(p for value in (*args, *kwargs.values()) for p in places_of(value)[:1])

    vars(trial)["forward"] = forward
    for layer in trial.modules():
        if layer is not trial and next(layer.parameters(), None) is not None:
            layer.register_forward_pre_hook(note_layer, with_kwargs=True)
    with suppress(_SeenEnough):
        step(batch, *step_indices(step, 0, 0))
    if passed or computed:
        return passed, computed
    # The step calls its layers without `forward`, which is taken to want the same inputs.
    if isinstance(batch, list | tuple) and 1 < len(reach_layers - {None}) <= len(names):
        return [[None, place] for place in sorted(reach_layers - {None})], []
    return None


def _equal_but_for_type(part: Any, value: Any) -> bool:
    if isinstance(part, Tensor) and isinstance(value, Tensor) and part.numel() == value.numel():
        return torch.equal(part.flatten().to(value), value.flatten())
    return False
