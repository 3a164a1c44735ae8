"""Everyday habits of LightningModules, as mixins that can be combined at will."""

import copy
import math
import time

import lightning as L
import numpy as np
import torch
import torch.nn.functional as F
import torchmetrics
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from sklearn.metrics import accuracy_score
from torch import nn, optim
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy, MulticlassAUROC, MulticlassF1Score

from tests.training.models import table


def labelled(n, seed):
    X, y = table(n, seed, torch.float64)
    return X, (y[:, 0] > -0.7).long() + (y[:, 0] > 0.7)


TRAINING, VALIDATION = labelled(44, 0), labelled(25, 1)


class Classifier(L.LightningModule):
    """`record` collects what hooks saw, which must be equal on both engines as well."""

    def __init__(self):
        super().__init__()
        self.body, self.head = nn.Linear(4, 8), nn.Linear(8, 3)
        self.record = []

    def features(self, x):
        return self.body(x).tanh()

    def forward(self, x):
        return self.head(self.features(x))

    def loss(self, logits, y):
        return F.cross_entropy(logits, y)

    def watch(self, stage, logits, y, loss):
        self.log(f"{stage}_loss", loss)

    def step(self, stage, batch):
        logits = self(batch[0])
        loss = self.loss(logits, batch[1])
        self.watch(stage, logits, batch[1], loss)
        return loss

    def training_step(self, batch, index):
        return self.step("train", batch)

    def validation_step(self, batch, index):
        self.step("val", batch)

    def optimizer(self):
        return optim.Adam(self.parameters(), 0.05)

    def schedulers(self, optimizer):
        return []

    def configure_optimizers(self):
        optimizer = self.optimizer()
        return [optimizer], self.schedulers(optimizer)

    def configure_callbacks(self):
        return []

    def note(self, *names):
        self.record += [float(self.trainer.callback_metrics[name]) for name in names]


class Penalty:
    def loss(self, logits, y):
        trained = (p for p in self.parameters() if p.requires_grad and isinstance(p, nn.Parameter))
        return super().loss(logits, y) + 1e-3 * sum(p.square().sum() for p in trained)


class AccumulatedPenalty:
    def loss(self, logits, y):
        total = torch.zeros(1, device=self.device)
        for name, parameter in self.named_parameters():
            if "bias" not in name:
                total += parameter.abs().sum()
        return super().loss(logits, y) + 1e-3 * total[0]


class WarmUp:
    def loss(self, logits, y):
        weight = min(1, self.global_step / 7) if self.current_epoch else 0
        extra = logits.square().mean() if self.current_epoch >= 2 else 0
        return super().loss(logits, y) + 0.1 * weight * extra


class MaskedLoss:
    def loss(self, logits, y):
        return super().loss(logits, y) + 0.1 * logits[y != 1].square().mean()


class NormalisedByItsValue:
    def loss(self, logits, y):
        loss = super().loss(logits, y)
        return loss / (1 + loss.item())


class ChecksForNaN:
    def loss(self, logits, y):
        assert torch.isfinite(logits).all() and logits.requires_grad == torch.is_grad_enabled()
        return super().loss(logits, y)


class GaussianLoss:
    def loss(self, logits, y):
        variance = F.softplus(logits[:, 1])
        return super().loss(logits, y) + 0.1 * F.gaussian_nll_loss(
            logits[:, 0], y.double(), variance
        )


class Distributions:
    def loss(self, logits, y):
        normal = torch.distributions.Normal(logits[:, 0], F.softplus(logits[:, 1]) + 0.5)
        prior = torch.distributions.Normal(0.0, 1.0)
        extra = torch.distributions.kl_divergence(normal, prior) - normal.log_prob(y.double())
        classes = torch.distributions.Categorical(logits=logits)
        return super().loss(logits, y) + 0.1 * (extra - classes.log_prob(y)).mean()


class MetricAsLoss:
    def __init__(self):
        super().__init__()
        self.error = torchmetrics.MeanSquaredError().set_dtype(torch.float64)

    def loss(self, logits, y):
        return super().loss(logits, y) + 0.1 * self.error(logits[:, 0].contiguous(), y.double())


class _Reversed(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x.clone()

    @staticmethod
    def setup_context(context, inputs, output):
        pass

    @staticmethod
    def backward(context, gradient):
        return -0.5 * gradient


class CustomFunction:
    def features(self, x):
        features = super().features(x)
        return features + 0.3 * _Reversed.apply(features)


class _Surrogate(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x.relu()

    @staticmethod
    def backward(context, gradient):
        return gradient * context.saved_tensors[0].sigmoid()


class OldStyleFunction:
    def features(self, x):
        return _Surrogate.apply(super().features(x))


class Normalised:
    def __init__(self):
        super().__init__()
        self.norm = nn.BatchNorm1d(8, momentum=None)

    def features(self, x):
        return self.norm(super().features(x))


def _recurrent(kind, **options):
    def __init__(self):
        super(habit, self).__init__()
        setattr(self, name, kind(2, 4, **options))

    def features(self, x):
        features = super(habit, self).features(x)
        steps = features.view(-1, 4, 2)
        outputs, state = getattr(self, name)(
            steps if options.get("batch_first") else steps.transpose(0, 1)
        )
        last = state[1] if kind is nn.LSTM else state
        return (
            features
            + outputs.mean(int(options.get("batch_first", 0)))[:, -1:]
            + last[-1].repeat(1, 2)
        )

    name = kind.__name__
    habit = type(name, (), {"__init__": __init__, "features": features})
    return habit


class CachedMask:
    mask = None

    def features(self, x):
        if self.mask is None:
            self.mask = (torch.arange(8, device=x.device) != 3).to(x.dtype)
        return super().features(x) * self.mask


class RunningAverage:
    def __init__(self):
        super().__init__()
        self.register_buffer("level", torch.ones(()))
        self.n_steps = 0

    def loss(self, logits, y):
        loss = super().loss(logits, y)
        if self.training:
            self.n_steps += 1
            self.level = 0.9 * self.level + 0.1 * loss.detach()
        return loss / (self.level + 1 / (1 + self.n_steps))


class FreezesInStep:
    def training_step(self, batch, index):
        for parameter in self.body.parameters():
            parameter.requires_grad = self.current_epoch != 2
        return super().training_step(batch, index)


class UnfreezesInHook:
    def on_fit_start(self):
        super().on_fit_start()
        self.body.requires_grad_(False)

    def on_train_epoch_start(self):
        super().on_train_epoch_start()
        if self.current_epoch == 1:
            self.body.requires_grad_(True)


class ClampsInPlace:
    def on_train_batch_end(self, *args):
        super().on_train_batch_end(*args)
        self.head.weight.data.clamp_(-0.3, 0.3)


class AssignsDataInStep:
    def training_step(self, batch, index):
        if self.current_epoch == 2:
            self.head.weight.data = self.head.weight.data.clamp(-0.2, 0.2)
        return super().training_step(batch, index)


class AssignsDataInHook:
    def on_train_epoch_end(self):
        super().on_train_epoch_end()
        self.head.weight.data = 0.9 * self.head.weight.data


class LogsNumbers:
    def watch(self, stage, logits, y, loss):
        super().watch(stage, logits, y, loss)
        right = logits.argmax(1).detach().cpu().numpy() == y.cpu().numpy()
        values = {"item": loss.item(), "float": 2 * float(loss.detach()), "numpy": np.mean(right)}
        self.log_dict({f"{stage}_{name}": v for name, v in values.items()}, on_epoch=True)

    def on_train_epoch_end(self):
        super().on_train_epoch_end()
        self.note("train_item", "train_float_step", "train_numpy_epoch", "val_item", "val_numpy")


class LogsThroughOtherLibraries:
    lowest_seen = 9.0

    def watch(self, stage, logits, y, loss):
        super().watch(stage, logits, y, loss)
        self.lowest_seen = min(self.lowest_seen, loss.item())
        right = accuracy_score(y.cpu().numpy(), logits.argmax(1).cpu().numpy())
        self.record += [right, math.exp(loss.item()), np.median([loss.item(), self.lowest_seen, 1])]


class Reparametrised:
    def __init__(self):
        super().__init__()
        self.extra = nn.utils.spectral_norm(nn.Linear(8, 8))
        self.other = nn.utils.parametrizations.weight_norm(nn.Linear(8, 8))

    def features(self, x):
        return self.other(self.extra(super().features(x)))


class WritesThroughAMask:
    def loss(self, logits, y):
        others = logits.clone()
        others[F.one_hot(y, 3).bool()] = 0
        return super().loss(logits, y) + 0.1 * others.square().mean()


class ChangesGradients:
    def on_before_optimizer_step(self, optimizer):
        super().on_before_optimizer_step(optimizer)
        nn.utils.clip_grad_norm_(self.head.parameters(), 0.2)
        self.head.bias.grad = None


class LoggingOptions:
    def watch(self, stage, logits, y, loss):
        super().watch(stage, logits, y, loss)
        for reduction in ("sum", "max", torch.min):
            name = f"{stage}_{getattr(reduction, '__name__', reduction)}"
            self.log(name, loss, on_step=False, on_epoch=True, reduce_fx=reduction)
        self.log(f"{stage}_weighted", loss, on_epoch=True, batch_size=1 + len(y) ** 2)
        self.log(f"{stage}_rate", self.optimizers().param_groups[0]["lr"])

    def on_train_epoch_end(self):
        super().on_train_epoch_end()
        self.note(
            "train_sum", "train_max", "val_min", "val_weighted", "train_weighted", "train_rate"
        )


class CollectsOutputs:
    def __init__(self):
        super().__init__()
        self.outputs, self.total = {"train": [], "val": []}, 0.0

    def watch(self, stage, logits, y, loss):
        super().watch(stage, logits, y, loss)
        self.outputs[stage].append({"right": logits.argmax(1) == y, "loss": loss, "n": len(y)})
        self.total += loss.item()

    def on_validation_epoch_end(self):
        super().on_validation_epoch_end()
        self.log("val_right", torch.cat([o["right"] for o in self.outputs["val"]]).double().mean())
        self.outputs["val"].clear()

    def on_train_epoch_end(self):
        super().on_train_epoch_end()
        self.record += [self.total, *(o["loss"].item() * o["n"] for o in self.outputs["train"])]
        self.note("val_right")
        self.outputs["train"] = []


class MetricObjects:
    def __init__(self):
        super().__init__()
        self.accuracy = nn.ModuleDict({f"{s}_": MulticlassAccuracy(3) for s in ("train", "val")})

    def watch(self, stage, logits, y, loss):
        super().watch(stage, logits, y, loss)
        value = self.accuracy[f"{stage}_"](logits, y)
        self.log(f"{stage}_accuracy", self.accuracy[f"{stage}_"], on_epoch=True)
        self.log(f"{stage}_by_batch", value, on_epoch=True)

    def on_train_epoch_end(self):
        super().on_train_epoch_end()
        self.note("train_accuracy", "train_accuracy_step", "val_accuracy", "val_by_batch")


class MeanOfBatchMaxima(torchmetrics.Metric):
    """Feeding it all rows at once would give another value."""

    def __init__(self):
        super().__init__()
        self.add_state("maxima", [], dist_reduce_fx="cat")

    def update(self, logits, y):
        self.maxima.append(logits.detach().max()[None])

    def compute(self):
        return torch.cat(self.maxima).mean()


class MetricsByHand:
    def __init__(self):
        super().__init__()
        parts = MulticlassAccuracy(3), MulticlassF1Score(3), MulticlassAUROC(3)
        self.scores, self.maxima = torchmetrics.MetricCollection(list(parts)), MeanOfBatchMaxima()
        self.mean_loss = torchmetrics.MeanMetric()

    def watch(self, stage, logits, y, loss):
        super().watch(stage, logits, y, loss)
        for metric in (self.scores, self.maxima):
            metric.update(logits.detach(), y)
        self.mean_loss(loss.detach())

    def on_train_epoch_end(self):
        super().on_train_epoch_end()
        values = *self.scores.compute().values(), self.maxima.compute(), self.mean_loss.compute()
        self.record += map(float, values)
        for metric in (self.scores, self.maxima, self.mean_loss):
            metric.reset()


class FunctionalMetric:
    def watch(self, stage, logits, y, loss):
        super().watch(stage, logits, y, loss)
        value = torchmetrics.functional.accuracy(logits.argmax(1), y, "multiclass", num_classes=3)
        self.log(f"{stage}_functional", value, on_epoch=True)

    def on_train_epoch_end(self):
        super().on_train_epoch_end()
        self.note("train_functional", "val_functional")


class LearnsFromValidation:
    weight = 1.0

    def on_validation_end(self):
        super().on_validation_end()
        self.weight = round(1 / (1 + float(self.trainer.callback_metrics["val_loss"])), 3)

    def loss(self, logits, y):
        return super().loss(logits, y) + self.weight * logits.square().mean()


class ValidatesWithNumPy:
    def validation_step(self, batch, index):
        super().validation_step(batch, index)
        self.record.append(float(np.asarray(self(batch[0])).std()))


class BuildsInSetup:
    def setup(self, stage):
        super().setup(stage)
        self.late = nn.Linear(8, 8)

    def features(self, x):
        return self.late(super().features(x))


class OwnValidationLoader:
    def val_dataloader(self):
        return DataLoader(TensorDataset(*VALIDATION), 10)


class BatchHooks:
    def on_before_batch_transfer(self, batch, index):
        return [batch[0] + 0.1, *batch[1:]]

    def on_after_batch_transfer(self, batch, index):
        return [batch[0] * (2 if self.trainer.training else 1), *batch[1:]]


class WatchesGradients:
    def on_before_optimizer_step(self, optimizer):
        super().on_before_optimizer_step(optimizer)
        self.record.append(self.head.weight.grad.norm().item())


class SetsRateByHand:
    def on_train_batch_start(self, batch, index):
        super().on_train_batch_start(batch, index)
        if self.global_step < 4:
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] = 0.01 * (1 + self.global_step)


class ResetsOptimizer:
    def on_train_epoch_start(self):
        super().on_train_epoch_start()
        if self.current_epoch == 2:
            self.trainer.optimizers[0].state.clear()


class KeepsBestByHand:
    lowest = float("inf")

    def on_validation_end(self):
        super().on_validation_end()
        if (loss := float(self.trainer.callback_metrics["val_loss"])) < self.lowest:
            self.lowest, self.kept = loss, copy.deepcopy(self.head.state_dict())

    def on_train_end(self):
        super().on_train_end()
        self.head.load_state_dict(self.kept)


class _Averaging(L.Callback):
    def on_train_start(self, trainer, module):
        self.average, self.seconds = module.head.bias.detach().clone(), []

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.average.lerp_(module.head.bias.detach(), 0.2)
        self.seconds.append(time.perf_counter())
        module.record.append(outputs["loss"].item())

    def on_fit_end(self, trainer, module):
        module.head.bias.data.copy_(self.average)


class StepCallback:
    def configure_callbacks(self):
        return [*super().configure_callbacks(), _Averaging()]


class StopsEarly:
    def configure_callbacks(self):
        return [*super().configure_callbacks(), EarlyStopping("val_loss", 0.05, patience=1)]


class LoadsBestCheckpoint:
    def configure_callbacks(self):
        return [*super().configure_callbacks(), ModelCheckpoint(monitor="train_loss", mode="max")]

    def on_fit_end(self):
        super().on_fit_end()
        saved = torch.load(self.trainer.checkpoint_callback.best_model_path, weights_only=True)
        self.record.append(saved["epoch"])
        self.load_state_dict(saved["state_dict"])


class Plateau:
    def schedulers(self, optimizer):
        scheduler = lr_scheduler.ReduceLROnPlateau(
            optimizer, factor=0.5, patience=0, threshold=0.08
        )
        return [*super().schedulers(optimizer), {"scheduler": scheduler, "monitor": "val_loss"}]


class DecaysByStep:
    def schedulers(self, optimizer):
        scheduler = lr_scheduler.ExponentialLR(optimizer, 0.9)
        return [*super().schedulers(optimizer), {"scheduler": scheduler, "interval": "step"}]


class Momentum:
    def optimizer(self):
        groups = [{"params": self.head.parameters(), "lr": 0.1}, {"params": self.body.parameters()}]
        return optim.SGD(groups, 0.05, momentum=0.9, weight_decay=0.01)


class HoldsItsOptimizer:
    def configure_optimizers(self):
        (self.held,), self.held_schedulers = configured = super().configure_optimizers()
        return configured

    def watch(self, stage, logits, y, loss):
        super().watch(stage, logits, y, loss)
        self.record.append(self.held.param_groups[0]["lr"])


class Adagrad:
    def optimizer(self):
        return optim.Adagrad(self.parameters(), 0.1)


class Adafactor:
    def optimizer(self):
        return optim.Adafactor(self.parameters())


class BranchesOnData:
    def loss(self, logits, y):
        return super().loss(logits, y) * (2 if y[0] == 0 else 1)


STACKED = [
    *(Penalty, AccumulatedPenalty, WarmUp, MaskedLoss, NormalisedByItsValue, ChecksForNaN),
    *(GaussianLoss, Distributions, MetricAsLoss, CustomFunction, Normalised, CachedMask),
    _recurrent(nn.LSTM, num_layers=2, batch_first=True, bidirectional=True),
    _recurrent(nn.GRU),
    _recurrent(nn.RNN, bias=False, batch_first=True),
    *(RunningAverage, FreezesInStep, UnfreezesInHook, ClampsInPlace, AssignsDataInHook),
    *(LogsNumbers, LoggingOptions, CollectsOutputs, MetricObjects, MetricsByHand, FunctionalMetric),
    *(LearnsFromValidation, ValidatesWithNumPy, BuildsInSetup, OwnValidationLoader, BatchHooks),
    *(WatchesGradients, SetsRateByHand, ResetsOptimizer, KeepsBestByHand, StepCallback),
    *(LogsThroughOtherLibraries, Reparametrised, WritesThroughAMask, ChangesGradients),
    HoldsItsOptimizer,
    *(StopsEarly, LoadsBestCheckpoint, Plateau, DecaysByStep, Momentum, Adagrad),
]
FALL_BACK = {
    OldStyleFunction: "setup_context",
    AssignsDataInStep: "assigns to a tensor's .data",
    Adafactor: "Adafactor",
    BranchesOnData: "branches on data",
}
TRAINER_OPTIONS = [
    {"gradient_clip_val": 0.3},
    {"gradient_clip_val": 0.05, "gradient_clip_algorithm": "value"},
    {"accumulate_grad_batches": 2},
    {"patience": 1},
    {"max_steps": 7},
]
