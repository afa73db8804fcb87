"""Going through a set in chunks, so that memory does not follow its classes or its tokens."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import psutil
import torch
from torch import Tensor

from fedlangevin.data.trees import Tree
from fedlangevin.errors import InputError
from fedlangevin.networks.network import Network
from fedlangevin.networks.outputs import MOST_OUTPUTS


def count_outputs(network: Network, inputs: Any) -> int:
    """Return how many numbers one draw's outputs for all these inputs have."""
    if not len(inputs):
        return 0
    probed = network.engine.task.example_inputs
    if isinstance(inputs, Tensor) and inputs.shape[1:] == getattr(probed, "shape", ())[1:] != ():
        return len(inputs) * network.probe_outputs[0].numel()
    first = inputs if isinstance(inputs, Tree) else inputs[:1]
    outputs = network.outputs(*network.model.initial, first, torch.float32)
    return len(inputs) * outputs[0].numel()


def chunks(network: Network, inputs: Any, copies: int = 1) -> Iterator[tuple[slice, Any]]:
    """Yield the rows and the inputs of each chunk, in order. An ordinary set is one chunk.

    `copies` is the number of draws whose outputs the caller holds at once. A `Tree` is one batch,
    which only the model could divide.
    """
    total = 0 if isinstance(inputs, Tree) else copies * count_outputs(network, inputs)
    if total <= MOST_OUTPUTS:
        yield slice(None), inputs
        return
    size = max(1, MOST_OUTPUTS * len(inputs) // total)
    for first in range(0, len(inputs), size):
        yield slice(first, first + size), inputs[first : first + size]


def require_room(numbers: int, what: str, remedy: str) -> None:
    """Refuse a result of so many float64 numbers, if the host's memory cannot hold it."""
    if numbers <= MOST_OUTPUTS:
        return
    if 8 * numbers <= psutil.virtual_memory().available:
        # A limit on this process shows only when it asks. Untouched pages cost nothing.
        with suppress(RuntimeError):
            torch.empty(numbers, dtype=torch.float64)
            return
    raise InputError(
        f"{what} would take {8 * numbers / 1e9:,.1f} GB of memory, which is more than is free. "
        + remedy
    )
