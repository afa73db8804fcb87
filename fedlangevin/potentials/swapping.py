"""Running a module on other tensors than its own.

torch's `functional_call` leaves the wrong tensors in a layer that is used twice, and puts the old
ones back before a checkpointed block runs again for its gradient.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

_EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)


class Place(NamedTuple):
    layer: Any
    table: dict[str, Any]
    key: str


class Rows(NamedTuple):
    """What an embedding does to its weight outside of autograd, as a function of that weight."""

    max_norm: float | None
    norm_type: float
    padding_idx: int | None
    first: Tensor

    def of(self, weight: Tensor) -> Tensor:
        if self.padding_idx is not None:
            is_padding = torch.arange(len(weight), device=weight.device) == self.padding_idx
            weight = self.first.to(weight.device).where(is_padding[:, None], weight)
        if self.max_norm is not None:
            norms = torch.linalg.vector_norm(weight, self.norm_type, 1, keepdim=True)
            weight = weight * (self.max_norm / norms.clamp(min=self.max_norm))
        return weight


class Swapper:
    def __init__(self, module: nn.Module) -> None:
        by_tensor = defaultdict(list)
        for layer in module.modules():
            for table in (vars(layer)["_parameters"], vars(layer)["_buffers"]):
                for key, tensor in table.items():
                    by_tensor[id(tensor)].append(Place(layer, table, key))
        named = [*module.named_parameters(), *module.named_buffers()]
        self._places = {name: by_tensor[id(tensor)] for name, tensor in named}
        self._rows = {}
        for name, places in self._places.items():
            layers = [place.layer for place in places if place.key == "weight"]
            if embeddings := [layer for layer in layers if isinstance(layer, _EMBEDDINGS)]:
                one = embeddings[0]
                # An output layer that is tied to it trains the padding's row like any other.
                padding = one.padding_idx if len(embeddings) == len(places) else None
                first = one.weight[padding or 0].detach().clone()
                self._rows[name] = Rows(one.max_norm, one.norm_type, padding, first)

    def as_used(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {k: self._rows[k].of(t) if k in self._rows else t for k, t in tensors.items()}

    @contextmanager
    def holding(self, tensors: Mapping[str, Tensor]) -> Iterator[None]:
        changes: list[tuple[dict[str, Any], str, Any]] = []
        for name, tensor in self.as_used(tensors).items():
            for layer, table, key in self._places[name]:
                changes.append((table, key, tensor))
                if name in self._rows and isinstance(layer, _EMBEDDINGS):
                    changes += [(vars(layer), "sparse", False), (vars(layer), "max_norm", None)]
        before = [(table, key, table[key]) for table, key, _ in changes]
        try:
            for table, key, value in changes:
                table[key] = value
            yield
        finally:
            for table, key, value in before:
                table[key] = value
