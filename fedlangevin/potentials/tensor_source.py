"""The fast source of batches: all of a block's examples, as tensors on the device."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.dataset import Clients, Examples
from fedlangevin.data.images import crop_and_flip
from fedlangevin.potentials.batches import Batch, Source
from fedlangevin.potentials.network import Network
from fedlangevin.potentials.subsets import Subsets
from fedlangevin.randomness import Stream

_CACHED_BYTES = 2**22
"""Data this small stays cut into chunks: gathering it would cost more than the gradient."""


class TensorSource(Source):
    def __init__(self, data: Clients, network: Network) -> None:
        self.data, self._network = data.to(network.device), network
        self.sizes, self.local = data.sizes, data.local
        self._cached_chunks: dict[int, list[tuple[Tensor, Batch]]] = {}

    def batches(self, seed: int, chains: int, size: int) -> Callable[..., Batch]:
        return self._subsets(seed, chains, size)

    def _subsets(self, seed: int, chains: int, size: int) -> Subsets:
        network = self._network
        like = torch.zeros(0, dtype=network.model.dtype, device=network.device)
        dropout = network.engine.is_random
        return Subsets(
            self.data, self._fetch, like, seed=seed, chains=chains, size=size, dropout=dropout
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
        """The data cut into equal pieces, none across two clients: owners, rows and weights."""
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
        """One augmentation for each example and chain, whichever chunk or process it falls in."""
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
