"""Real processes that are killed in mid-run. Usage: victim.py CASE RUN_DIR SIGNAL:EVENT...

Each run is a fork, which saves importing torch again. It sends itself the signal at its EVENT-th
event: a training step, or a moment inside the writing of a file. A last run then finishes the job.
"""

import json
import os
import signal
import sys
from pathlib import Path

import torch
from torch import nn

from cheap_ensemble.training.resume import _run_dir
from cheap_ensemble.training.stacked.modules import _sizing as sizing
from cheap_ensemble.training.workers import _local, _sharing, _tasks
from tests.training.models import Regressor, table, trainer


class Noisy(Regressor):
    """Dropout, BatchNorm, Adam and a scheduler: all state that a resume must bring back."""

    def build(self):
        return nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Linear(8, 1))

    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        return [optimizer], [torch.optim.lr_scheduler.MultiStepLR(optimizer, [2, 5], 0.5)]


def fit(engine, run_dir):
    X, y = table()
    fitter = trainer(2, 2, engine=engine, max_epochs=14, patience=3, run_dir=run_dir)
    return fitter.fit(Noisy, (X, y), (X, 0.7 * y), batch_size=16)


def run_until(engine, run_dir, name, last_event):
    events = 0

    def counted(function):
        def wrapper(*args, **kwargs):
            nonlocal events
            events += 1
            if events == last_event:
                os.kill(os.getpid(), getattr(signal, name))
            return function(*args, **kwargs)

        return wrapper

    def note(kind, names):
        with Path("log.jsonl").open("a") as file:
            print(json.dumps([kind, [str(name) for name in names]]), file=file)

    def run_task(job, task, *rest, real=_tasks.run_task):
        note("start", task.members)
        return real(job, task, *rest)

    def store(self, engine, trained, real=_run_dir.RunDir.store):
        real(self, engine, trained)
        note("stored", [entry.member for entry in trained])

    _local.run_task = _sharing.run_task = run_task
    _run_dir.RunDir.store = store
    os.fsync = counted(os.fsync)
    torch.Tensor.backward = counted(torch.Tensor.backward)
    fit(engine, run_dir).save("resumed")
    note("events", [events])


def in_fork(function, *args):
    if (child := os.fork()) == 0:
        code = 0
        try:
            function(*args)
        except KeyboardInterrupt:
            code = 130
        except SystemExit as exit:
            code = exit.code
        os._exit(code)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


if __name__ == "__main__":
    engine, run_dir, *kills = sys.argv[1:]
    signal.signal(signal.SIGINT, signal.default_int_handler)
    _run_dir._MIN_SECONDS_BETWEEN_CHECKPOINTS, _run_dir._MAX_SHARE_OF_TIME_WRITING = 0, float("inf")
    sizing._CPU_MOST_MEMBERS = 2
    fit(engine, None).save("unbroken")
    moments = [kill.split(":") for kill in kills] + [("", 0)]
    print(json.dumps([in_fork(run_until, engine, run_dir, name, int(n)) for name, n in moments]))
