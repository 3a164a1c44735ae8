"""The outputs of the estimators' networks, from the kernel."""

from collections.abc import Sequence
from contextlib import closing

from torch import Tensor

from cheap_ensemble.perceptron._batch_run import RowTable, whole_table
from cheap_ensemble.perceptron._kernel.calls import has_kernel, kernel_for
from cheap_ensemble.perceptron._network import recognise_network
from cheap_ensemble.perceptron._stack import WeightStack, held_tensors
from cheap_ensemble.perceptron._standardized import Standardized
from cheap_ensemble.perceptron._table_loss import TableLoss

_ROWS_IN_A_TASK = 4096


def perceptron_outputs(members: Sequence[Standardized], x: Tensor) -> Tensor | None:
    """What members of one architecture give for the rows of x, in shape (members, rows, outputs).

    A row's result does not depend on the other rows, to the last bit. None means that there is no
    kernel, or that the members are not float32 on the CPU.
    """
    if not has_kernel():
        return None
    first = members[0]
    network = recognise_network(first, TableLoss(), first.fill[None])
    if network is None:
        return None
    held = [held_tensors(member, "network") for member in members]
    if (kernel := kernel_for(stack := WeightStack(network, held, first.fill.device))) is None:
        return None
    x = x.detach().float().contiguous()
    batches = whole_table(RowTable(x, x[:, :0]), len(members), _ROWS_IN_A_TASK)
    with closing(kernel):
        outputs = kernel.outputs(batches)
    if first.n_targets:
        # In NumPy, since torch's idle threads would spin beside the kernel's next call.
        values = outputs.numpy()
        values *= stack.tensors["network.target_scale"].numpy()[:, None]
        values += stack.tensors["network.target_shift"].numpy()[:, None]
    return outputs
