"""What a run tells its user, and what its bookkeeping costs."""

import cProfile
import io
import pstats
import sys
from itertools import count

import pytest
from torch import nn
from tqdm import tqdm

from cheap_ensemble import _bar_output
from cheap_ensemble.plan import Member
from cheap_ensemble.stats import Subsample
from cheap_ensemble.training import Run, _forecast
from cheap_ensemble.training.job import LearningCurve, Trained
from cheap_ensemble.training.workers import _tasks
from tests.training.models import mlp, table, trainer
from tests.training.test_sharing import Manual


def count_to_100(stream, monkeypatch):
    """One step a second."""
    monkeypatch.setattr(sys, "stderr", stream)
    now = [0]
    monkeypatch.setattr(_bar_output, "monotonic", lambda: now[0])
    with tqdm(total=100, file=_bar_output.bar_output(), mininterval=0, miniters=1) as bar:
        for now[0] in range(1, 101):
            bar.update()
    return stream.getvalue()


def test_a_bar_sent_to_a_file_writes_a_line_every_half_minute_and_the_last(monkeypatch):
    text = count_to_100(io.StringIO(), monkeypatch)
    assert "\r" not in text
    assert [line.split("%")[0] for line in text.splitlines()] == ["30", "60", "90", "100"]


@pytest.mark.parametrize(
    "traits", [{"isatty": lambda self: True}, {"__module__": "ipykernel.iostream"}]
)
def test_a_bar_is_redrawn_on_a_terminal_and_in_a_notebook(traits, monkeypatch):
    stream = type("Stream", (io.StringIO,), traits)()
    assert count_to_100(stream, monkeypatch).count("\r") > 100


@pytest.fixture
def instant_members(monkeypatch):
    def train_member(job, member, *_):
        return Trained(member, job.make_model(), LearningCurve(None).finish(member))

    monkeypatch.setattr(_tasks, "train_member", train_member)


def fit_after_a_fit_of(seconds, monkeypatch, make_model, *counts, **options):
    train = Run.train
    monkeypatch.setattr(Run, "train", lambda *args, **_: train(*args[:4], fit_seconds=seconds))
    trainer(*counts, **options).fit(make_model, table())


@pytest.mark.parametrize(
    ("seconds", "options", "ending"),
    [
        (None, {}, "30 networks should take up to 30 times as long as one fit."),
        (None, {"resampling": Subsample(0.5)}, "up to 17.5 times as long as one fit."),
        (3, {}, "30 networks should take up to 90 seconds."),
        (600, {}, "up to 5 hours. With budget=2, intervals cost one more fit instead."),
    ],
)
@pytest.mark.usefixtures("instant_members")
def test_the_fallback_gives_the_expected_time(seconds, options, ending, monkeypatch, caplog):
    fit_after_a_fit_of(seconds, monkeypatch, Manual, 5, 5, **options)
    (line,) = caplog.messages
    assert "using the sequential engine, because" in line and line.endswith(ending)


@pytest.mark.usefixtures("instant_members")
def test_a_short_wait_is_told_only_beside_the_bar(monkeypatch, caplog, capsys):
    for progress in (False, True):
        fit_after_a_fit_of(10, monkeypatch, mlp, engine="sequential", progress=progress)
        assert ("6 networks should take up to 60 seconds." in capsys.readouterr().err) == progress
    assert not caplog.messages


@pytest.mark.usefixtures("instant_members")
def test_a_slow_first_member_tells_of_a_long_wait(monkeypatch, caplog):
    monkeypatch.setattr(_forecast, "monotonic", count(step=120).__next__)
    trainer(5, 5, engine="sequential").fit(mlp, table())
    (line,) = caplog.messages
    assert "up to 58 minutes. With budget=2" in line


class CountedMember(Member):
    """Hashing a tuple makes no call that a profile could count."""

    def __hash__(self):
        return hash(tuple(self))


@pytest.mark.parametrize("engine", ["stacked", "sequential"])
@pytest.mark.usefixtures("instant_members")
def test_the_work_of_a_run_and_of_resuming_it_is_linear_in_the_resamples(engine, monkeypatch):
    monkeypatch.setattr("cheap_ensemble.plan.Member", CountedMember)
    folders = count()

    def calls(n_resamples):
        fitter = trainer(1, n_resamples, engine=engine, max_epochs=1, run_dir=str(next(folders)))
        with cProfile.Profile() as profile:
            for _ in range(2):
                fitter.fit(lambda: nn.Linear(4, 1), table())
        return pstats.Stats(profile).total_calls

    calls(1)
    few, more, most = calls(64), calls(128), calls(256)
    assert most - more < 2.03 * (more - few)
