"""Named tensors laid end to end in one flat vector."""

import math
from collections.abc import Mapping
from itertools import accumulate

import torch
from torch import Tensor


class Layout:
    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self.shapes = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
        self._sizes = [math.prod(shape) for shape in self.shapes.values()]
        self.offsets = dict(zip(self.shapes, accumulate([0, *self._sizes]), strict=False))
        self.size = sum(self._sizes)

    def to_json(self) -> dict[str, list[int]]:
        return {name: list(shape) for name, shape in self.shapes.items()}

    def flatten(self, tensors: Mapping[str, Tensor]) -> Tensor:
        parts = [tensors[name].detach().flatten().cpu() for name in self.shapes]
        return torch.cat(parts) if parts else torch.zeros(0)

    def unflatten(self, flat: Tensor) -> dict[str, Tensor]:
        """Views of `flat`, whose leading dimensions they keep."""
        if not self.shapes:
            return {}
        parts = flat.split(self._sizes, -1)
        return {
            name: part.view((*flat.shape[:-1], *shape))
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }
