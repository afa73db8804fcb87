"""Inputs of several tensors, laid side by side in one, so that every source of batches has them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from fedlangevin.data.encoding import Encoding, as_tensor
from fedlangevin.errors import InputError


@dataclass(frozen=True)
class Fields(Encoding):
    """A dict of tensors, which a module takes by keyword, or a tuple, which it takes in order."""

    kind = "fields"
    names: Sequence[str] | None = None
    parts: Sequence[Encoding] = ()

    def __post_init__(self) -> None:
        parts: Sequence[Any] = self.parts  # From a run folder they come as plain data.
        vars(self)["parts"] = [Encoding(**p) if isinstance(p, dict) else p for p in parts]

    @classmethod
    def of(cls, inputs: Mapping[str, Any] | Sequence[Any]) -> "Fields":
        names = sorted(inputs) if isinstance(inputs, Mapping) else None
        tensors = list(map(as_tensor, _in_order(inputs, names)))
        dtype = reduce(torch.promote_types, (tensor.dtype for tensor in tensors), torch.uint8)
        if dtype.is_floating_point and not all(tensor.is_floating_point() for tensor in tensors):
            dtype = torch.float64  # It holds whole numbers exactly.
        width = sum(math.prod(tensor.shape[1:]) for tensor in tensors)
        parts = list(map(Encoding.like, tensors))
        return cls((width,), str(dtype).removeprefix("torch."), names, parts)

    def encode(self, inputs: Any) -> Tensor:
        if self.names is None:
            fits = isinstance(inputs, tuple | list) and len(inputs) == len(self.parts)
        else:
            fits = isinstance(inputs, Mapping) and sorted(inputs) == list(self.names)
        if not fits:
            form = f"a dict of {', '.join(self.names)}" if self.names else "a tuple"
            raise InputError(f"This run's inputs are {form}: give these {len(self.parts)} tensors.")
        given = zip(self.parts, _in_order(inputs, self.names), strict=True)
        tensors = [part.encode(values).to(self.blank().dtype) for part, values in given]
        if len(lengths := sorted(set(map(len, tensors)))) > 1:
            raise InputError(f"The inputs have {lengths} rows: give each a row for every example.")
        return torch.cat([tensor.reshape(len(tensor), -1) for tensor in tensors], 1)

    def blank(self) -> Tensor:
        """Of ones, since a length or a mask of zeros may be refused."""
        return super().blank() + 1

    def split(self, rows: Tensor) -> Sequence[Tensor]:
        return rows.split([math.prod(part.shape) for part in self.parts], 1)

    def feed(self, module: nn.Module, rows: Tensor, floats: torch.dtype) -> Any:
        dtypes = (getattr(torch, part.dtype) for part in self.parts)
        tensors = [
            columns.reshape(len(rows), *part.shape).to(floats if dtype.is_floating_point else dtype)
            for columns, part, dtype in zip(self.split(rows), self.parts, dtypes, strict=True)
        ]
        if self.names is None:
            return module(*tensors)
        return module(**dict(zip(self.names, tensors, strict=True)))


def fields_of(encoding: Encoding) -> Fields | None:
    return encoding if isinstance(encoding, Fields) else None


def _in_order(inputs: Any, names: Sequence[str] | None) -> Sequence[Any]:
    return inputs if names is None else [inputs[name] for name in names]
