"""A batch, and what a source of batches does."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from fedlangevin.data.dataset import Clients, Examples


class Batch(NamedTuple):
    """Groups of examples, `[groups, examples, ...]`; each group meets its own parameters."""

    inputs: Any
    """A tensor, or a list with a `Tree` for each group."""
    targets: Tensor
    weights: Tensor
    """Each example's factor in the sum: N_i/n_i, and 0 for the padding of a small client."""
    dropout_seeds: np.ndarray | None = None

    def groups(self, which: slice) -> "Batch":
        seeds = None if self.dropout_seeds is None else self.dropout_seeds[which]
        return Batch(self.inputs[which], self.targets[which], self.weights[which], seeds)


class Source(ABC):
    """The examples of a block of clients, ready for the model."""

    sizes: tuple[int, ...]
    local: range
    data: Clients

    @abstractmethod
    def batches(self, seed: int, chains: int, size: int) -> Callable[..., Batch]:
        """As `Potential.batches`."""

    @abstractmethod
    def chunks(self, chains: int, seed: int | None) -> Iterable[tuple[Tensor, Batch]]:
        """Every chain's pass over all examples: each group's place in `[chains·block]`, and the
        groups. Augmentation and dropout are drawn from `seed`, or off.
        """

    @abstractmethod
    def examples(self, rows: np.ndarray | slice = slice(None)) -> Examples:
        """As they are stored, counted through the block's clients."""

    @abstractmethod
    def only(self, rows: np.ndarray, sizes: tuple[int, ...]) -> "Source":
        """Of these rows alone, with which all clients have these sizes."""

    @abstractmethod
    def of_block(self, block: range) -> "Source":
        """Of some of this block's clients."""

    @abstractmethod
    def pooled(self, blocks: Sequence[list[Any]]) -> "Source":
        """As `Potential.pooled`."""
