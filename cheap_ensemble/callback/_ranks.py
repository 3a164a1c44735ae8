"""Sharing members among DDP processes, and getting the result to the process that started them."""

import os
import secrets
import tempfile
import weakref
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any

import cloudpickle
import torch.distributed as dist

from cheap_ensemble.head import CheapEnsemble
from cheap_ensemble.plan import Member
from cheap_ensemble.training import Run, pack, unpack

# One process may wait for another's last member far longer than the usual half hour.
_TIMEOUT = timedelta(days=30)


def train_on_all_ranks(
    train: Callable[[list[Member]], Run], members: list[Member], rank: int, world_size: int
) -> Run:
    """Train this process's share, then collect the others'. A failure in one fails all."""
    if world_size == 1:
        return train(members)
    group = dist.new_group(backend="gloo", timeout=_TIMEOUT)
    own = members[rank::world_size]
    failure: Exception | None = None
    try:
        run = train(own)
        report: Any = pack([run.trained[member] for member in own])
    except Exception as error:
        failure, report = error, f"process {rank} failed with {type(error).__name__}: {error}"
    reports: list[Any] = [None] * world_size
    dist.all_gather_object(reports, report, group)
    dist.destroy_process_group(group)
    if failure is not None:
        raise failure
    for other, report in enumerate(reports):
        if isinstance(report, str):
            raise RuntimeError(report)
        if other != rank:
            run.keep(unpack(run.job, report))
    return run


class EnsembleFile:
    """Carries the ensemble out of a spawned process, as Lightning carries the host's weights.

    The file has an unguessable name that is used once, and only this user can read it.
    """

    def __init__(self) -> None:
        self._renew()

    def send(self, ensemble: CheapEnsemble) -> None:
        self._path.unlink(missing_ok=True)
        descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with os.fdopen(descriptor, "wb") as file:
            cloudpickle.dump(ensemble, file)

    def receive(self) -> CheapEnsemble | None:
        if os.getpid() != self._receiver or not self._path.exists():
            return None
        path = self._path
        self._renew()
        try:
            return cloudpickle.loads(path.read_bytes())
        finally:
            path.unlink()

    def __deepcopy__(self, memo: dict[int, Any]) -> "EnsembleFile":
        return EnsembleFile()  # a copy of the callback has fits of its own

    def _renew(self) -> None:
        self._receiver = os.getpid()
        self._path = Path(tempfile.gettempdir()) / f"cheap-ensemble-{secrets.token_hex(16)}"
        weakref.finalize(self, self._path.unlink, missing_ok=True)
