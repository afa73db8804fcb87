"""The tensors of a flat vector, sorted into stacks so that one operation serves a whole stack.

A GPU takes about as long to launch a small operation as to run a large one.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor


class Stacks:
    """Puts tensors with one key side by side. They must have one size.

    Every vector is `[chains, clients, numbers]`. A tensor whose index has no key is left out.
    """

    def __init__(self, sizes: Sequence[int], keys: Mapping[int, Hashable], like: Tensor) -> None:
        by_key: dict[Hashable, list[int]] = {}
        for index, key in keys.items():
            by_key.setdefault(key, []).append(index)
        self.members = list(by_key.values())
        """The indices of the tensors in each stack."""
        self.order = [index for members in self.members for index in members]
        self._sizes, self._dtype, self._device = list(sizes), like.dtype, like.device
        self._widths = [len(members) * sizes[members[0]] for members in self.members]
        self._is_as_given = self.order == list(range(len(sizes)))

    def gathered(self, flat: Tensor) -> Tensor:
        """Return a vector in the stacks' order. It may be the very one that was given."""
        if self._is_as_given:
            return flat
        tensors = flat.split_with_sizes(self._sizes, 2)
        return joined([tensors[index] for index in self.order])

    def each_gathered(self, flat: Tensor) -> list[Tensor]:
        """Return the parts of `gathered(flat)`, without copying a stack of one."""
        tensors = flat.split_with_sizes(self._sizes, 2)
        return [joined([tensors[index] for index in members]) for members in self.members]

    def parts(self, gathered: Tensor) -> Sequence[Tensor]:
        """Return a view of each stack."""
        return gathered.split_with_sizes(self._widths, 2)

    def tensors(self, parts: Sequence[Tensor]) -> dict[int, Tensor]:
        """Return a view of each tensor in these stacks, by its index."""
        found: dict[int, Tensor] = {}
        for members, part in zip(self.members, parts, strict=True):
            each = part.chunk(len(members), 2) if len(members) > 1 else [part]
            found.update(zip(members, each, strict=True))
        return found

    def reduced(self, gathered: Tensor, reduce: Callable[..., Tensor] = torch.sum) -> Tensor:
        """Return one number for each tensor, in the stacks' order."""
        rows = gathered.shape[:2]
        stacks = zip(self.members, self.parts(gathered), strict=True)
        return joined([reduce(part.view(*rows, len(members), -1), 3) for members, part in stacks])

    def means(self, gathered: Tensor) -> Tensor:
        return self.reduced(gathered, torch.mean)

    def spread(self, numbers: Tensor) -> Tensor:
        """Give each entry of a gathered vector its tensor's number."""
        if len(self.order) == 1:
            return numbers
        return numbers.flatten(0, 1).index_select(1, self._owners).view(*numbers.shape[:2], -1)

    def constant(self, values: Sequence[float]) -> Tensor:
        """Return `[1, 1, tensors]` in the stacks' order, from a value for each tensor."""
        ordered = torch.tensor([[[values[index] for index in self.order]]], dtype=self._dtype)
        return ordered.to(self._device)

    @cached_property
    def _owners(self) -> Tensor:
        sizes = torch.tensor([self._sizes[index] for index in self.order])
        return torch.arange(len(sizes), dtype=torch.int32).repeat_interleave(sizes).to(self._device)


def joined(parts: Sequence[Tensor], dim: int = 2) -> Tensor:
    """Concatenate, but do not copy a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def in_order(tensors: Mapping[int, Tensor]) -> Tensor:
    """Join tensors, which are given by their index, into a vector in the model's order."""
    return joined([tensors[index] for index in range(len(tensors))])


def by_size(function: Callable[[Tensor], Tensor], batches: Sequence[Tensor]) -> list[Tensor]:
    """Apply a function to batches of square matrices, in one call for each size of matrix."""
    results: dict[int, Tensor] = {}
    for size in dict.fromkeys(batch.shape[1] for batch in batches):
        alike = {i: batch for i, batch in enumerate(batches) if batch.shape[1] == size}
        together = function(joined(list(alike.values()), 0))
        counts = [batch.shape[0] for batch in alike.values()]
        results.update(zip(alike, together.split_with_sizes(counts), strict=True))
    return [results[index] for index in range(len(batches))]
