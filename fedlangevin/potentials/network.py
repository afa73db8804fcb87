"""The potential of a torch module on the clients' examples."""

import copy
import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.dataset import Clients
from fedlangevin.data.images import crop_and_flip
from fedlangevin.federation import Federation
from fedlangevin.potentials.base import Potential
from fedlangevin.potentials.batches import Batch, Batches
from fedlangevin.potentials.normalisation import estimate_statistics
from fedlangevin.potentials.predictor import Predictor
from fedlangevin.randomness import Stream, derive

_STATISTICS_EXAMPLES = 2048
_KEPT_BYTES = 2**22
"""Data this small stays cut into chunks: gathering it would cost more than the gradient."""


class NetworkPotential(Potential):
    def __init__(self, predictor: Predictor, data: Clients, prior_variance: float) -> None:
        self.predictor, self.engine = predictor, predictor.engine
        self.device, self.dtype = predictor.device, predictor.model.dtype
        self.data = data.to(self.device)
        self.sizes, self.local = data.sizes, data.local
        self.dimension = predictor.model.parameters.size
        self.prior_precision = 1 / prior_variance
        self.statistics = predictor.model.initial[1][None].to(self.device)
        self._kept: dict[int, list[tuple[Tensor, Batch]]] = {}

    def batches(self, seed: int, chains: int, size: int) -> Batches:
        return Batches(
            self.data,
            self._fetch,
            self.statistics,
            seed=seed,
            chains=chains,
            size=size,
            dropout=self.engine.is_random,
        )

    def gradient(self, x: Tensor, batch: Batch) -> Tensor:
        chains = len(x)
        clients = len(batch.inputs) // chains
        x, statistics = self._by_group(x, clients)
        prior = self.prior_precision / self.clients
        gradient, losses = self.engine.gradient(x, statistics, batch, prior)
        self.loss = self.loss or (losses, batch.weights)
        return gradient.view(chains, clients, -1)

    def full_gradient(self, x: Tensor, seed: int | None = None) -> Tensor:
        total = x.expand(-1, len(self.local), -1).flatten(0, 1)
        total = total * (self.prior_precision / self.clients)
        for owners, points, statistics, batch in self._all_data(x, seed):
            total.index_add_(0, owners, self.engine.gradient(points, statistics, batch)[0])
        return total.unflatten(0, (len(x), -1))

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        wide = torch.float32 if self.device.type == "mps" else torch.float64
        squares = x.to(wide).square().sum(2).expand(-1, len(self.local)).flatten()
        total = squares * (self.prior_precision / self.clients / 2)
        for owners, points, statistics, batch in self._all_data(x, None):
            outputs = self.engine.outputs(points, statistics, batch.inputs).to(wide)
            total.index_add_(0, owners, self.engine.weighted_nll(outputs, batch))
        return total.view(len(x), -1, 1)

    def pooled(self) -> "NetworkPotential":
        pooled = copy.copy(self)
        pooled.data = self.data.pooled()
        pooled.sizes, pooled.local = pooled.data.sizes, pooled.data.local
        pooled._kept = {}
        pooled.__dict__.pop("_pieces", None)
        return pooled

    def unrounded(self) -> AbstractContextManager[None]:
        return self.engine.unrounded()

    def for_training(self) -> "NetworkPotential":
        if not self.statistics.numel():
            return self
        training = copy.copy(self)
        model, name = self.predictor.model.with_batch_statistics(), self.engine.name
        training.engine = self.predictor.engine_for(model, name if name == "loop" else "auto")
        training.statistics = self.statistics[:1, :0]
        return training

    def estimate_statistics(self, x: Tensor, federation: Federation, seed: int) -> Tensor:
        if not self.predictor.model.statistics.size:
            return super().estimate_statistics(x, federation, seed)
        size = max(1, _STATISTICS_EXAMPLES // self.clients)
        batch = self.batches(derive(seed, "statistics"), 1, size)(0)
        model = self.predictor.model
        return torch.stack([estimate_statistics(model, point[0], batch, federation) for point in x])

    def _by_group(self, x: Tensor, clients: int) -> tuple[Tensor, Tensor]:
        """A row of parameters and of statistics for each chain and client."""
        points = x.expand(-1, clients, -1).flatten(0, 1)
        if len(self.statistics) == 1:
            return points, self.statistics.expand(len(points), -1)
        return points, self.statistics.repeat_interleave(clients, 0)

    def _fetch(self, rows: Tensor, crops: Tensor | None) -> tuple[Tensor, Tensor]:
        examples, flat = self.data.examples, rows.flatten()
        inputs = examples.inputs.index_select(0, flat)
        if crops is not None:
            inputs = crop_and_flip(inputs, crops.flatten(0, 1))
        targets = examples.targets.index_select(0, flat)
        groups = rows.shape
        inputs = self.predictor.prepare(inputs)
        return inputs.view(groups + inputs.shape[1:]), targets.view(groups + targets.shape[1:])

    @cached_property
    def _pieces(self) -> tuple[Tensor, Tensor, Tensor]:
        """The data cut into equal pieces, none across two clients: owners, rows and weights."""
        sizes = np.array(self.data.local_sizes)
        # A width that divides the average client evenly leaves little padding.
        average = sum(self.sizes) / self.clients
        width = math.ceil(average / math.ceil(average / self.engine.piece))
        counts = -(-sizes // width)
        owners = np.repeat(np.arange(len(sizes)), counts)
        ordinal = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        within = ordinal[:, None] * width + np.arange(width)
        rows = (np.cumsum(sizes) - sizes)[owners, None] + within % sizes[owners, None]
        return (
            torch.from_numpy(owners).to(self.device),
            torch.from_numpy(rows).to(self.device),
            torch.from_numpy(within < sizes[owners, None]).to(self.device, self.dtype),
        )

    def _all_data(
        self, x: Tensor, seed: int | None
    ) -> Iterator[tuple[Tensor, Tensor, Tensor, Batch]]:
        """Every chain's pass over the data, in chunks that fit the engine."""
        chains = len(x)
        x, statistics = self._by_group(x, len(self.local))
        is_plain = seed is None or not (self.data.augment or self.engine.is_random)
        if is_plain and chains * self.data.examples.inputs.nbytes <= _KEPT_BYTES:
            if chains not in self._kept:
                self._kept[chains] = list(self._chunks(chains, None))
            chunks: Iterable[tuple[Tensor, Batch]] = self._kept[chains]
        else:
            chunks = self._chunks(chains, seed)
        for owners, batch in chunks:
            yield owners, x.index_select(0, owners), statistics.index_select(0, owners), batch

    def _chunks(self, chains: int, seed: int | None) -> Iterator[tuple[Tensor, Batch]]:
        owners, rows, weights = self._pieces
        crops = self._crops(seed, chains)
        seeds = self._dropout_seeds(seed, chains)
        work = torch.arange(chains * len(owners), device=self.device)
        capacity = self.engine.capacity(rows.shape[1]) * self.engine.side_by_side()
        for start in range(0, len(work), capacity):
            chunk = slice(start, start + capacity)
            chain, piece = work[chunk] // len(owners), work[chunk] % len(owners)
            client, own_rows = owners[piece], rows[piece]
            own_crops = None if crops is None else crops[own_rows, chain[:, None]]
            own_seeds = None if seeds is None else seeds[chunk]
            batch = Batch(*self._fetch(own_rows, own_crops), weights[piece], own_seeds)
            yield chain * len(self.local) + client, batch

    def _crops(self, seed: int | None, chains: int) -> Tensor | None:
        """One augmentation for each example and chain, whichever chunk or process it falls in."""
        if seed is None or not self.data.augment:
            return None
        first = sum(self.sizes[: self.local.start])
        own = range(first, first + len(self.data.examples))
        uniforms = Stream(seed, "augmentation", sum(self.sizes), own).uniform(0, chains, 3)
        return torch.from_numpy(uniforms).float().to(self.device)

    def _dropout_seeds(self, seed: int | None, chains: int) -> np.ndarray | None:
        if seed is None or not self.engine.is_random:
            return None
        counts = -(-np.array(self.sizes) // self._pieces[1].shape[1])
        own = range(int(counts[: self.local.start].sum()), int(counts[: self.local.stop].sum()))
        return Stream(seed, "dropout", int(counts.sum()), own).words(0, chains).T.flatten()
