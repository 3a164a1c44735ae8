import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from torch.utils.data import DataLoader, TensorDataset

import cheap_ensemble as ce
from cheap_ensemble.plan import MemberCounts
from tests.callback.ddp_run import Descending, Reporting
from tests.training.models import N_ROWS, assert_same_members, members, numbered_table, trainer


@pytest.mark.parametrize(("strategy", "engine"), [("ddp", "sequential"), ("ddp_spawn", "stacked")])
def test_each_member_is_trained_once_on_exactly_its_resample(strategy, engine, child_environment):
    script = Path(__file__).with_name("ddp_run.py")
    environment = child_environment | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run(
        [sys.executable, script, strategy, engine], env=environment, check=True, timeout=300
    )

    make_model = Descending if engine == "stacked" else Reporting
    ensemble = ce.CheapEnsemble.load("rank-0", make_model)
    plan = MemberCounts(2, 2, None, None, seed=0).plan(N_ROWS)
    for entry, member in list(zip(plan.members(), members(ensemble), strict=True))[1:]:
        counts = np.bincount(plan.rows(entry.group), minlength=N_ROWS)
        assert np.array_equal(member.seen[:2], [counts, counts])

    # Two processes with batches of 11 take the steps of one with batches of 22.
    data = DataLoader(TensorDataset(*numbered_table()), 22, shuffle=True)
    expected = trainer(max_epochs=2).fit(Descending, data)
    assert_same_members(*([member.net for member in members(e)[1:]] for e in (ensemble, expected)))

    if strategy == "ddp":
        assert_same_members(ensemble, ce.CheapEnsemble.load("rank-1", make_model), tolerance=0)
        fits = Counter(Path("fits.txt").read_text().splitlines())
        assert fits == {"0 2": 1, "1 2": 1, "0 1": 3, "1 1": 2}
