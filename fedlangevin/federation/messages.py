"""Messages: their size in bytes, and how they cross a network as safetensors and JSON."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedlangevin import records
from fedlangevin.config.settings import Record
from fedlangevin.data.trees import mapped
from fedlangevin.devices import received


@dataclass
class Quantised(Record):
    """A message in which each row, or `block` of it, is a float times integers within ±`levels`."""

    values: Tensor
    levels: int
    units: Tensor
    """The float that scales each row or block, `[chains, clients, blocks]`."""
    block: int | None = None


@dataclass
class OneClient(Record):
    """A message in which each chain's row goes to, or comes from, a single client."""

    values: Tensor


Message = Tensor | Quantised | OneClient


def values_of(message: Message) -> Tensor:
    return message if isinstance(message, Tensor) else message.values


def bytes_of(message: Any, clients: int) -> int:
    """Return a message's bytes over all clients and chains.

    In a tensor `[chains, block, ...]`, each client sends or receives one column.
    """
    if isinstance(message, list | dict):
        listed = message.values() if isinstance(message, dict) else message
        return sum(bytes_of(part, clients) for part in listed)
    if not isinstance(message, Message):
        parts = message.to_wire().values() if isinstance(message, Record) else ()
        return sum(bytes_of(part, clients) for part in parts)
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


@dataclass
class Packed(Record):
    """A `Quantised` message as it travels, with its integers packed into bits."""

    digits: Tensor
    units: Tensor
    width: int
    levels: int
    block: int | None

    @classmethod
    def of(cls, message: Quantised) -> "Packed":
        values, units = message.values.cpu(), message.units.cpu()
        width = values.shape[2]
        whole = (values / _spread(units, message.block, width)).round_().nan_to_num_(0, 0, 0)
        shifted = (whole.long() + message.levels).numpy().astype("<u4")[..., None].view(np.uint8)
        bits = np.unpackbits(shifted, -1, _bits(message.levels), "little")
        digits = torch.from_numpy(np.packbits(bits.reshape(*values.shape[:2], -1), -1))
        return cls(digits, units, width, message.levels, message.block)

    def message(self, device: torch.device) -> Quantised:
        bits, rows = _bits(self.levels), self.digits.shape[:2]
        if self.digits.shape[2] != math.ceil(self.width * bits / 8) or bits > 32:
            raise ValueError("its digits do not match its width")
        each = np.unpackbits(self.digits.cpu().numpy(), -1, self.width * bits)
        whole = each.reshape(*rows, self.width, bits) @ (1 << np.arange(bits)) - self.levels
        units = self.units.to(device)
        values = torch.from_numpy(whole).to(units) * _spread(units, self.block, self.width)
        return Quantised(values, self.levels, units, self.block)


def _bits(levels: int) -> int:
    return (2 * levels).bit_length()


def _spread(units: Tensor, block: int | None, width: int) -> Tensor:
    return units if block is None else units.repeat_interleave(block, 2)[..., :width]


def encode(message: Any) -> bytes:
    return records.encode(
        mapped(lambda m: Packed.of(m) if isinstance(m, Quantised) else m, message)
    )


def decode(content: bytes, device: torch.device) -> Any:
    tensors, plain = records.unpack(content)
    message = records.join(plain, {name: received(t, device) for name, t in tensors.items()})
    return mapped(lambda m: m.message(device) if isinstance(m, Packed) else m, message)
