"""What a sampler may ask of its target."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from fedlangevin.federation import Federation


class Potential(ABC):
    """U = Σ_i U^i over b clients, with U^i = U^0/b + Σ_j U^i_j and U^0 = `prior_precision`·‖x‖²/2.

    Points are `[chains, clients, d]`, for this process's clients. A point `[chains, 1, d]` is the
    same for all of them.
    """

    sizes: tuple[int, ...]
    """N_i for every client, in this process or not."""
    local: range
    """The clients whose data this process holds."""
    dimension: int
    dtype: torch.dtype
    device: torch.device
    prior_precision: float
    statistics: Tensor
    """Each chain's frozen normalisation statistics, `[chains, s]`; s is 0 for most models."""
    loss: tuple[Tensor, Tensor] | None = None
    """Weighted losses and their weights, from the first mini-batch since this was last cleared."""

    @property
    def clients(self) -> int:
        return len(self.sizes)

    def batch_share(self, size: int) -> float:
        """Σ_i n_i / Σ_i N_i: the share of all the data that one iteration sees."""
        return sum(min(size, own) for own in self.sizes) / sum(self.sizes)

    @abstractmethod
    def batches(self, seed: int, chains: int, size: int) -> Callable[..., Any]:
        """A function from the iteration to its mini-batch, fresh for every chain and client.

        Given `clients`, one index a chain, the batch is for that client alone.
        """

    @abstractmethod
    def gradient(self, x: Tensor, batch: Any) -> Tensor:
        """ĝ^i(x), as a new tensor. The same batch gives the same augmentation and dropout."""

    @abstractmethod
    def full_gradient(self, x: Tensor, seed: int | None = None) -> Tensor:
        """∇U^i(x) on all the data. Augmentation and dropout are drawn once from `seed`, or off."""

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """U^i(x), `[chains, clients, 1]`, in float64 where the device has it."""

    @abstractmethod
    def pooled(self) -> "Potential":
        """The same U, with all the data on one client."""

    def unrounded(self) -> AbstractContextManager[None]:
        """Inside, gradients have the parameters' full precision."""
        return nullcontext()

    def for_training(self) -> "Potential":
        """The same U for an optimiser: batch normalisation uses each batch's own statistics."""
        return self

    def estimate_statistics(self, x: Tensor, federation: Federation, seed: int) -> Tensor:
        """The normalisation statistics of the data at x, `[chains, s]`."""
        return x.new_zeros(len(x), 0)
