"""One `Trainer.predict`: the members go the way that the host goes, and are checked against it."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from cheap_ensemble._torch import preserved_random_state
from cheap_ensemble.callback._lending import copy_modes, lend_settings
from cheap_ensemble.callback._outside_containers import OutsideContainers
from cheap_ensemble.callback._predict_route import Route, choose_route, link_that_suits
from cheap_ensemble.head import (
    CheapEnsemble,
    InputCopies,
    Place,
    Prediction,
    attributes_restored,
    batch_hooks_of,
    members_predicting,
)
from cheap_ensemble.plan import Member
from cheap_ensemble.training import FileGuard, Recipe, own_files

_UNSET = object()


class PredictRun:
    def __init__(self, ensemble: CheapEnsemble, trainer: Any, host: Any) -> None:
        self._ensemble, self._trainer, self._host = ensemble, trainer, host
        self._members = ensemble._members()
        self._batches: list[list[Prediction]] = [[] for _ in trainer.num_predict_batches]
        self._routes: dict[int, Route] = {}
        self._undo = ExitStack()
        self._raw_batch: Any = _UNSET
        self._place = Place()
        self._differs = False
        self.warnings: list[str] = []
        scratch = self._undo.enter_context(tempfile.TemporaryDirectory())
        recipe = Recipe(scratch_dir=scratch, file_guard=FileGuard.sparing(scratch))
        self._own_files = partial(own_files, recipe, Member(0, 0))
        self._containers = OutsideContainers(host, trainer)

    @contextmanager
    def sparing_outputs(self) -> Iterator[None]:
        """Around the members' code, which may append to the file or list of the host's outputs."""
        with self._own_files(), self._containers.kept():
            yield

    def start(self) -> None:
        ensemble, trainer = self._ensemble, self._trainer
        home = next((p.device for p in ensemble.parameters()), torch.device("cpu"))
        self._undo.callback(ensemble.to, home)
        ensemble.to(self._host.device)
        self._undo.enter_context(attributes_restored(self._members))
        lend_settings(self._host, self._members)
        self._undo.enter_context(members_predicting(self._members, trainer, None, True))
        if batch_hooks_of(self._host):
            self._keep_raw_batches()

    def _keep_raw_batches(self) -> None:
        """No callback sees a batch before the module's hooks, which each member has to run."""
        first_hook = self._host._on_before_batch_transfer

        def keep(batch: Any, *args: Any, **kwargs: Any) -> Any:
            self._raw_batch = InputCopies().of_batch(batch)
            return first_hook(batch, *args, **kwargs)

        vars(self._host)["_on_before_batch_transfer"] = keep
        self._undo.callback(vars(self._host).pop, "_on_before_batch_transfer", None)

    def predict(self, batch: Any, batch_index: int, loader_index: int) -> None:
        """`batch` has been through the host's batch hooks."""
        self._place = place = Place(batch_index, loader_index)
        if not self._routes:
            # Only now have all callbacks had their turn at the host.
            self._check_weights()
            copy_modes(self._host, self._members)
        raw = batch if self._raw_batch is _UNSET else self._raw_batch
        with self._trainer.precision_plugin.predict_step_context():
            if loader_index not in self._routes:
                with preserved_random_state(), _state_restored(self._members[0]):
                    route = choose_route(self._ensemble, self._trainer.datamodule, batch, place)
                self._routes[loader_index] = route
                self._warn(route.warning)
            outputs_of = self._routes[loader_index].outputs_of
            prediction = self._ensemble._predict_batch(outputs_of, raw, place, batch)
        self._batches[loader_index].append(prediction)

    def compare(self, host_outputs: Any) -> None:
        """The first member drew the random numbers that the host drew, so even samples agree."""
        batch_index, loader_index = self._place
        first = self._batches[loader_index][-1].original[0]
        if not self._differs and not self._routes[loader_index].agrees(first, host_outputs):
            self._differs = True
            self._warn(
                f"callback.prediction is not centred on your model's predictions: in batch "
                f"{batch_index}, the ensemble's copy of the model, which has the same weights, "
                "gave other outputs. Something else about the model has changed since the fit"
            )

    def joined(self) -> Prediction | list[Prediction]:
        joined = []
        for index, parts in enumerate(self._batches):
            if parts:
                joined.append(prediction := Prediction.cat(parts))
                if self._routes[index].may_give_probabilities:
                    prediction.link = link_that_suits(prediction, self._ensemble.link)
        return joined[0] if len(joined) == 1 else joined

    def close(self) -> None:
        self._undo.close()

    def _check_weights(self) -> None:
        if not _same_weights(self._host, self._members[0]):
            self._differs = True
            self._warn(
                "callback.prediction is for the weights that the ensemble kept from the fit, and "
                "your model now has others, as after loading a checkpoint: the intervals are not "
                'centred on its predictions. Use ckpt_path="best" in predict together with '
                'weights="best" in the callback, or neither'
            )

    def _warn(self, message: str | None) -> None:
        if message is not None and message not in self.warnings:
            self.warnings.append(message)


@contextmanager
def _state_restored(member: nn.Module) -> Iterator[None]:
    """Around a trial batch: a step may keep a position or a hidden state for the next one."""
    layers = list(member.modules())
    buffers = [(layer._buffers, dict(layer._buffers)) for layer in layers]
    held = (v for layer in layers for v in (*vars(layer).values(), *layer._buffers.values()))
    tensors = [
        (t, t._version, t.clone()) for t in held if type(t) is Tensor and not t.is_inference()
    ]
    try:
        with attributes_restored([member]):
            yield
    finally:
        for current, old in buffers:
            current.update(old)
        for tensor, version, values in tensors:
            if tensor._version != version:
                tensor.copy_(values)


def _same_weights(host: nn.Module, member: nn.Module) -> bool:
    ours, theirs = list(member.parameters()), list(host.parameters())
    return len(ours) == len(theirs) and all(
        nn.parameter.is_lazy(own)
        or (own.shape == other.shape and torch.equal(own.to(other), other))
        for own, other in zip(ours, theirs, strict=True)
    )
