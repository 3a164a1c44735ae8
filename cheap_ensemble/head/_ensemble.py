"""The predictive head: a module that holds the trained members."""

import math
import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from cheap_ensemble._checks import check_choice, check_fraction, check_positive
from cheap_ensemble._torch import (
    at_least_single,
    check_is_factory,
    eval_mode,
    is_lightning,
    keeping_shared_memory,
    move_unregistered,
    preserved_random_state,
)
from cheap_ensemble._warn import warn
from cheap_ensemble.head._batches import Batches, as_tensors, batches_of, numbers_as_tensors
from cheap_ensemble.head._calling import Calling, Place
from cheap_ensemble.head._columns import in_trained_order
from cheap_ensemble.head._diagnostics import IntervalWarning, TrainingSigns, count_improving
from cheap_ensemble.head._exact_fit import fit_every_row
from cheap_ensemble.head._groups import Groups
from cheap_ensemble.head._hooks import members_predicting, stage_set
from cheap_ensemble.head._inputs import TrainingInputs, watch_training_inputs
from cheap_ensemble.head._links import Link, warn_if_class_axis_is_a_guess
from cheap_ensemble.head._members import checked_groups, member_name
from cheap_ensemble.head._options import OutputOptions, PartChoice, check_link
from cheap_ensemble.head._outputs import MemberOutputs, gather
from cheap_ensemble.head._prediction import Prediction
from cheap_ensemble.head._record import TrainingRecord
from cheap_ensemble.head._reloading import Reloading, check_savable, try_reloading
from cheap_ensemble.head._trial import warn_if_hooks_are_skipped
from cheap_ensemble.store import MemberBuilder, read_manifest, read_members, write_ensemble

if TYPE_CHECKING:
    import lightning as L


class Intervals(NamedTuple):
    """What `CheapEnsemble.forward` returns: five tensors of shape (n, *out)."""

    point: Tensor
    i_o_low: Tensor
    i_o_high: Tensor
    i_m_low: Tensor
    i_m_high: Tensor


class CheapEnsemble(nn.Module):
    """A module that holds the trained networks: some on the data, and some on each resample.

    It comes from `EnsembleTrainer.fit`, the callback's `ensemble`, `from_members` or `load`.

    Attributes:
        original: the members trained on the data.
        resamples: for each resample, the members trained on it.
        scale: the resampling scheme's factor on the standard error.
        link: how outputs are read: "identity", or for class probabilities "softmax", "sigmoid" or
            "probability"; see `Prediction`.
        output: which part to use where members return several: a key, an attribute's name, a
            position, a dotted path such as "heads.0", or a function of what they return. None
            takes an only tensor, a `logits` entry or a distribution's mean.
        variance: the part that is the members' own estimate of the noise variance, chosen in the
            same way. None takes a distribution's, or a `variance` or `var` beside a `mean`.
        class_axis: for `link="softmax"`, the axis of an output that holds the classes. None means
            the last.
        probability_scale: "asinh" or "logit", where intervals for probabilities are formed.
        confidence_level: the level of the intervals that `forward` returns.

    Examples:
        >>> import torch
        >>> import cheap_ensemble as ce
        >>> def make_model():
        ...     return torch.nn.Linear(2, 1)
        >>> X = torch.randn(100, 2)
        >>> ce.EnsembleTrainer(progress=False).fit(make_model, (X, X.sum(1))).save("ensemble")
        >>> ensemble = ce.CheapEnsemble.load("ensemble", make_model)
        >>> low, high = ensemble.predict(X[:3]).interval()
        >>> low.shape
        torch.Size([3, 1])
    """

    link: str
    output: PartChoice = None
    variance: PartChoice = None
    class_axis: int | None = None
    probability_scale: str = OutputOptions.probability_scale

    def __init__(
        self,
        original: Iterable[nn.Module],
        resamples: Iterable[Iterable[nn.Module]],
        *,
        scale: float = 1.0,
        link: str = "identity",
    ) -> None:
        super().__init__()
        self.scale = check_positive("scale", scale)
        self.link = check_link(link)
        self.confidence_level = 0.95
        first, *others = checked_groups(original, resamples)
        self.original: Any = nn.ModuleList(first)
        self.resamples: Any = nn.ModuleList(map(nn.ModuleList, others))
        self._record = TrainingRecord()

    @classmethod
    def from_members(
        cls,
        original: Iterable[nn.Module],
        resamples: Iterable[Iterable[nn.Module]],
        *,
        scale: float = 1.0,
        link: str = "identity",
    ) -> Self:
        """Wrap networks that you trained yourself. They are held, not copied.

        Args:
            original: networks trained on the data, each with its own seed.
            resamples: for each resample of the data, equally many networks trained on it.
            scale: the `scale(n)` of the resampling scheme; 1 for the ordinary bootstrap.
            link: "softmax", "sigmoid" or "probability" for classifiers; see `Prediction`.

        Returns:
            The ensemble.

        Raises:
            TypeError: if a member is no `nn.Module`.
            ValueError: if a list is empty, or the resamples have unequal numbers of members.
        """
        return cls(original, resamples, scale=scale, link=link)

    @property
    def engine(self) -> str | None:
        """How the members were trained, "stacked" or "sequential". None if you trained them."""
        return self._record.engine

    def predict(
        self,
        X: Any,
        *,
        batch_size: int | None = None,
        link: str | None = None,
        output: PartChoice = None,
        variance: PartChoice = None,
        class_axis: int | None = None,
        probability_scale: str | None = None,
        predict_step: bool = False,
        datamodule: Any = None,
        trainer: Any = None,
    ) -> Prediction:
        """Run every member on X, in batches and in eval mode.

        Warns with `IntervalWarning` if there are signs that the intervals mislead.

        Args:
            X: the inputs of `forward`, as a tensor, array or data frame, a tuple or dict of
                those, or an object such as a graph. Or a Dataset, a DataLoader or an iterator of
                batches, which may also hold targets and go through the module's batch hooks.
            batch_size: rows at a time; by default, chosen from their size. A loader keeps its own.
            link: in place of the ensemble's own, for this call.
            output: likewise: which part of what the members return.
            variance: likewise: which part is their noise variance.
            class_axis: likewise: where the classes lie.
            probability_scale: likewise: where intervals for probabilities are formed.
            predict_step: call each LightningModule's `predict_step` with the whole batch, in
                place of `forward`.
            datamodule: a LightningDataModule whose batch hooks the batches go through.
            trainer: what the members find as `self.trainer`, for steps that read its callbacks or
                settings. It is not run. By default they find a Trainer with default settings.

        Returns:
            The members' outputs on the CPU, from which every interval follows.

        Raises:
            TypeError: if X is of no such kind, or the part of the output has to be chosen.
            ValueError: if X is empty or infinite, or a member's output is not finite.
        """
        options = OutputOptions.of(self).overridden(
            link=link,
            output=output,
            variance=variance,
            class_axis=class_axis,
            probability_scale=probability_scale,
        )
        check_choice("predict_step", predict_step, (False, True))
        _check_lightning_arguments(datamodule, trainer)
        X = in_trained_order(X, self._record.columns)
        batches, members = batches_of(X, batch_size), self._members()
        datamodule = getattr(trainer, "datamodule", None) if datamodule is None else datamodule
        method = "predict_step" if predict_step else "forward"
        calling = Calling(
            options, batches.from_loader, method, output is not None, None, datamodule
        )
        with ExitStack() as stack:
            # A loader draws a seed whenever it is iterated, even in order.
            stack.enter_context(preserved_random_state())
            stack.enter_context(stage_set(trainer, "predicting"))
            stack.enter_context(members_predicting(members, trainer, datamodule, predict_step))
            if not batches.from_loader:
                batches = warn_if_hooks_are_skipped(members[0], datamodule, batches)
            prediction = self._predict(self._outputs_of(calling), batches)
        for message in prediction.summary().warnings:
            warn(message, IntervalWarning)
        return prediction

    def _outputs_of(self, calling: Calling) -> MemberOutputs:
        inputs = self._record.inputs
        calling = calling._replace(training_inputs=TrainingInputs(**inputs) if inputs else None)
        return MemberOutputs(self._members(), self._name, calling)

    def _predict_batch(
        self, outputs_of: MemberOutputs, batch: Any, place: Place, first_batch: Any = None
    ) -> Prediction:
        """For one batch of a loader, inside `members_predicting`, and without the diagnostics."""
        if outputs_of.calling.method != "as_trainer":
            batch, first_batch = numbers_as_tensors((batch, first_batch))
        with preserved_random_state():
            return self._predict(outputs_of, Batches([batch], 0, True), place, first_batch)

    def _predict(self, outputs_of: MemberOutputs, batches: Batches, *single: Any) -> Prediction:
        with torch.no_grad():
            outputs, variance = gather(outputs_of, batches, len(self.original), *single)
        options = outputs_of.calling.options
        prediction = Prediction(
            *self._by_group(outputs),
            scale=self.scale,
            link=options.link,
            class_axis=options.class_axis,
            probability_scale=options.probability_scale,
            noise_variance=variance,
        )
        prediction._signs = self._training_signs(classifies=options.link != "identity")
        return prediction

    def _training_signs(self, classifies: bool) -> TrainingSigns:
        curves, repeats_rows = self._record.curves, self._record.repeats_rows
        first, subsampled = len(self.original), self.scale < 1 or repeats_rows is False
        losses = [curve.get("train", []) for curve in curves[first:]]
        return TrainingSigns(
            # Members on subsamples take fewer steps by design.
            count_improving(curves[:first] if subsampled else curves),
            bool(repeats_rows) and fit_every_row(losses, classifies),
            subsampled,
            subsampled and count_improving(curves[first:]) > 0,
        )

    def _note_inputs(
        self, batch: Any, datamodule: Any = None, make_model: Callable[[], nn.Module] | None = None
    ) -> None:
        """After a fit, record what `batch`, as the training loader yields it, shows.

        That is which of its parts are inputs, and whether `make_model` brings a member back.
        """
        inputs = watch_training_inputs(self.original[0], batch, datamodule)
        self._record = replace(self._record, inputs=inputs._asdict(), reloading=None)
        if make_model is not None:
            calling = Calling(OutputOptions(), True, "only_forward", False, inputs, datamodule)
            reloading = try_reloading(self._members(), make_model, batch, calling)
            self._record = replace(self._record, reloading=reloading and reloading._asdict())

    def forward(self, x: Any) -> Any:
        """The prediction and both intervals for one batch, in a form that `torch.export` takes.

        The members run in eval mode, and gradients flow. Unlike `predict`, this checks no values.

        Args:
            x: One batch of the members' inputs.

        Returns:
            The named tuple `(point, i_o_low, i_o_high, i_m_low, i_m_high)`, two-sided at
            `confidence_level`. With one resample I_M does not exist, and its bounds are NaN.
        """
        options = OutputOptions.of(self)
        with eval_mode(self._members()):
            each = self._outputs_of(Calling(options, uncut=True))(as_tensors(x), Place())
            outputs = torch.stack([picked.value for picked in each])
        link = Link.for_outputs(options, outputs.shape[1:])
        warn_if_class_axis_is_a_guess(options, outputs.shape[1:])
        original, resamples = self._by_group(outputs.to(at_least_single(outputs.dtype)))
        rho = math.sqrt(len(self.original) / len(self.resamples[0]))
        groups = Groups(original, resamples, rho, self.scale, link)
        point = groups.point()
        i_o = groups.interval("I_O", self.confidence_level, "two-sided")
        if len(self.resamples) > 1:
            i_m = tuple(groups.interval("I_M", self.confidence_level, "two-sided"))
        else:
            i_m = (torch.full_like(point, math.nan), torch.full_like(point, math.nan))
        intervals = Intervals(point, *i_o, *i_m)
        # An exported program could not be loaded without the named tuple's class.
        exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)
        return tuple(intervals) if exporting() else intervals

    def as_lightning(self, *, predict_step: bool = False) -> "L.LightningModule":
        """The ensemble as a module for `Trainer.predict`.

        Args:
            predict_step: call the members' `predict_step` in place of their `forward`.

        Returns:
            A LightningModule that gives one `Prediction` a batch. It suits a Trainer from
            `lightning`, and one from `pytorch_lightning` if the members are from that package.
        """
        from cheap_ensemble.head._lightning import predictor_for

        return predictor_for(self, predict_step)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save as safetensors and JSON. Weights that all members share are stored once.

        Args:
            path: a folder. An ensemble saved there is replaced, and other files are kept.

        Raises:
            ValueError: if an attribute of the members would not come back. It is named.
            TypeError: if `output` or `variance` is a function.
            OSError: if the folder cannot be written. What it held is still whole.
        """
        check_savable(self._members(), Reloading(**self._record.reloading or {}))
        description = {
            "n_members": len(self.original),
            "n_resamples": len(self.resamples),
            "members_per_resample": len(self.resamples[0]),
            "scale": check_positive("scale", self.scale),
            **OutputOptions.of(self).to_json(),
            "confidence_level": check_fraction("confidence_level", self.confidence_level),
            "record": self._record.to_json(),
        }
        write_ensemble(path, self._members(), description)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        make_model: Callable[[], nn.Module],
        *,
        datamodule: Any = None,
    ) -> Self:
        """Load a saved ensemble. Nothing is unpickled, and no code from the folder runs.

        Args:
            path: the folder that `save` wrote.
            make_model: builds one member, as in training. A LightningModule's `setup("fit")` runs
                too, if the member is not complete without it.
            datamodule: for a `setup` that asks `self.trainer.datamodule`.

        Returns:
            The ensemble in eval mode. Its members share the frozen parameters that are equal.

        Raises:
            FileNotFoundError: if no ensemble is saved there.
            ValueError: if the folder is damaged, or `make_model` builds another architecture.
        """
        check_is_factory(make_model)
        _check_lightning_arguments(datamodule=datamodule)
        saved = read_manifest(Path(path))
        record = TrainingRecord.from_json(saved["record"])
        reloading = Reloading(**record.reloading or {})
        builder = MemberBuilder(make_model, datamodule, reloading.unused, reloading.with_setup)
        members = read_members(Path(path), saved, builder)
        first, size = saved["n_members"], saved["members_per_resample"]
        groups = [members[start : start + size] for start in range(first, len(members), size)]
        ensemble = cls(members[:first], groups, scale=saved["scale"])
        OutputOptions.from_json(saved).apply_to(ensemble)
        ensemble.confidence_level = saved["confidence_level"]
        ensemble._record = record
        return ensemble.eval()

    def _members(self) -> list[nn.Module]:
        return [*self.original, *(member for group in self.resamples for member in group)]

    def _name(self, index: int) -> str:
        return member_name(index, len(self.original), len(self.resamples[0]))

    def _by_group(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        first = len(self.original)
        return outputs[:first], outputs[first:].unflatten(0, (len(self.resamples), -1))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        convert = keeping_shared_memory(self, fn)
        for layer in self.modules() if recurse else ():
            move_unregistered(layer, convert)
        return super()._apply(convert, recurse)

    def __repr__(self) -> str:
        return (
            f"CheapEnsemble({type(self.original[0]).__name__}, n_members={len(self.original)}, "
            f"n_resamples={len(self.resamples)}, members_per_resample={len(self.resamples[0])}, "
            f"link={self.link!r})"
        )


def _check_lightning_arguments(datamodule: object, trainer: object = None) -> None:
    for name, value, kind in (
        ("datamodule", datamodule, "LightningDataModule"),
        ("trainer", trainer, "Trainer"),
    ):
        if value is not None and not is_lightning(value, kind):
            raise TypeError(f"{name} must be a {kind}, got {value!r:.60}")
