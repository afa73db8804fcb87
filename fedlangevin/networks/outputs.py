"""What a module returns, be it a tuple, a dict or a record, as one tensor and back again."""

import copy
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from fedlangevin.errors import InputError

MOST_OUTPUTS = 2**22
"""How many numbers one draw's outputs have in a chunk, unless a single example has more."""


def logits_of(outputs: Any) -> Any:
    if isinstance(outputs, Mapping):
        return outputs.get("logits")
    return getattr(outputs, "logits", outputs[0] if isinstance(outputs, tuple | list) else outputs)


def members_of(outputs: Any, name: str = "outputs") -> Iterator[tuple[str, Tensor]]:
    """Yield each tensor in the outputs, under a name such as `outputs[1]`."""
    if isinstance(outputs, Tensor):
        yield name, outputs
    for key, part in (_parts(outputs) or {}).items():
        yield from members_of(part, f"{name}[{key!r}]")


def with_members(outputs: Any, members: Mapping[str, Tensor], name: str = "outputs") -> Any:
    """Return outputs of the same form that hold these tensors, and None in place of the others."""
    if (parts := _parts(outputs)) is None:
        return members.get(name, outputs if isinstance(outputs, int | float | str) else None)
    parts = {key: with_members(part, members, f"{name}[{key!r}]") for key, part in parts.items()}
    if isinstance(outputs, tuple | list):
        return getattr(outputs, "_make", type(outputs))(list(parts.values()))
    again = copy.copy(outputs)
    for key, part in parts.items():
        (again if isinstance(again, dict) else vars(again))[key] = part
    return again


def _parts(outputs: Any) -> Mapping[Any, Any] | None:
    if isinstance(outputs, tuple | list):
        return dict(enumerate(outputs))
    if isinstance(outputs, dict):
        return outputs
    is_record = dataclasses.is_dataclass(outputs) or isinstance(outputs, SimpleNamespace)
    return getattr(outputs, "__dict__", None) if is_record else None


class Members:
    """The tensors that a user's likelihood reads, with the shape of one example's part of each.

    Engines and scores handle one tensor, so several travel flattened and side by side.
    """

    def __init__(self, shapes: Mapping[str, Sequence[int]]) -> None:
        self.shapes = {name: list(shape) for name, shape in shapes.items()}
        self._form: Any = None

    def joined(self, outputs: Any) -> Tensor:
        found = dict(members_of(outputs))
        if self._form is None:
            self._form = with_members(outputs, {})
        if len(self.shapes) == 1:
            return found[next(iter(self.shapes))]
        parts = [found[name].reshape(-1, math.prod(shape)) for name, shape in self.shapes.items()]
        if any(part.shape[0] != parts[0].shape[0] for part in parts):
            raise InputError(
                f"The likelihood reads {', '.join(self.shapes)}, so each must have a row of one "
                "fixed shape for each example. Expand them, or return them as one tensor."
            )
        return torch.cat(parts, 1)

    def split(self, joined: Tensor) -> dict[str, Tensor]:
        if len(self.shapes) == 1:
            return dict.fromkeys(self.shapes, joined)
        parts = joined.split([math.prod(shape) for shape in self.shapes.values()], 1)
        pairs = zip(self.shapes.items(), parts, strict=True)
        return {name: part.reshape(-1, *shape) for (name, shape), part in pairs}

    def restored(self, members: Mapping[str, Tensor]) -> Any:
        """Return these tensors in the form in which the module has returned its own."""
        return with_members(self._form, members)
