"""What a message weighs. A plain tensor goes whole, to or from every client."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from fedlangevin.settings import Record


@dataclass
class Quantised(Record):
    """Each row, or each `block` of it, is a float times signed whole numbers up to `levels`."""

    values: Tensor
    levels: int
    units: Tensor
    """Those floats, `[chains, clients, blocks]`."""
    block: int | None = None


@dataclass
class OneClient(Record):
    """Each chain's row goes to, or comes from, a single client."""

    values: Tensor


Message = Tensor | Quantised | OneClient


def values_of(message: Message) -> Tensor:
    return message if isinstance(message, Tensor) else message.values


def bytes_of(message: Any, clients: int) -> int:
    """Over all clients and chains. In `[chains, block, ...]`, a client has one column."""
    if not isinstance(message, Message):
        return 0
    values = values_of(message)
    rows, numbers = values.numel(), 1
    if values.ndim > 2:
        rows, numbers = len(values), math.prod(values.shape[2:])
    row_bytes = numbers * values.element_size()
    if isinstance(message, Quantised):
        level_bits = math.ceil(math.log2(2 * message.levels + 1))
        floats = math.ceil(numbers / (message.block or numbers))
        row_bytes = floats * values.element_size() + math.ceil(numbers * level_bits / 8)
    return rows * row_bytes * (1 if isinstance(message, OneClient) else clients)
