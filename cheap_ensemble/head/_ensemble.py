"""The predictive head: a module that holds the trained members."""

import math
import os
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from cheap_ensemble._checks import check_fraction, check_positive
from cheap_ensemble._torch import (
    at_least_single,
    eval_mode,
    move_unregistered,
    preserved_random_state,
)
from cheap_ensemble.head._batches import Batches, as_tensors, batches_of
from cheap_ensemble.head._diagnostics import IntervalWarning, count_improving
from cheap_ensemble.head._groups import Groups
from cheap_ensemble.head._links import check_link, check_outputs_suit
from cheap_ensemble.head._members import checked_groups, member_name
from cheap_ensemble.head._outputs import MemberOutputs, gather
from cheap_ensemble.head._prediction import Prediction
from cheap_ensemble.head._record import TrainingRecord
from cheap_ensemble.store import read_ensemble, write_ensemble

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
    """R0 networks trained on the data, and R networks on each of B resamples.

    It comes from `EnsembleTrainer.fit`, `from_members` or `load`.

    Attributes:
        original: the members trained on the data.
        resamples: for each resample, the members trained on it.
        scale: the resampling scheme's factor on the standard error.
        link: how outputs are read; see `Prediction`.
        confidence_level: the level of the intervals that `forward` returns.
    """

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
        """
        return cls(original, resamples, scale=scale, link=link)

    @property
    def engine(self) -> str | None:
        """The engine that trained the members: "stacked", "sequential", or None if you did."""
        return self._record.engine

    def predict(
        self, X: Any, *, batch_size: int | None = None, link: str | None = None
    ) -> Prediction:
        """Run every member on X, in batches and in eval mode. The result is on the CPU.

        Warns with `IntervalWarning` if there are signs that the intervals mislead.

        Args:
            X: a tensor, array or data frame; a tuple or dict of those, for members with several
                inputs; a Dataset; or a DataLoader, whose batches may also hold targets.
            batch_size: rows at a time; by default, chosen from their size. A loader keeps its own.
            link: in place of the ensemble's own `link`.
        """
        link = check_link(self.link if link is None else link)
        prediction = self._predict(batches_of(X, batch_size), link)
        for message in prediction.summary().warnings:
            warnings.warn(message, IntervalWarning, stacklevel=2)
        return prediction

    def _predict_batch(self, batch: Any) -> Prediction:
        """For one batch from a loader, without warnings."""
        return self._predict(Batches([as_tensors(batch)], 0, may_hold_targets=True), self.link)

    def _predict(self, batches: Batches, link: str) -> Prediction:
        members = self._members()
        # A loader draws a seed whenever it is iterated, even in order.
        with preserved_random_state(), eval_mode(members), torch.no_grad():
            outputs = gather(members, self._name, batches)
        prediction = Prediction(*self._by_group(outputs), scale=self.scale, link=link)
        prediction._n_improving = count_improving(self._record.curves)
        return prediction

    def forward(self, x: Any) -> Any:
        """`(point, i_o_low, i_o_high, i_m_low, i_m_high)` for one batch, as a named tuple.

        The intervals are two-sided at `confidence_level`. With one resample I_M does not exist,
        and its bounds are NaN. The members run in eval mode, and gradients flow. Unlike
        `predict`, this checks no values: NaN in, NaN out.
        """
        members = self._members()
        with eval_mode(members):
            each = MemberOutputs(members, self._name, may_hold_targets=False)(as_tensors(x))
            outputs = torch.stack(list(each))
        check_outputs_suit(check_link(self.link), outputs)
        original, resamples = self._by_group(outputs.to(at_least_single(outputs.dtype)))
        rho = math.sqrt(len(self.original) / len(self.resamples[0]))
        groups = Groups(original, resamples, rho, self.scale, self.link)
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

    def as_lightning(self) -> "L.LightningModule":
        """A module for `Trainer.predict`, which gives one `Prediction` a batch."""
        from cheap_ensemble.head._lightning import EnsemblePredictor

        return EnsemblePredictor(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save to a folder, in place of any ensemble saved there. Other files in it are kept."""
        description = {
            "n_members": len(self.original),
            "n_resamples": len(self.resamples),
            "members_per_resample": len(self.resamples[0]),
            "scale": check_positive("scale", self.scale),
            "link": check_link(self.link),
            "confidence_level": check_fraction("confidence_level", self.confidence_level),
            "record": self._record.to_json(),
        }
        write_ensemble(path, self._members(), description)

    @classmethod
    def load(cls, path: str | os.PathLike[str], make_model: Callable[[], nn.Module]) -> Self:
        """Load a saved ensemble, in eval mode. `make_model` builds one member, as in training."""
        members, saved = read_ensemble(path, make_model)
        first, size = saved["n_members"], saved["members_per_resample"]
        groups = [members[start : start + size] for start in range(first, len(members), size)]
        ensemble = cls(members[:first], groups, scale=saved["scale"], link=saved["link"])
        ensemble.confidence_level = saved["confidence_level"]
        ensemble._record = TrainingRecord.from_json(saved["record"])
        return ensemble.eval()

    def _members(self) -> list[nn.Module]:
        return [*self.original, *(member for group in self.resamples for member in group)]

    def _name(self, index: int) -> str:
        return member_name(index, len(self.original), len(self.resamples[0]))

    def _by_group(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        first = len(self.original)
        return outputs[:first], outputs[first:].unflatten(0, (len(self.resamples), -1))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for layer in self.modules() if recurse else ():
            move_unregistered(layer, fn)
        return super()._apply(fn, recurse)

    def __repr__(self) -> str:
        return (
            f"CheapEnsemble({type(self.original[0]).__name__}, n_members={len(self.original)}, "
            f"n_resamples={len(self.resamples)}, members_per_resample={len(self.resamples[0])}, "
            f"link={self.link!r})"
        )
