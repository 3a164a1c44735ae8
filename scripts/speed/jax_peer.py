"""The perceptron workloads in JAX, as `jit(vmap(scan))` with Adam. JAX is optional.

The weights and batch orders of our plan are prepared before the clock starts, so JAX is timed on
its compiled loop alone, and we on a whole `fit`.
"""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import nn

from speed.contenders import build_member, plan_of
from speed.workloads import LEARNING_RATE, Workload


def can_run(workload: Workload) -> bool:
    kinds = {type(layer) for layer in workload.make_model().children()}
    return find_spec("jax") is not None and kinds == {nn.Linear, nn.ReLU}


def runs(workload: Workload) -> dict[str, Callable[[], list[nn.Module]]]:
    """Each trains all the workload's networks. Only the first gets its trained weights back."""
    import jax

    plan = plan_of(workload)
    networks = [build_member(workload, plan, member) for member in plan.members()]
    by_tensor = zip(*(network.parameters() for network in networks), strict=True)
    weights = [np.stack([tensor.detach().numpy().T for tensor in same]) for same in by_tensor]
    orders = [
        [plan.shuffled(plan.rows(member.group), member, epoch) for epoch in range(workload.epochs)]
        for member in plan.members()
    ]
    data = [tensor.numpy() for tensor in workload.data]
    inputs = jax.device_put((weights, np.array(orders, np.int32), *data))

    def jitted() -> Any:
        return jax.jit(jax.vmap(partial(_fit, workload.batch_size), (0, 0, None, None)))

    def run(fit: Any) -> list[nn.Module]:
        trained = jax.block_until_ready(fit(*inputs))
        for parameter, stacked in zip(networks[0].parameters(), trained, strict=True):
            parameter.data = torch.tensor(np.asarray(stacked)[0].T)
        return networks

    compiled = jitted().lower(*inputs).compile()
    return {"JAX, first call": lambda: run(jitted()), "JAX, compiled": lambda: run(compiled)}


def _fit(batch_size: int, weights: Any, orders: Any, X: Any, y: Any) -> Any:
    import jax
    import jax.numpy as jnp

    def loss(weights: Any, rows: Any) -> Any:
        h = X[rows] @ weights[0] + weights[1]
        for weight, bias in zip(weights[2::2], weights[3::2], strict=True):
            h = jax.nn.relu(h) @ weight + bias
        return jnp.mean((h - y[rows]) ** 2)

    def step(state: Any, rows: Any) -> tuple[Any, None]:
        weights, means, squares, count = state
        gradients, count = jax.grad(loss)(weights, rows), count + 1
        means = jax.tree.map(lambda m, g: 0.9 * m + 0.1 * g, means, gradients)
        squares = jax.tree.map(lambda v, g: 0.999 * v + 0.001 * g * g, squares, gradients)
        rate, seen = LEARNING_RATE / (1 - 0.9**count), 1 - 0.999**count
        weights = jax.tree.map(
            lambda w, m, v: w - rate * m / (jnp.sqrt(v / seen) + 1e-8), weights, means, squares
        )
        return (weights, means, squares, count), None

    def epoch(state: Any, order: Any) -> tuple[Any, None]:
        whole = len(order) - len(order) % batch_size
        state, _ = jax.lax.scan(step, state, order[:whole].reshape(-1, batch_size))
        return step(state, order[whole:]) if whole < len(order) else (state, None)

    zeros = jax.tree.map(jnp.zeros_like, weights)
    return jax.lax.scan(epoch, (weights, zeros, zeros, jnp.zeros(())), orders)[0][0]
