"""Trained members as plain data, for the way to disk or back from another process."""

from typing import Any

from cheap_ensemble.plan import Member
from cheap_ensemble.store import ModuleState, capture, restore
from cheap_ensemble.training.job import Job, Trained, build_complete, own_files, users_model

Packed = tuple[tuple[int, int], tuple[Any, Any], dict[str, Any]]


def pack(trained: list[Trained]) -> list[Packed]:
    return [((*member,), (*capture(model),), curve) for member, model, curve in trained]


def unpack(job: Job, packed: list[Packed]) -> list[Trained]:
    trained = []
    for place, state, curve in packed:
        member = Member(*place)
        with own_files(job.recipe, member):
            model = users_model(build_complete(job, member))
        restore(model, ModuleState(*state))
        trained.append(Trained(member, model, curve))
    return trained
