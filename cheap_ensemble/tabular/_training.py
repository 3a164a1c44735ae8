"""An estimator's settings, checked, and the training that they describe."""

import copy
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cheap_ensemble._checks import check_choice, check_count, check_fraction, check_positive
from cheap_ensemble.head import CheapEnsemble
from cheap_ensemble.perceptron import TableLoss
from cheap_ensemble.plan import MemberCounts
from cheap_ensemble.stats import Resampling, Rows
from cheap_ensemble.tabular import _recipe
from cheap_ensemble.tabular._bias import warn_if_biased
from cheap_ensemble.tabular._out_of_bag import check_out_of_bag
from cheap_ensemble.tabular._pilots import EveryRow, choose, validation_splits
from cheap_ensemble.training import EnsembleTrainer, Loss


@dataclass(frozen=True)
class TrainingProblem:
    architecture: _recipe.Architecture
    inputs: NDArray[np.float32]
    targets: NDArray
    class_counts: list[int] | None
    """For each target, the number of its classes. None where the targets are numbers."""
    resampling: Resampling
    splitting: Resampling
    """The scheme that holds out the pilots' rows."""
    weights: NDArray[np.float32] | None = None
    """Each row's factor in the loss, with a mean of 1."""

    @property
    def loss(self) -> Loss:
        return TableLoss(tuple(self.class_counts or ()), self.weights is not None)

    def rows(self, rows: Rows | slice) -> tuple[NDArray, NDArray]:
        """Inputs, and targets in the form that `loss` takes."""
        columns = [self.targets] if self.weights is None else [self.targets, self.weights]
        return self.inputs[rows], np.column_stack([c[rows] for c in columns]).astype(np.float32)


class Fitted(NamedTuple):
    architecture: _recipe.Architecture
    ensemble: CheapEnsemble
    n_epochs: int


@dataclass
class Settings:
    """The parameters that both estimators have, but for `resampling`."""

    n_members: int
    n_resamples: int
    members_per_resample: int | None
    network: str
    hidden_layer_sizes: Sequence[int]
    learning_rate: float
    weight_decay: float | None
    batch_size: int | None
    max_epochs: int | None
    early_stopping: bool
    validation_fraction: float
    random_state: Any
    progress: bool
    accelerator: str

    def __post_init__(self) -> None:
        MemberCounts(self.n_members, self.n_resamples, self.members_per_resample, None, 0)
        check_choice("network", self.network, ("auto", *_recipe.NETWORKS))
        sizes = np.ravel(np.asarray(self.hidden_layer_sizes, dtype=object))
        self.hidden_layer_sizes = [check_count("hidden_layer_sizes", size) for size in sizes]
        self.learning_rate = check_positive("learning_rate", self.learning_rate)
        decay: object = 0 if self.weight_decay is None else self.weight_decay
        if not isinstance(decay, Real) or not 0 <= float(decay) * self.learning_rate < 1:
            raise ValueError(
                "weight_decay must be None, or a number of at least 0 and below "
                f"1 / learning_rate, got {decay!r}"
            )
        for name in ("batch_size", "max_epochs"):
            if getattr(self, name) is not None:
                setattr(self, name, check_count(name, getattr(self, name)))
        for name in ("early_stopping", "progress"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {getattr(self, name)!r}")
        check_fraction("validation_fraction", self.validation_fraction)
        self.seed = _seed_from(self.random_state)

    def rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([stream + 1, self.seed])

    def fit(self, problem: TrainingProblem) -> Fitted:
        """Choose the network and its epochs, train the members, and warn if they are biased."""
        n_rows, plain = len(problem.inputs), problem.architecture
        batch_size = self.batch_size or _recipe.default_batch_size(n_rows)
        steps_per_epoch = math.ceil(n_rows / batch_size)
        epochs = self.max_epochs or _recipe.default_max_epochs(steps_per_epoch)
        shapes = {"plain": plain, "curves": plain.with_curves(n_rows)}
        kinds = self._kinds()
        kind, rng = kinds[0], self.rng(0)
        if self.early_stopping:
            splits = validation_splits(problem.splitting, n_rows, self.validation_fraction, rng)
            # Each kind gets the same seeds, and so the same batches and first weights.
            pilots = {
                each: partial(self._pilots, problem, shapes[each], batch_size, copy.deepcopy(rng))
                for each in kinds
            }
            kind, epochs = choose(pilots, splits, epochs, steps_per_epoch, not plain.scales_targets)
        counts = self.n_members, self.n_resamples, self.members_per_resample
        ensemble = self._trainer(*counts, problem.resampling, self.seed, epochs, self.progress).fit(
            shapes[kind].build,
            problem.rows(slice(None)),
            batch_size=batch_size,
            loss=problem.loss,
            optimizer=self._optimizer(shapes[kind], n_rows, epochs),
        )
        with warnings.catch_warnings(action="ignore"):  # the trainer has given them
            plan = MemberCounts(*counts, problem.resampling, self.seed).plan(n_rows)
        if (check := check_out_of_bag(problem, ensemble, plan, self.rng(2))) is not None:
            other = "" if kind == "curves" else 'network="curves", '
            warn_if_biased(check, f"Try {other}more epochs, larger layers or better features")
        return Fitted(shapes[kind], ensemble, epochs)

    def _kinds(self) -> tuple[str, ...]:
        if self.network != "auto":
            return (self.network,)
        # No hidden layers is a request for a linear model.
        return _recipe.NETWORKS if self.hidden_layer_sizes else ("plain",)

    def _optimizer(
        self, shape: _recipe.Architecture, n_rows: int, decay_epochs: int | None = None
    ) -> _recipe.Optimizer:
        decay = self.weight_decay
        if decay is None:
            decay = _recipe.default_weight_decay(shape, n_rows)
        return _recipe.Optimizer(self.learning_rate, float(decay), shape.n_ramps > 0, decay_epochs)

    def _pilots(
        self,
        problem: TrainingProblem,
        shape: _recipe.Architecture,
        batch_size: int,
        rng: np.random.Generator,
        kept: Rows,
        held: Rows,
        length: int,
    ) -> NDArray:
        """The mean held-out loss of two networks after each of `length` epochs."""
        seed = int(rng.integers(2**63))
        trained = self._trainer(1, 1, 1, EveryRow(), seed, length, progress=False).fit(
            shape.build,
            problem.rows(kept),
            problem.rows(held),
            batch_size=self.batch_size or _even(len(kept), batch_size),
            loss=problem.loss,
            optimizer=self._optimizer(shape, len(problem.inputs)),
        )
        curves = [curve["val"] for curve in trained._record.curves]
        if any(len(curve) < length for curve in curves):
            raise ValueError(
                "the loss on the held-out rows is not finite: lower learning_rate, or look "
                "for extreme values in X"
            )
        return np.mean(curves, axis=0)

    def _trainer(
        self,
        n_members: int,
        n_resamples: int,
        members_per_resample: int | None,
        resampling: Resampling,
        seed: int,
        epochs: int,
        progress: bool,
    ) -> EnsembleTrainer:
        return EnsembleTrainer(
            n_members,
            n_resamples,
            members_per_resample=members_per_resample,
            resampling=resampling,
            seed=seed,
            max_epochs=epochs,
            progress=bool(progress),
            accelerator=self.accelerator,
            devices=1,
        )


def _even(n_rows: int, batch_size: int) -> int:
    return math.ceil(n_rows / math.ceil(n_rows / batch_size))


def _seed_from(random_state: Any) -> int:
    """None takes fresh entropy, and leaves NumPy's global generator alone."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**63))
    return check_count("random_state", random_state, minimum=0)
