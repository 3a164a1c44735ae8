"""Ways to train a workload's networks. Each returns the first `count` of them, trained.

All but torchensemble, which draws its own, get the weights, rows and batch order of our plan.
"""

import contextlib
import copy
import io
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import lightning as L
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.func import functional_call, stack_module_state, vmap
from torch.utils.data import DataLoader, Sampler, TensorDataset

import cheap_ensemble as ce
from cheap_ensemble.plan import Member, MemberCounts, Plan, Stream
from speed.workloads import LEARNING_RATE, Workload

Contender = Callable[[Workload, int], list[nn.Module]]
BARE: dict[str, Any] = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


class UsersModule(L.LightningModule):
    def __init__(self, make_model: Callable[[], nn.Module]) -> None:
        super().__init__()
        self.network = make_model()

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        loss = F.mse_loss(self(batch[0]), batch[1])
        self.log("train_loss", loss)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), LEARNING_RATE)


def ours(workload: Workload, count: int, **options: Any) -> list[nn.Module]:
    if count < workload.n_networks:
        workload = replace(workload, n_members=1, n_resamples=count - 1)
    trainer = ce.EnsembleTrainer(
        workload.n_members,
        workload.n_resamples,
        max_epochs=workload.epochs,
        progress=False,
        **options,
    )
    ensemble = trainer.fit(
        workload.make_model,
        workload.data,
        batch_size=workload.batch_size,
        optimizer=partial(torch.optim.Adam, lr=LEARNING_RATE),
    )
    return [*ensemble.original, *(member for group in ensemble.resamples for member in group)]


def lightning_fits(workload: Workload, count: int) -> list[nn.Module]:
    plan, networks = plan_of(workload), []
    for member in plan.members()[:count]:
        torch.manual_seed(plan.seed_for(Stream.WEIGHTS, member))
        module = UsersModule(workload.make_model)
        rows, order = TensorDataset(*workload.data), _Order(plan, member)
        loader = DataLoader(rows, workload.batch_size, sampler=order)
        L.Trainer(max_epochs=workload.epochs, **BARE).fit(module, loader)
        networks.append(module.network)
    return networks


def hand_written(workload: Workload, count: int) -> list[nn.Module]:
    plan, (X, y), networks = plan_of(workload), workload.data, []
    for member in plan.members()[:count]:
        network, rows = build_member(workload, plan, member), plan.rows(member.group)
        optimizer = torch.optim.Adam(network.parameters(), LEARNING_RATE, fused=True)
        for epoch in range(workload.epochs):
            order = torch.from_numpy(plan.shuffled(rows, member, epoch))
            for batch in order.split(workload.batch_size):
                optimizer.zero_grad()
                F.mse_loss(network(X[batch]), y[batch]).backward()
                optimizer.step()
        networks.append(network)
    return networks


def bare_vmap(workload: Workload, count: int) -> list[nn.Module]:
    plan, (X, y) = plan_of(workload), workload.data
    members = plan.members()[:count]
    networks = [build_member(workload, plan, member) for member in members]
    parameters, _ = stack_module_state(networks)
    template, rows = copy.deepcopy(networks[0]), [plan.rows(member.group) for member in members]
    losses = vmap(lambda p, x, target: F.mse_loss(functional_call(template, p, (x,)), target))
    optimizer = torch.optim.Adam(parameters.values(), LEARNING_RATE, fused=True)
    for epoch in range(workload.epochs):
        orders = [
            plan.shuffled(own, member, epoch) for own, member in zip(rows, members, strict=True)
        ]
        for batch in torch.from_numpy(np.stack(orders)).split(workload.batch_size, dim=1):
            optimizer.zero_grad()
            with nn.attention.sdpa_kernel(nn.attention.SDPBackend.MATH):
                losses(parameters, X[batch], y[batch]).sum().backward()
            optimizer.step()
    for position, network in enumerate(networks):
        network.load_state_dict({name: stacked[position] for name, stacked in parameters.items()})
    return networks


def torchensemble_bagging(workload: Workload, count: int) -> list[nn.Module]:
    from torchensemble import BaggingRegressor

    class Estimator(nn.Sequential):
        def __init__(self) -> None:
            super().__init__(workload.make_model())

    bagging = BaggingRegressor(Estimator, count, cuda=False)
    bagging.set_optimizer("Adam", lr=LEARNING_RATE)
    loader = DataLoader(TensorDataset(*workload.data), workload.batch_size, shuffle=True)
    with contextlib.redirect_stdout(io.StringIO()):
        bagging.fit(loader, epochs=workload.epochs, save_model=False)
    return list(bagging.estimators_)


def host_fit(workload: Workload, with_callback: bool) -> None:
    make_model = partial(UsersModule, workload.make_model)
    callbacks: list[L.Callback] = [ce.CheapBootstrapCallback(make_model)] if with_callback else []
    loader = DataLoader(TensorDataset(*workload.data), workload.batch_size, shuffle=True)
    L.Trainer(max_epochs=workload.epochs, callbacks=callbacks, **BARE).fit(make_model(), loader)


def plan_of(workload: Workload) -> Plan:
    return MemberCounts(workload.n_members, workload.n_resamples, None, None, 0).plan(
        workload.n_rows
    )


def build_member(workload: Workload, plan: Plan, member: Member) -> nn.Module:
    torch.manual_seed(plan.seed_for(Stream.WEIGHTS, member))
    return workload.make_model()


class _Order(Sampler[int]):
    def __init__(self, plan: Plan, member: Member) -> None:
        self.plan, self.member, self.epoch = plan, member, 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.plan.n_rows

    def __iter__(self) -> Iterator[int]:
        rows = self.plan.rows(self.member.group)
        return iter(self.plan.shuffled(rows, self.member, self.epoch).tolist())
