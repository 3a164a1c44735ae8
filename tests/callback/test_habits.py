"""The ways in which other libraries build their modules, loaders and trainers."""

import copy
import pickle
import random
from functools import partial

import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchmetrics
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import cheap_ensemble as ce
from cheap_ensemble.plan import MemberCounts
from tests.callback.hosts import QUIET, X, fit, loader, y
from tests.training.models import Regressor, assert_same_members, members, mlp, trainer

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*does not have many workers", "ignore:Attribute", "error:The members may not"
)


class Base(L.LightningModule):
    forward, training_step = Regressor.forward, Regressor.training_step

    def __init__(self, loss_fn=None):
        super().__init__()
        self.net, self.criterion = mlp(), loss_fn or nn.MSELoss()

    def loss(self, batch):
        return self.criterion(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)


class Parent(Base):
    def __init__(self, score, loss_fn):
        super().__init__(loss_fn)
        self.save_hyperparameters({"origin": "parent"})


class AllSaved(Parent):
    def __init__(self, score, loss_fn):
        self.save_hyperparameters()
        super().__init__(score, loss_fn)


class IgnoresLoss(Base):
    def __init__(self, criterion):
        super().__init__(criterion)
        self.save_hyperparameters(ignore="criterion")


class LossInKeywords(Base):
    def __init__(self, **options):
        super().__init__(**options)
        self.save_hyperparameters(ignore="loss_fn")


def with_loss_swapped():
    model = LossInKeywords()
    model.criterion = nn.HuberLoss(delta=0.1)
    return model


@pytest.mark.parametrize(
    "make_host",
    [
        lambda: AllSaved(torchmetrics.MeanAbsoluteError(), partial(F.huber_loss, delta=0.1)),
        lambda: AllSaved(torchmetrics.MeanAbsoluteError(), nn.HuberLoss(delta=0.1)),
        lambda: IgnoresLoss(nn.HuberLoss(delta=0.1)),
        lambda: LossInKeywords(loss_fn=nn.HuberLoss(delta=0.1)),
        with_loss_swapped,
    ],
)
def test_a_host_is_rebuilt_with_its_loss(make_host):
    expected = trainer(1, 2, max_epochs=2).fit(lambda: Base(nn.HuberLoss(delta=0.1)), loader())
    assert_same_members(members(fit(make_host()).ensemble)[1:], members(expected)[1:])


def test_objects_given_to_the_host_later_reach_each_member_as_copies():
    host = Regressor()
    host.net[1], host.classes, host.prior = nn.Tanh(), ["a", "b"], torch.tensor([0.3, 0.7])
    one, other = (group[0] for group in fit(host).ensemble.resamples)
    assert isinstance(one.net[1], nn.Tanh) and torch.equal(one.prior, host.prior)
    assert one.classes == ["a", "b"] and one.classes is not other.classes


class Routine(Base):
    def __init__(self, network, optimizer=None, width=8, name="a"):
        super().__init__()
        self.save_hyperparameters("width", "name")
        self.network, self.optimizer = network, optimizer


def test_the_refusal_shows_the_line_to_write():
    line = r"make_model=lambda: Routine\(network=Sequential\(...\), width=9\)\)"
    with pytest.raises(ValueError, match=line):
        fit(Routine(mlp(), width=9))


def test_an_optimizer_of_another_model_is_refused():
    optimizer = torch.optim.SGD(mlp().parameters(), 0.1)
    with pytest.raises(ValueError, match="optimizer optimises another model's weights"):
        trainer().fit(lambda: Routine(mlp(), optimizer), loader())


def test_a_constructor_that_changes_an_unsaved_argument_is_not_guessed_at():
    class Doubling(Base):
        def __init__(self, factor):
            super().__init__()
            self.factor = 2 * factor

    with pytest.raises(ValueError, match="factor was not saved"):
        fit(Doubling(3))


class Forecaster(Base):
    """Seeds itself, keeps its Trainer's arguments, and builds a new Trainer for each task."""

    predict_step = Regressor.predict_step

    def __init__(self, random_seed=1, **trainer_options):
        random.seed(random_seed)
        torch.manual_seed(random_seed)
        super().__init__()
        self.save_hyperparameters()
        self.trainer_options = trainer_options
        self.first_weight = self.net[0].weight[0, 0].item()

    def new_trainer(self):
        return L.Trainer(max_epochs=1, enable_checkpointing=False, **QUIET, **self.trainer_options)


def test_a_library_that_runs_a_deep_copy_of_the_callback():
    callback = ce.CheapBootstrapCallback(n_members=2, n_resamples=2)
    model = copy.deepcopy(Forecaster(callbacks=[callback]))
    model.new_trainer().fit(model, loader())
    assert len({member.first_weight for member in members(callback.ensemble)}) == 6
    own = model.new_trainer().predict(model, DataLoader(TensorDataset(X), 44))
    torch.testing.assert_close(callback.prediction.original[0], own[0])


def test_copies_of_the_callback_keep_their_own_ensembles():
    callback = ce.CheapBootstrapCallback(lambda: Regressor(), 1, 1, output=lambda out: out)
    copies = copy.deepcopy(callback), pickle.loads(pickle.dumps(callback))
    for own in copies:
        options = {"max_epochs": 1, "enable_checkpointing": False}
        L.Trainer(callbacks=[own], **options, **QUIET).fit(Regressor(), loader())
    assert copies[0].ensemble is callback.ensemble is not copies[1].ensemble


class Nodes(Base):
    """One graph is the whole batch, and its loss counts the nodes in `train`."""

    def __init__(self):
        super().__init__()
        self.register_buffer("seen", torch.zeros(len(X)))

    def training_step(self, graph, batch_idx):
        self.seen += torch.bincount(graph["train"], minlength=len(X))
        return F.mse_loss(self(graph["x"])[graph["train"]], graph["y"][graph["train"]])


def test_the_labelled_nodes_of_one_graph():
    labelled = torch.arange(0, len(X), 2)

    def graph_of(rows):
        return DataLoader([{"x": X, "y": y, "train": labelled[rows]}], batch_size=None)

    with pytest.raises(ValueError, match="make_loader"):
        fit(Nodes(), graph_of(slice(None)))
    callback = fit(Nodes(), graph_of(slice(None)), make_loader=graph_of, n_rows=len(labelled))
    plan = MemberCounts(1, 2, None, None, 0).plan(len(labelled))
    for group, member in enumerate(members(callback.ensemble)):
        counts = np.bincount(labelled[plan.rows(group)], minlength=len(X))
        assert member.seen.tolist() == (2 * counts).tolist()


def test_a_make_loader_unlike_the_hosts_loader_draws_a_warning():
    with pytest.warns(UserWarning, match="make_loader gives 1 batches .* has 3"):
        fit(Regressor(), make_loader=lambda rows: [(X[rows], y[rows])])


def test_options_that_change_nothing_keep_the_stacked_engine():
    idle = {"min_epochs": 1, "limit_train_batches": 3, "limit_val_batches": 9}
    idle |= {"val_check_interval": 3, "check_val_every_n_epoch": None}
    one, other = (fit(Regressor(), loader(), loader(), trainer=o).ensemble for o in (idle, {}))
    assert one.engine == "stacked"
    assert_same_members(members(one)[1:], members(other)[1:])


def test_a_validation_limit_holds_when_the_first_epoch_is_not_validated():
    class Counts(Regressor):
        def validation_step(self, batch, batch_idx):
            self.last_index = batch_idx

    options = {"limit_val_batches": 2, "check_val_every_n_epoch": 2, "num_sanity_val_steps": 0}
    callback = fit(Counts(), loader(), loader(), trainer=options)
    assert [member.last_index for member in members(callback.ensemble)] == [1] * 3


def test_extending_gives_the_members_of_a_larger_fit(tmp_path):
    host = Regressor()
    callback = fit(host, n_resamples=1, link="sigmoid", save_dir=tmp_path)
    loaded = ce.CheapEnsemble.load(tmp_path, Regressor)
    fitting = trainer(1, 3, max_epochs=2)
    expected = [host, *members(fitting.fit(Regressor, loader()))[1:]]
    for extended in (
        callback.extend(3),
        fitting.extend(loaded, Regressor, loader(), n_resamples=3),
    ):
        assert_same_members(extended, expected)
        assert extended.link == "sigmoid"
    assert_same_members(ce.CheapEnsemble.load(tmp_path, Regressor), expected)
    with pytest.raises(ValueError, match="n_resamples must be at least 3"):
        callback.extend(2)


def test_other_devices_train_the_same_members():
    shared_out, alone = (fit(Regressor(), devices=devices).ensemble for devices in (2, None))
    assert_same_members(members(shared_out)[1:], members(alone)[1:])


def test_a_missing_choice_of_output_is_announced_at_the_start():
    class Gaussian(Base):
        def forward(self, x):
            return self.net(x), self.net(x).exp()

        def loss(self, batch):
            return F.mse_loss(self(batch[0])[0], batch[1])

    with pytest.warns(ce.IntervalWarning, match="output"):
        fit(Gaussian(), make_model=Gaussian)
    assert fit(Gaussian(), make_model=Gaussian, output=0, variance=1).ensemble.variance == 1
    with pytest.warns(ce.IntervalWarning, match="output"):
        trainer(1, 1).fit(Gaussian, loader())


class Tunable(Base):
    def __init__(self, options={"lr": 1e-4}, milestones=(1, 2)):  # noqa: B006
        super().__init__()
        self.save_hyperparameters()
        self._spread = 1.0
        self.register_buffer("unsaved", torch.ones(1), persistent=False)


@pytest.mark.parametrize("shared_start", [False, True])
def test_every_kind_of_change_before_the_fit_reaches_the_members(shared_start):
    host = Tunable({"lr": 1e-4})
    host.hparams.options["lr"] = 0.01
    host.hparams.update(decay=0.5, milestones=[5, 9])
    host._spread = 10.0
    host.unsaved.fill_(7)
    wanted = {"options": {"lr": 0.01}, "milestones": [5, 9], "decay": 0.5}
    for member in members(fit(host, shared_start=shared_start).ensemble):
        assert (member.hparams, member._spread, float(member.unsaved)) == (wanted, 10, 7)
        assert member.hparams.options is not host.hparams.options
        assert "unsaved" in dict(member.named_buffers())


def test_a_change_that_make_model_misses_draws_a_warning():
    make_model = partial(Tunable, {"lr": 1e-4})
    with pytest.warns(UserWarning, match="hparams.options={'lr': 0.01}"):
        fit(Tunable({"lr": 0.01}), make_model=make_model)
    host = make_model()
    host.unsaved.fill_(7)
    with pytest.warns(UserWarning, match=r"unsaved=tensor\(\[7.\]\)"):
        fit(host, make_model=make_model)


def test_a_host_that_was_cast_has_members_of_its_dtype():
    rows = DataLoader(TensorDataset(X.double(), y.double()), 16)
    ensemble = fit(Tunable({}).double(), rows).ensemble
    for member in members(ensemble):
        assert {member.dtype, member.unsaved.dtype, member.net[0].weight.dtype} == {torch.float64}


@pytest.mark.parametrize("shared_start", [False, True])
def test_a_hook_that_fills_a_dict_fills_each_members_own(shared_start):
    class Tapped(Base):
        def __init__(self):
            super().__init__()
            self.features = features = {}
            self.net.register_forward_hook(lambda layer, _, out: features.update(last=out))

        def forward(self, x):
            self.net(x)
            return self.features["last"]

        def on_train_end(self):  # as after a validation, and so it can be copied
            self.features["last"] = self.features["last"].detach()

    for member in members(fit(Tapped(), shared_start=shared_start).ensemble):
        assert torch.equal(member(X), member.net(X))


@pytest.mark.parametrize("engine", ["stacked", "sequential"])
def test_hooks_find_the_usual_attributes_of_a_loader(engine):
    class Curious(Regressor):
        def on_train_epoch_start(self):
            own = self.trainer.train_dataloader
            if hasattr(own.sampler, "set_epoch"):
                own.sampler.set_epoch(self.current_epoch)
            sizes = len(own.sampler), len(own.batch_sampler), own.batch_sampler.batch_size
            self.found = (*sizes, own.num_workers, own.drop_last)

    found = [member.found for member in members(fit(Curious(), engine=engine).ensemble)]
    assert found == [(len(X), len(loader()), 16, 0, False)] * 3


def test_a_factory_that_does_not_fit_is_told_the_saved_sizes(tmp_path):
    class Wide(Base):
        def __init__(self, width=2, token="secret"):
            super().__init__()
            self.save_hyperparameters()
            self.net = nn.Sequential(nn.Linear(4, width), nn.Linear(width, 1))

    fit(Wide(8), save_dir=tmp_path)
    with pytest.raises(ValueError, match="was built with width=8$"):
        ce.CheapEnsemble.load(tmp_path, Wide)


@pytest.mark.parametrize("given", [False, True])
def test_a_flag_that_setup_has_set_is_not_carried_over(given):
    class Guarded(Regressor):
        def __init__(self):
            super().__init__()
            self._ready = self.ready = False
            self._best, self.mask, self.setups = None, None, []

        def setup(self, stage):
            if not self._ready and not self.ready:
                self._ready = self.ready = True
                self.setups.append(stage)

        def on_validation_end(self):
            self._best, self.mask = 0.5, torch.ones(2)

    host = Guarded()
    L.Trainer(**QUIET).validate(host, loader(), verbose=False)
    host.setups.clear()
    ensemble = fit(host, make_model=Guarded if given else None).ensemble
    assert [member.setups for member in members(ensemble)] == [[], ["fit"], ["fit"]]


def test_a_module_with_a_metric_and_no_forward_is_saved(tmp_path):
    class StepsOnly(L.LightningModule):
        configure_optimizers = Base.configure_optimizers

        def __init__(self):
            super().__init__()
            self.net, self.error = mlp(), torchmetrics.MeanSquaredError()

        def training_step(self, batch, batch_idx):
            return self.error(self.net(batch[0]), batch[1])

    ensemble = fit(StepsOnly()).ensemble
    ensemble.save(tmp_path)
    assert_same_members(ce.CheapEnsemble.load(tmp_path, StepsOnly), ensemble)


def test_a_property_and_a_flag_that_setup_only_assigns_are_carried_over():
    class Noisy(Regressor):
        scale = property(lambda self: self._scale)

        def __init__(self):
            super().__init__()
            self._scale, self.uses_noise = 1.0, False

        @scale.setter
        def scale(self, value):
            self._scale = value

        def setup(self, stage):
            if stage != "fit":
                self.uses_noise = False

        def forward(self, x):
            return self.net(x) * self.scale

    host = Noisy()
    host.scale, host.uses_noise = 5.0, True
    assert [(m.scale, m.uses_noise) for m in members(fit(host).ensemble)] == [(5.0, True)] * 3
