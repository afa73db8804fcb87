"""The interface of a potential: what a sampler's clients may ask of their target."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fedlangevin.config.settings import Record
from fedlangevin.errors import InputError
from fedlangevin.kernels.steps import Move


class Estimate(NamedTuple):
    gradient: Tensor
    loss: Tensor | None
    """The batch's estimate of Σ_j U^i_j, `[chains, block]`, where there are examples."""


def batch_share(sizes: Sequence[int], batch_size: int) -> float:
    """Return Σ_i n_i / Σ_i N_i: the share of all the data that one iteration sees."""
    return sum(min(batch_size, size) for size in sizes) / sum(sizes)


@dataclass(frozen=True)
class FlatPrior(Record):
    """A Gaussian prior on the flat vector: U^0(x) = Σ_j `precision`_j (x_j − `mean`_j)²/2."""

    precision: float | Tensor
    mean: Tensor | None = None

    @property
    def plain_precision(self) -> float | None:
        """The precision, if the prior is centred on zero with one variance; otherwise None."""
        return (
            None if self.mean is not None or isinstance(self.precision, Tensor) else self.precision
        )

    def value(self, x: Tensor) -> Tensor:
        precision = self.precision.to(x) if isinstance(self.precision, Tensor) else self.precision
        return (self._offset(x).square() * precision).sum(-1) / 2

    def gradient(self, x: Tensor, share: float = 1.0) -> Tensor:
        return self._offset(x) * (self.precision * share)

    def _offset(self, x: Tensor) -> Tensor:
        return x if self.mean is None else x - self.mean.to(x)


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


class Potential(ABC):
    """U = Σ_i U^i over b clients, with U^i = U^0/b + Σ_j U^i_j. It does not change once built.

    Points are `[chains, block, d]`, for the block of clients that this process holds. A point
    `[chains, 1, d]` is the same for all of them.
    """

    sizes: tuple[int, ...]
    """The number of examples N_i of every client, in the block or not."""
    local: range
    """The block: the indices of the clients that this process holds."""
    dimension: int
    dtype: torch.dtype
    device: torch.device
    prior: FlatPrior
    statistics: Tensor
    """Each chain's frozen normalisation statistics, `[chains, s]`; s is 0 for most models."""

    @property
    def clients(self) -> int:
        return len(self.sizes)

    @property
    def local_sizes(self) -> list[int]:
        return list(self.sizes[self.local.start : self.local.stop])

    @property
    def prior_precision(self) -> float | Tensor:
        if self.prior.mean is not None:
            raise InputError(
                "This sampler takes the prior to be centred on zero: leave out prior.mean, or have "
                "it use potential.prior.gradient(x)."
            )
        return self.prior.precision

    @property
    def layers(self) -> dict[str, int]:
        """How many of the sampled numbers each layer has, in their order."""
        return {"x": self.dimension}

    @property
    def shapes(self) -> dict[str, list[int]]:
        """The shapes of a network's sampled tensors, by name and in their order."""
        return {}

    def batch_share(self, size: int) -> float:
        return batch_share(self.sizes, size)

    def given(self, prior: FlatPrior, statistics: Tensor) -> "Potential":
        """Return the same model and data, under this prior and these statistics."""
        other = copy.copy(self)
        other.prior, other.statistics = prior, statistics
        return other

    @abstractmethod
    def batches(self, seed: int, chains: int, size: int) -> Callable[..., Any]:
        """Return a function from the iteration to its mini-batch, fresh for every chain and client.

        If that is also given `clients`, an index into the block for each chain, a chain's batch is
        for that client alone. A network's also takes `[1, count]` indices, which are then every
        chain's clients.
        """

    def reshuffled_batches(self, seed: int, chains: int, size: int) -> Callable[..., Any]:
        """As `batches`, but each client goes through all its examples before it repeats one."""
        return self.batches(seed, chains, size)

    @abstractmethod
    def estimate(self, x: Tensor, batch: Any) -> Estimate:
        """Return the gradient estimate ĝ^i(x), as a new tensor, and the batch's loss.

        The same batch gives the same augmentation and dropout.
        """

    def descend(self, move: Move, batch: Any) -> Tensor | None:
        """Take the move along ĝ^i(x), less ĝ^i at its control point. Return the loss at x."""
        gradient, loss = self.estimate(move.x, batch)
        if move.control is not None:
            gradient.sub_(self.gradient(move.control, batch))
        move.take(gradient)
        return loss

    def gradient_of_some(self, x: Tensor, batches: Any, k: int, places: Tensor) -> Tensor:
        """Return ĝ^i(x) on iteration k's batch, for the clients at these places in the block."""
        return self.gradient(x.expand(-1, len(self.local), -1), batches(k))[:, places]

    def gradient(self, x: Tensor, batch: Any) -> Tensor:
        return self.estimate(x, batch).gradient

    @abstractmethod
    def full_gradient(self, x: Tensor, seed: int | None = None) -> Tensor:
        """Return ∇U^i(x) on all the data. `seed` draws augmentation and dropout; None is off."""

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """Return U^i(x), `[chains, block, 1]`, in float64 where the device has it."""

    def terms(self) -> Iterator[tuple[int, Callable[[Tensor], Tensor]]]:
        """Yield the block's share of U in float64, as terms to add up.

        Each is its number of rows, and a function from `[points, d]` to `[points]` that autograd
        can differentiate twice.
        """
        raise InputError(
            "sampler=exact and sampler.whiten are for one linear layer, as model=logistic and "
            "model=linear are, on data in memory. Here, use sampler=fed_sghmc."
        )

    def data(self) -> list[Tensor]:
        """Return the tensors that another process needs to pool this block's data."""
        return []

    @abstractmethod
    def pooled(self, blocks: Sequence[list[Tensor]] = ()) -> "Potential":
        """Return the same U on one client.

        If this process does not hold every client, `blocks` has each block's `data`.
        """

    def unrounded(self) -> AbstractContextManager[None]:
        """Return a context in which gradients have the parameters' full precision."""
        return nullcontext()

    def for_training(self) -> "Potential":
        """Return U for an optimiser, with batch normalisation on each batch's own statistics."""
        return self
