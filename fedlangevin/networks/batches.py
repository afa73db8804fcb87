"""Mini-batches: the choice of their rows, and their source for data in memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.dataset import Clients, Examples
from fedlangevin.data.images import crop_and_flip
from fedlangevin.networks.network import Network
from fedlangevin.potentials.base import Batch
from fedlangevin.randomness import Stream, derive, generator


class Source(ABC):
    """The examples of a block of clients, ready for the model."""

    sizes: tuple[int, ...]
    local: range
    data: Clients

    @abstractmethod
    def batches(self, seed: int, chains: int, size: int, reshuffles: bool) -> Callable[..., Batch]:
        """Return `Potential.batches`'s function, or `reshuffled_batches`'s if it `reshuffles`."""

    @abstractmethod
    def chunks(self, chains: int, seed: int | None) -> Iterable[tuple[Tensor, Batch]]:
        """Yield every chain's pass over all examples, in chunks.

        A chunk is each group's place in `[chains·block]`, and the batch of those groups.
        Augmentation and dropout are drawn from `seed`, or are off if it is None.
        """

    @abstractmethod
    def examples(self, rows: np.ndarray | slice = slice(None)) -> Examples:
        """Return these rows as they are stored. Rows are numbered through the block's clients."""

    @abstractmethod
    def only(self, rows: np.ndarray, sizes: tuple[int, ...]) -> "Source":
        """Return the source of these rows alone. `sizes` are then the sizes of all the clients."""

    @abstractmethod
    def of_block(self, block: range) -> "Source":
        """Return the source of the examples of some of this block's clients."""

    @abstractmethod
    def pooled(self, blocks: Sequence[list[Any]]) -> "Source":
        """Return the source in which one client has all the examples; see `Potential.pooled`."""


_BLOCK = 32
"""How many iterations' subsets are drawn together, and sent to the device in one copy."""


def uniform_subsets(uniforms: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Draw subsets without replacement by Floyd's algorithm, at a cost independent of the sizes.

    `uniforms` is `[clients, subsets, n]`. A client of fewer than n examples gets them all, and
    then repeats them as padding.
    """
    width = uniforms.shape[-1]
    tops = (np.maximum(sizes - width, 0)[:, None] + np.arange(width))[:, None]
    chosen = (uniforms * (tops + 1)).astype(np.int64)
    for slot in range(1, width if sizes.max() > width else 0):
        taken = (chosen[..., :slot] == chosen[..., slot, None]).any(-1)
        chosen[..., slot] = np.where(taken, tops[..., slot], chosen[..., slot])
    return np.where((sizes <= width)[:, None, None], tops % sizes[:, None, None], chosen)


def rows_in_passes(key: int, size: int, chains: int, places: range) -> np.ndarray:
    """Return a client's rows, `[chains, places]`, from passes that each chain shuffles anew."""
    first, rows = places.start // size, np.tile(np.arange(size), (chains, 1))
    orders = [
        generator(key, f"pass {number}").permuted(rows, axis=1)
        for number in range(first, (places.stop - 1) // size + 1)
    ]
    return np.hstack(orders)[:, places.start - first * size :][:, : len(places)]


class Subsets:
    """A function from the iteration to a mini-batch for every chain and client.

    Each is a fresh uniform subset or, if it `reshuffles`, the next rows of a shuffled pass.
    """

    def __init__(
        self,
        data: Clients,
        fetch: Callable[[Tensor, Tensor | None, Tensor], tuple[Any, Tensor]],
        weights_like: Tensor,
        *,
        seed: int,
        chains: int,
        size: int,
        dropout: bool,
        reshuffles: bool,
    ) -> None:
        def stream(purpose: str) -> Stream:
            return Stream(seed, purpose, len(data.sizes), data.local)

        self._fetch, self._chains = fetch, chains
        self._subset_stream = stream("batches")
        self._pass_keys = [derive(seed, "passes", c) for c in data.local] if reshuffles else None
        self._augmentation_stream = stream("augmentation") if data.augment else None
        self._dropout_stream = stream("dropout") if dropout else None
        self._visit_dropout_stream = Stream(seed, "dropout")
        self._sizes = np.array(data.local_sizes)
        self._width = min(size, max(data.sizes))
        used = np.minimum(self._sizes, self._width)[:, None]
        weights = (np.arange(self._width) < used) * self._sizes[:, None] / used
        self._weights = torch.from_numpy(np.tile(weights, (chains, 1))).to(weights_like)
        self._block = -1

    def choice(self, iteration: int) -> tuple[Tensor, Tensor | None, Tensor]:
        """Return this iteration's rows, the random numbers that augment them, and their weights."""
        block, row = divmod(iteration, _BLOCK)
        if block != self._block:
            self._draw(block)
        return self._rows[row], None if self._crops is None else self._crops[row], self._weights

    def __call__(self, iteration: int, clients: Tensor | None = None) -> Batch:
        rows, crops, weights = self.choice(iteration)
        seeds = None
        if self._dropout_stream is not None:
            seeds = self._dropout_stream.words(iteration, self._chains).T.flatten()
        if clients is not None:
            firsts = torch.arange(self._chains, device=rows.device) * len(self._sizes)
            groups = (firsts[:, None] + clients.view(len(clients), -1)).flatten()
            rows, weights = rows[groups], weights[groups]
            crops = None if crops is None else crops[groups]
            if seeds is not None and clients.ndim > 1:
                seeds = seeds[groups.cpu().numpy()]
            elif seeds is not None:
                seeds = self._visit_dropout_stream.words(iteration, self._chains)[0]
        return Batch(*self._fetch(rows, crops, weights), weights, seeds)

    def _draw(self, block: int) -> None:
        shape = (_BLOCK * self._chains, self._width)
        if self._width >= self._sizes.max():  # Every batch is the same, so one copy serves.
            whole = np.arange(self._width) % self._sizes[:, None]
            subsets = whole[:, None].repeat(self._chains, 1)
        elif self._pass_keys is None:
            subsets = uniform_subsets(self._subset_stream.uniform(block, *shape), self._sizes)
        else:
            clients = zip(self._pass_keys, self._sizes, strict=True)
            subsets = np.stack([self._in_passes(block, *client) for client in clients])
        first_rows = np.cumsum(self._sizes) - self._sizes
        self._rows = self._by_iteration(subsets + first_rows[:, None, None])
        self._crops = None
        if self._augmentation_stream is not None:
            uniforms = self._augmentation_stream.uniform(block, *shape, 3)
            self._crops = self._by_iteration(uniforms.astype(np.float32))
        self._block = block

    def _in_passes(self, block: int, key: int, size: int) -> np.ndarray:
        if size <= self._width:
            return np.tile(np.arange(self._width) % size, (_BLOCK * self._chains, 1))
        count = _BLOCK * self._width
        rows = rows_in_passes(key, size, self._chains, range(block * count, (block + 1) * count))
        return rows.reshape(self._chains, _BLOCK, -1).swapaxes(0, 1).reshape(-1, self._width)

    def _by_iteration(self, by_client: np.ndarray) -> Tensor:
        iterations = by_client.shape[1] // self._chains
        groups = np.moveaxis(by_client, 0, 1).reshape(iterations, -1, *by_client.shape[2:])
        on_device = torch.from_numpy(np.ascontiguousarray(groups)).to(self._weights.device)
        return on_device.expand(_BLOCK, *groups.shape[1:])


_CACHED_BYTES = 2**22
"""Data up to this size is cached in chunks: gathering it would cost more than the gradient."""


class TensorSource(Source):
    def __init__(self, data: Clients, network: Network) -> None:
        self.data, self._network = data.to(network.device), network
        self.sizes, self.local = data.sizes, data.local
        self._cached_chunks: dict[int, list[tuple[Tensor, Batch]]] = {}

    def batches(self, seed: int, chains: int, size: int, reshuffles: bool) -> Callable[..., Batch]:
        return self._subsets(seed, chains, size, reshuffles)

    def _subsets(self, seed: int, chains: int, size: int, reshuffles: bool) -> Subsets:
        network = self._network
        like = torch.zeros(0, dtype=network.model.dtype, device=network.device)
        dropout = network.engine.is_random
        return Subsets(
            self.data,
            self._fetch,
            like,
            seed=seed,
            chains=chains,
            size=size,
            dropout=dropout,
            reshuffles=reshuffles,
        )

    def chunks(self, chains: int, seed: int | None) -> Iterable[tuple[Tensor, Batch]]:
        is_random = seed is not None and (self.data.augment or self._network.engine.is_random)
        if is_random or chains * self.data.examples.inputs.nbytes > _CACHED_BYTES:
            return self._chunks(chains, seed)
        if chains not in self._cached_chunks:
            self._cached_chunks[chains] = list(self._chunks(chains, None))
        return self._cached_chunks[chains]

    def examples(self, rows: np.ndarray | slice = slice(None)) -> Examples:
        return self.data.examples[rows]

    def only(self, rows: np.ndarray, sizes: tuple[int, ...]) -> "TensorSource":
        data = replace(self.data, examples=self.examples(rows), sizes=sizes)
        return type(self)(data, self._network)

    def of_block(self, block: range) -> "TensorSource":
        first, stop = (sum(self.sizes[self.local.start : end]) for end in (block.start, block.stop))
        data = replace(self.data, examples=self.examples(slice(first, stop)), local=block)
        known = data.known_fingerprints[block.start - self.local.start :][: len(block)]
        return type(self)(replace(data, known_fingerprints=known), self._network)

    def pooled(self, blocks: Sequence[list[Any]]) -> "TensorSource":
        examples = self.data.examples
        if blocks:
            examples = Examples.joined([Examples(*block) for block in blocks])
        data = replace(self.data, examples=examples, sizes=(len(examples),), local=range(1))
        return type(self)(data, self._network)

    def _fetch(self, rows: Tensor, crops: Tensor | None, weights: Tensor) -> tuple[Any, Tensor]:
        examples, flat = self.data.examples, rows.flatten()
        inputs = examples.inputs.index_select(0, flat)
        if crops is not None:
            inputs = crop_and_flip(inputs, crops.flatten(0, 1))
        targets = examples.targets.index_select(0, flat)
        groups = rows.shape
        inputs = self._network.prepare(inputs)
        return inputs.view(groups + inputs.shape[1:]), targets.view(groups + targets.shape[1:])

    @cached_property
    def _pieces(self) -> tuple[Tensor, Tensor, Tensor]:
        """The owners, rows and weights of equal pieces of the data, each within one client."""
        sizes = np.array(self.data.local_sizes)
        # A width that divides the average client evenly leaves little padding.
        average = sum(self.sizes) / len(self.sizes)
        width = math.ceil(average / math.ceil(average / self._network.engine.piece))
        counts = -(-sizes // width)
        owners = np.repeat(np.arange(len(sizes)), counts)
        ordinal = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        within = ordinal[:, None] * width + np.arange(width)
        rows = (np.cumsum(sizes) - sizes)[owners, None] + within % sizes[owners, None]
        return (
            torch.from_numpy(owners).to(self._network.device),
            torch.from_numpy(rows).to(self._network.device),
            torch.from_numpy(within < sizes[owners, None]).to(
                self._network.device, self._network.model.dtype
            ),
        )

    def _chunks(self, chains: int, seed: int | None) -> Iterator[tuple[Tensor, Batch]]:
        owners, rows, weights = self._pieces
        crops = self._crops(seed, chains)
        seeds = self._dropout_seeds(seed, chains)
        work = torch.arange(chains * len(owners), device=self._network.device)
        capacity = (
            self._network.engine.capacity(rows.shape[1]) * self._network.engine.side_by_side()
        )
        for start in range(0, len(work), capacity):
            chunk = slice(start, start + capacity)
            chain, piece = work[chunk] // len(owners), work[chunk] % len(owners)
            client, piece_rows = owners[piece], rows[piece]
            piece_crops = None if crops is None else crops[piece_rows, chain[:, None]]
            piece_seeds = None if seeds is None else seeds[chunk]
            batch = Batch(
                *self._fetch(piece_rows, piece_crops, weights[piece]), weights[piece], piece_seeds
            )
            yield chain * len(self.local) + client, batch

    def _crops(self, seed: int | None, chains: int) -> Tensor | None:
        """Draw one augmentation for each example and chain, whichever chunk or process it is in."""
        if seed is None or not self.data.augment:
            return None
        first = sum(self.sizes[: self.local.start])
        block = range(first, first + len(self.data.examples))
        uniforms = Stream(seed, "augmentation", sum(self.sizes), block).uniform(0, chains, 3)
        return torch.from_numpy(uniforms).float().to(self._network.device)

    def _dropout_seeds(self, seed: int | None, chains: int) -> np.ndarray | None:
        if seed is None or not self._network.engine.is_random:
            return None
        counts = -(-np.array(self.sizes) // self._pieces[1].shape[1])
        block = range(int(counts[: self.local.start].sum()), int(counts[: self.local.stop].sum()))
        return Stream(seed, "dropout", int(counts.sum()), block).words(0, chains).T.flatten()
