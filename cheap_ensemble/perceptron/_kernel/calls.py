"""Loading the kernel, and handing it tensors."""

import ctypes
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from ctypes import c_double, c_int64, c_void_p
from functools import cache
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cheap_ensemble.perceptron._batch_run import BatchRun
from cheap_ensemble.perceptron._kernel.compiling import FOLDER, VARIANTS, library_name
from cheap_ensemble.perceptron._network import CENTRES, GATES, HEIGHTS, SCALING, SLOPES
from cheap_ensemble.perceptron._stack import WeightStack

_ACTIVATIONS = (None, "relu", "tanh", "sigmoid", "silu", "gelu")
_OUTPUTS, _LOSSES, _GRADIENTS, _TRAINING = range(4)
# Work is counted in weights times rows. Less than the first does not pay for waking a thread, and
# the calling thread returns to Python, where Ctrl-C is heard, after the second.
_WORK_WORTH_A_THREAD, _WORK_IN_ONE_CALL = 2 * 10**6, 10**9


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _CParameter(ctypes.Structure):
    _fields_ = [
        *_fields(c_void_p, "values gradients means squares"),
        *_fields(c_int64, "size group"),
        ("penalty", c_double),
    ]


class _CNetwork(ctypes.Structure):
    _fields_ = [
        ("parameters", ctypes.POINTER(_CParameter)),
        *_fields(ctypes.POINTER(c_int64), "widths activations class_counts"),
        *_fields(c_void_p, "fill shift scale target_shift target_scale centres slopes"),
        *_fields(c_int64, "n_parameters n_layers has_curves n_curves n_ramps"),
        *_fields(c_int64, "n_class_targets weighted"),
    ]


class _CWork(ctypes.Structure):
    _fields_ = [
        *_fields(c_void_p, "x y counts lists list_of starts keys adam results finite"),
        *_fields(c_int64, "mode table_rows n_members n_batches list_length key_length n_groups"),
        *_fields(c_int64, "n_parts next_task"),
    ]


def open_library(path: Any) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    library.run.argtypes = ctypes.POINTER(_CNetwork), ctypes.POINTER(_CWork), c_int64
    library.shuffle.argtypes, library.shuffle.restype = (c_void_p, c_int64, c_void_p, c_int64), None
    return library


@cache
def _installed_library() -> ctypes.CDLL | None:
    """The fastest build that this processor can run, if any was made."""
    variants, best = list(VARIANTS), torch.backends.cpu.get_cpu_capability()
    for variant in variants[variants.index(best) if best in variants else -1 :]:
        with suppress(OSError):
            return open_library(FOLDER / library_name(variant))
    return None


def has_kernel() -> bool:
    return _installed_library() is not None


def kernel_for(stack: WeightStack) -> "Kernel | None":
    """None where the stack is not float32 on the CPU, or no kernel was compiled."""
    fits = stack.device.type == "cpu" and all(
        tensor.dtype == torch.float32 for tensor in stack.tensors.values()
    )
    fits = fits and all(layer.activation in _ACTIVATIONS for layer in stack.network.layers)
    library = _installed_library() if fits else None
    return None if library is None else Kernel(library, stack)


class Kernel:
    """Works in place on a stack's tensors. Close it, to end its threads."""

    def __init__(self, library: ctypes.CDLL, stack: WeightStack) -> None:
        self._library, self._stack = library, stack
        self._n_weights = sum(stack.tensors[name][0].numel() for name in stack.network.parameters)
        self._n_threads = torch.get_num_threads()
        self._helpers = ThreadPoolExecutor(max(1, self._n_threads - 1))
        self._described: dict[int, tuple[_CNetwork, list[Tensor]]] = {}

    def close(self) -> None:
        self._helpers.shutdown()

    def forget_tensors(self) -> None:
        """To be called when the stack or the optimiser has replaced its tensors."""
        self._described.clear()

    def outputs(self, batches: BatchRun) -> Tensor:
        """Shape (members, rows, outputs), before any scaling of the targets is undone."""
        shape = self._stack.size, batches.lists.shape[1], self._stack.network.widths[-1]
        return self._run(_OUTPUTS, batches, np.empty(shape, np.float32))

    def losses(self, batches: BatchRun) -> Tensor:
        """Shape (members, batches), without the penalty."""
        return self._run(_LOSSES, batches)

    def set_gradients(self, batch: BatchRun) -> Tensor:
        """Overwrite the stack's gradients, and give the losses in shape (members, 1)."""
        return self._run(_GRADIENTS, batch)

    def train(
        self,
        batches: BatchRun,
        settings: Sequence[Sequence[Sequence[float]]],
        groups: Sequence[Sequence[str]],
        moments: Callable[[str], tuple[Tensor, Tensor]],
    ) -> tuple[Tensor, list[bool]]:
        """Take a step of Adam for each batch, with `settings` by batch and group of parameters.

        Gives the losses, and for each member whether its weights are still finite.
        """
        if _TRAINING not in self._described:
            state = {n: (g, *moments(n)) for g, names in enumerate(groups) for n in names}
            self._described[_TRAINING] = self._describe(_TRAINING, state)
        adam = np.array(settings, np.float64).reshape(len(batches.sizes), len(groups), 7)
        finite = np.empty(self._stack.size, np.bool_)
        options = {"adam": adam.ctypes.data, "n_groups": len(groups), "finite": finite.ctypes.data}
        return self._run(_TRAINING, batches, None, **options), finite.tolist()

    def shuffled(self, rows: NDArray, key: NDArray[np.uint32]) -> NDArray[np.int32]:
        rows = np.array(rows, np.int32)
        self._library.shuffle(rows.ctypes.data, len(rows), _address(key, np.uint32), len(key))
        return rows

    def _run(
        self, mode: int, batches: BatchRun, results: NDArray | None = None, **options: int
    ) -> Tensor:
        if mode not in self._described:
            self._described[mode] = self._describe(mode, {})
        size, n_batches, keys = self._stack.size, len(batches.sizes), batches.shuffle_keys
        if results is None:
            results = np.empty((size, n_batches), np.float32)
        starts = np.array([0, *accumulate(batches.sizes)], np.int64)
        x, y = (tensor.numpy() for tensor in batches.table)
        self._check_shapes(mode, batches, int(starts[-1]))
        work = _CWork(
            *(_address(array, np.float32) for array in (x, y, batches.counts)),
            _address(batches.lists, np.int32),
            _address(batches.list_of, np.int64),
            starts.ctypes.data,
            _address(keys, np.uint32),
            results=results.ctypes.data,
            mode=mode,
            table_rows=len(x),
            n_members=size,
            n_batches=n_batches,
            list_length=batches.lists.shape[1],
            key_length=0 if keys is None else keys.shape[1],
            n_parts=max(1, n_batches) if mode < _GRADIENTS else 1,
            **options,
        )
        self._share_out(self._described[mode][0], work, int(starts[-1]) * self._n_weights)
        return torch.from_numpy(results)

    def _check_shapes(self, mode: int, batches: BatchRun, n_rows: int) -> None:
        network, (x, y) = self._stack.network, batches.table
        assert x.shape[1] == network.widths[0] and len(batches.list_of) == self._stack.size
        assert mode == _OUTPUTS or y.shape == (len(x), network.target_columns)
        assert n_rows <= batches.lists.shape[1]

    def _share_out(self, network: _CNetwork, work: _CWork, member_work: int) -> None:
        n_tasks = work.n_members * work.n_parts
        worth = member_work * work.n_members // _WORK_WORTH_A_THREAD
        most = max(1, _WORK_IN_ONE_CALL * work.n_parts // max(member_work, 1))

        def run_tasks() -> None:
            while work.next_task < n_tasks:
                if not self._library.run(network, work, most):
                    raise MemoryError("the perceptron kernel is out of memory")

        helpers = []
        try:
            for _ in range(min(self._n_threads, n_tasks, worth) - 1):
                helpers.append(self._helpers.submit(run_tasks))
            run_tasks()
        finally:
            work.next_task = n_tasks
            _wait_through_interrupts([helper for helper in helpers if not helper.cancel()])

    def _describe(
        self, mode: int, adam: Mapping[str, tuple[int, Tensor, Tensor]]
    ) -> tuple[_CNetwork, list[Tensor]]:
        """The struct, and the tensors that it points into."""
        stack, network, used = self._stack, self._stack.network, []

        def address(tensor: Tensor | None) -> int | None:
            if tensor is None or not tensor.numel():
                return None
            assert len(tensor) == stack.size
            used.append(tensor)
            return _address(tensor.numpy(), np.float32)

        def parameter(name: str | None, size: int) -> _CParameter:
            if name is None:
                return _CParameter(size=size)
            group, *moments = adam.get(name, (-1, None, None))
            gradient = stack.gradient(name) if mode == _GRADIENTS else None
            tensors = stack.tensors[name], gradient, *moments
            assert all(t is None or t.numel() == stack.size * size for t in tensors)
            penalty = (network.penalties or {}).get(name, 0.0)
            return _CParameter(*map(address, tensors), size, group, penalty)

        parameters = []
        for layer in network.all_layers:
            _, n_in, n_out = stack.tensors[layer.weight].shape
            parameters += [parameter(layer.weight, n_in * n_out), parameter(layer.bias, n_out)]
        n_curves, n_ramps = stack.tensors[HEIGHTS].shape[1:] if network.has_curves else (0, 0)
        if network.has_curves:
            parameters += [
                parameter(GATES, network.widths[0]),
                parameter(HEIGHTS, n_curves * n_ramps),
            ]
        activations = [_ACTIVATIONS.index(layer.activation) for layer in network.layers]
        counts = network.loss.class_counts
        described = _CNetwork(
            (_CParameter * len(parameters))(*parameters),
            *((c_int64 * len(items))(*items) for items in (network.widths, activations, counts)),
            *(address(stack.tensors.get(name)) for name in (*SCALING, CENTRES, SLOPES)),
            *(len(parameters), len(activations), network.has_curves, n_curves, n_ramps),
            *(len(counts), network.loss.weighted),
        )
        return described, used


def _address(array: NDArray | None, dtype: Any) -> int | None:
    if array is None:
        return None
    assert array.dtype == dtype and array.flags.c_contiguous
    return array.ctypes.data


def _wait_through_interrupts(helpers: list[Any]) -> None:
    """They write into arrays that would be freed if Ctrl-C left the caller before them."""
    try:
        wait(helpers)
    except BaseException:
        _wait_through_interrupts(helpers)
        raise
    for helper in helpers:
        helper.result()
