"""The kernel and the torch passes against autograd, on odd sizes, ragged batches and NaN."""

from contextlib import closing
from itertools import pairwise

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from cheap_ensemble.perceptron import (
    BatchRun,
    CurveNetwork,
    Kernel,
    RowTable,
    Standardized,
    TableLoss,
    WeightStack,
    held_tensors,
    perceptron_outputs,
    recognise_network,
    whole_table,
)
from cheap_ensemble.training.stacked.perceptrons._torch_passes import TorchPasses

CPU = torch.device("cpu")
ACTIVATIONS = [nn.ReLU, nn.Tanh, nn.Sigmoid, nn.SiLU, nn.GELU, nn.Identity]
SIZES = [1, 2, 3, 4, 5, 7, 15, 16, 17, 33, 63, 64, 65, 130]


def random_problem(seed):
    """Three members, their loss, and a table of 200 rows."""
    rng, _ = np.random.default_rng(seed), torch.manual_seed(seed)
    classes = tuple(map(int, rng.integers(2, 20, rng.integers(3)))) if seed % 2 else ()
    widths = [
        *map(int, rng.choice(SIZES, rng.integers(1, 4))),
        sum(classes) or int(rng.choice(SIZES)),
    ]
    kinds, biased = rng.choice(ACTIVATIONS, 3), rng.random(3) < 0.8
    n_scaled, n_ramps = int(rng.integers(widths[0] + 1)), int(rng.choice(SIZES[1:10]))
    loss = TableLoss(classes, bool(rng.integers(2)))
    x = 3 * torch.randn(200, widths[0]) + 1
    x[torch.rand(x.shape) < 0.1] = torch.nan
    y = 5 * torch.randn(200, widths[-1])
    y = torch.stack([torch.randint(n, (200,)) for n in classes], 1).float() if classes else y
    y = torch.cat([y, torch.rand(200, int(loss.weighted))], 1)

    def member():
        layers = zip(pairwise(widths), biased, kinds, strict=False)
        parts = [part for n, bias, kind in layers for part in (nn.Linear(*n, bias), kind())]
        body = nn.Sequential(*parts[:-1])
        if seed % 4 < 2:
            linear = nn.Linear(widths[0], widths[-1])
            body = CurveNetwork(body, linear, n_scaled, n_ramps, 0.01, 0.02)
            nn.init.normal_(body.heights), nn.init.normal_(body.gates)
        network = Standardized(body, widths[0], n_scaled, 0 if classes else widths[-1])
        network.refit(x, y)
        return network

    return [member() for _ in range(3)], loss, RowTable(x, y)


def stack_of(members, loss, table):
    network = recognise_network(members[0], loss, table.x[:2])
    return WeightStack(network, [held_tensors(member, "network") for member in members], CPU)


def loss_of(member, loss, x, y):
    return loss(member.body(member.scale_inputs(x)), member.scale_targets(y))


def assert_gradients(stack, position, member):
    scale = torch.nn.utils.get_total_norm([p.grad for p in member.parameters()])
    for name, parameter in member.named_parameters("network"):
        found = stack.orient(name, stack.gradient(name)[position])
        assert torch.dist(found.double(), parameter.grad.double()) <= 2e-5 * scale, name


@pytest.fixture(params=["kernel", "torch"])
def passes(request):
    if request.param == "torch":
        return lambda stack: TorchPasses(stack, 2)
    return lambda stack: Kernel(request.getfixturevalue("library"), stack)


def check_against_autograd(passes, seed):
    members, loss, table = random_problem(seed)
    stack, rng = stack_of(members, loss, table), np.random.default_rng(seed)
    size = SIZES[seed % len(SIZES)]
    lists = rng.integers(200, size=(2, size), dtype=np.int32)
    counts = rng.integers(1, 4, lists.shape).astype("f") if seed % 3 == 0 else None
    if counts is not None:
        counts[0, size // 2 + 1 :] = 0
    batch = BatchRun(table, lists, np.array([1, 0, 1]), [size], counts)
    plain, penalized = passes(stack).losses(batch), passes(stack).set_gradients(batch)
    for position, (member, own) in enumerate(zip(members, batch.list_of, strict=True)):
        rows = lists[own] if counts is None else lists[own].repeat(counts[own].astype(int))
        expected = loss_of(member.double(), loss, *(tensor[rows].double() for tensor in table))
        assert float(plain[position]) == pytest.approx(expected.item(), rel=2e-5, abs=1e-6)
        (expected := member.penalized(expected)).backward()
        assert float(penalized[position]) == pytest.approx(expected.item(), rel=2e-5, abs=1e-6)
        assert_gradients(stack, position, member)


def test_losses_and_gradients_are_autograds(passes):
    for seed in range(84):
        check_against_autograd(passes, seed)


def test_every_build_that_this_processor_runs(every_library):
    for library in every_library:
        for seed in range(100, 128):
            check_against_autograd(lambda stack, library=library: Kernel(library, stack), seed)


@pytest.mark.parametrize("labels", [[0, -100, 2, -100, 1], [-100] * 5])
def test_label_minus_100_is_ignored(passes, labels):
    torch.manual_seed(0)
    member, y = nn.Linear(2, 3), torch.tensor(labels)
    table = RowTable(torch.randn(5, 2), y[:, None].float())
    stack = stack_of([member], F.cross_entropy, table)
    found = passes(stack).set_gradients(whole_table(table, 1))
    (expected := F.cross_entropy(member(table.x), y)).backward()
    torch.testing.assert_close(found[0, 0], expected.detach(), equal_nan=True)
    assert_gradients(stack, 0, member)


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_activations_hold_from_zero_to_saturation(library, activation):
    member = nn.Sequential(nn.Linear(1, 1, False), activation(), nn.Linear(1, 1, False))
    for weight in member.parameters():
        nn.init.ones_(weight)
    sizes = torch.cat([torch.logspace(-20, 20, 401), torch.linspace(0, 10, 1001)])
    table = RowTable(x := torch.cat([sizes, -sizes, torch.tensor([torch.nan])])[:, None], x)
    found = Kernel(library, stack_of([member], F.mse_loss, table)).outputs(whole_table(table, 1))
    expected = member.double()(x.double()).detach().float()
    floor = 6e-7 if activation is nn.GELU else 1e-17
    torch.testing.assert_close(found[0], expected, rtol=1e-6, atol=floor, equal_nan=True)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("seed", range(4))
def test_a_broken_member_is_reported_and_harms_no_other(library, seed, bad):
    def train(broken):
        members, loss, table = random_problem(seed)
        stack = stack_of(members, loss, table)
        if broken:
            stack.tensors[stack.network.layers[0].weight][0, 0, 0] = bad
        moments = {n: (torch.zeros_like(t), torch.zeros_like(t)) for n, t in stack.tensors.items()}
        settings = [[(0.01, 1, 0.1, 0.01, 1e-8, 0, 1)]] * 3
        with closing(Kernel(library, stack)) as kernel:
            batches = whole_table(table, 3, 67)
            return kernel.train(batches, settings, [stack.network.parameters], moments.get)

    (losses, finite), (sound_losses, sound) = train(True), train(False)
    assert finite == [False, True, True] and sound == [True] * 3
    assert losses[0, -1].isnan() and torch.equal(losses[1:], sound_losses[1:])


@pytest.mark.parametrize("n_rows", [1, 2, 3, 64, 65, 1000, 70_000])
def test_shuffles_as_numpy_does(library, n_rows):
    kernel = Kernel(library, stack_of(*random_problem(0)))
    for entropy, key in [(5, [5, 0, 0, 0]), (2**128 + 2**32, [0, 1, 0, 0, 1])]:
        sequence = np.random.SeedSequence(entropy, spawn_key=(2, 3, 1, n_rows))
        found = kernel.shuffled(np.arange(n_rows), np.array([*key, 2, 3, 1, n_rows], np.uint32))
        np.testing.assert_array_equal(found, np.random.default_rng(sequence).permutation(n_rows))


@pytest.mark.parametrize("seed", range(4))
def test_outputs_are_the_members_and_do_not_depend_on_other_rows(library, seed, two_threads):
    members, _, (x, _) = random_problem(seed)
    found = perceptron_outputs(members, x.repeat(45, 1))
    with torch.no_grad():
        expected = torch.stack([member(x) for member in members])
    torch.testing.assert_close(found[:, :200], expected, rtol=1e-4, atol=1e-4)
    assert torch.equal(found[:, :200], found[:, -200:])
    assert torch.equal(found[:, 77:78], perceptron_outputs(members, x[77:78]))
    assert perceptron_outputs(members, x[:0]).shape == (3, 0, found.shape[2])
    assert perceptron_outputs([member.double() for member in members], x) is None
