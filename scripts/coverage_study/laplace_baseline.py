"""laplace-torch's function variance, around one of the estimator's original members."""

import copy
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.base import is_classifier
from torch.utils.data import DataLoader, TensorDataset

_TUNING_STEPS = 100
_SAMPLES = 2000


def laplace_moments(model: Any, X: NDArray, y: NDArray, points: NDArray, weights: str) -> NDArray:
    """The mean and standard deviation at `points`, in the target's units or as a logit.

    The Hessian is Kronecker-factored over `weights`, "last_layer" or "all". The prior's precision
    and the noise maximise the marginal likelihood.
    """
    from laplace import Laplace

    member, classifies = copy.deepcopy(model._ensemble.original[0]).double(), is_classifier(model)

    def inputs(rows: NDArray) -> torch.Tensor:
        return member.scale_inputs(torch.tensor(model._encode(rows).inputs(slice(None), float)))

    targets = torch.tensor(y)
    if not classifies:
        centre, spread = y.mean(), y.std()  # as the member standardised them
        targets = (targets[:, None] - centre) / spread
    likelihood = "classification" if classifies else "regression"
    laplace = Laplace(member.body, likelihood, weights, "kron")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        laplace.fit(DataLoader(TensorDataset(inputs(X), targets), batch_size=len(X)))
        _maximise_evidence(laplace, has_noise=not classifies)
        draws = laplace.functional_samples(inputs(points), pred_type="glm", n_samples=_SAMPLES)
    means, samples = member.body(inputs(points)).detach().numpy(), draws.detach().numpy()
    if classifies:
        return np.stack([np.diff(means)[:, 0], np.diff(samples)[..., 0].std(0)])
    return np.stack([means[:, 0] * spread + centre, samples[..., 0].std(0) * spread])


def _maximise_evidence(laplace: Any, has_noise: bool) -> None:
    logs = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.Adam([logs], lr=0.1)
    for _ in range(_TUNING_STEPS):
        optimizer.zero_grad()
        precision, noise = logs.exp().split(1)
        (-laplace.log_marginal_likelihood(precision, noise if has_noise else None)).backward()
        optimizer.step()
