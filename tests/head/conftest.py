import pytest
import torch

from cheap_ensemble.head import CheapEnsemble


@pytest.fixture
def build():
    """Make an ensemble of untrained members from a factory."""

    def build(make_model, n_members=2, n_resamples=3, per_resample=2, **options):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            return CheapEnsemble.from_members(
                [make_model() for _ in range(n_members)],
                [[make_model() for _ in range(per_resample)] for _ in range(n_resamples)],
                **options,
            )

    return build


@pytest.fixture
def X():
    return torch.randn(21, 3, generator=torch.Generator().manual_seed(1))
