"""The potential of a network on the clients' examples."""

import copy
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from fedlangevin.devices import has_float64, require_float64
from fedlangevin.kernels.steps import Move
from fedlangevin.models.linearity import is_linear
from fedlangevin.networks.batches import Source
from fedlangevin.networks.engines.compiled import CompiledEngine
from fedlangevin.networks.network import Network
from fedlangevin.potentials.base import Batch, Estimate, FlatPrior, Potential

_TERM_ROWS = 2048


class NetworkPotential(Potential):
    def __init__(self, network: Network, source: Source, prior: FlatPrior) -> None:
        self.network, self.source, self.prior = network, source, prior
        self.engine, self.device, self.dtype = network.engine, network.device, network.model.dtype
        self.sizes, self.local = source.sizes, source.local
        self.dimension = network.model.parameters.size
        self.statistics = network.model.initial[1][None].to(self.device)

    @property
    def layers(self) -> dict[str, int]:
        sizes: Counter[str] = Counter()
        for name, shape in self.network.model.parameters.shapes.items():
            sizes[name.rpartition(".")[0] or name] += math.prod(shape)
        return dict(sizes)

    @property
    def shapes(self) -> dict[str, list[int]]:
        return self.network.model.parameters.to_json()

    def batches(self, seed: int, chains: int, size: int) -> Callable[..., Batch]:
        return self.source.batches(seed, chains, size, reshuffles=False)

    def reshuffled_batches(self, seed: int, chains: int, size: int) -> Callable[..., Batch]:
        return self.source.batches(seed, chains, size, reshuffles=True)

    def estimate(self, x: Tensor, batch: Batch) -> Estimate:
        chains = len(x)
        clients = len(batch.inputs) // chains
        x, statistics = self._by_group(x, clients)
        plain = self.prior.plain_precision
        gradient, losses = self.engine.step_gradient(
            x, statistics, batch, (plain or 0) / self.clients
        )
        if plain is None:
            gradient += self.prior.gradient(x, 1 / self.clients)
        return Estimate(gradient.view(chains, clients, -1), losses.view(chains, clients))

    def gradient_of_some(self, x: Tensor, batches: Any, k: int, places: Tensor) -> Tensor:
        return self.gradient(x, batches(k, places[None]))

    def descend(self, move: Move, batch: Batch) -> Tensor | None:
        x, control, plain = move.x, move.control, self.prior.plain_precision
        if isinstance(self.engine, CompiledEngine) and plain is not None:
            statistics = self._by_group(x, x.shape[1])[1]
            losses = self.engine.descend(move, statistics, batch, plain / self.clients, control)
            if losses is not None:
                return losses
        groups, examples = batch.weights.shape
        if control is None or x.is_cpu or self.engine.capacity(examples) < 2 * groups:
            return super().descend(move, batch)
        # On an accelerator, one pass of twice the chains has half the launches.
        statistics = self.statistics.repeat(2, 1) if len(self.statistics) > 1 else self.statistics
        twice: list[Any] = [torch.cat([part, part]) for part in batch[:3]]
        points = torch.cat([x, control.expand_as(x)])
        gradients, losses = self.given(self.prior, statistics).estimate(points, Batch(*twice))
        move.take(torch.sub(*gradients.chunk(2)))
        return None if losses is None else losses[: len(x)]

    def clipped_gradient(self, x: Tensor, batch: Batch, limit: float) -> Tensor:
        """Return `gradient`'s estimate, with each example's gradient clipped to the norm `limit`.

        An example's gradient that is not finite counts as 0.
        """
        points, statistics = self._by_group(x, len(batch.inputs) // len(x))
        total = self.prior.gradient(points, 1 / self.clients)
        for places in batch.weights.nonzero().split(self.engine.capacity(1)):
            groups, slots = places.unbind(1)
            seeds = batch.dropout_seeds
            seeds = (
                None
                if seeds is None
                else seeds[groups.cpu()] + slots.cpu().numpy().astype(seeds.dtype)
            )
            pairs = (part[groups, slots, None] for part in batch[:2])
            if len(places):
                alone = Batch(next(pairs), next(pairs), x.new_ones(len(places), 1), seeds)
                each = self.engine.gradient(points[groups], statistics[groups], alone)[0]
                each = (each * (limit / each.norm(dim=1, keepdim=True)).clamp(max=1)).nan_to_num_(
                    0, 0, 0
                )
                total.index_add_(0, groups, each * batch.weights[groups, slots, None])
        return total.unflatten(0, (len(x), -1))

    def full_gradient(self, x: Tensor, seed: int | None = None) -> Tensor:
        total = self.prior.gradient(
            x.expand(-1, len(self.local), -1).flatten(0, 1), 1 / self.clients
        )
        for owners, points, statistics, batch in self._all_data(x, seed):
            total.index_add_(0, owners, self.engine.gradient(points, statistics, batch)[0])
        return total.unflatten(0, (len(x), -1))

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        wide = torch.float64 if has_float64(self.device) else torch.float32
        total = self.prior.value(x.to(wide)).expand(-1, len(self.local)).flatten() / self.clients
        for owners, points, statistics, batch in self._all_data(x, None):
            outputs = self.engine.outputs(points, statistics, batch.inputs).to(wide)
            parameters = self.network.model.parameters.unflatten(points)
            total.index_add_(0, owners, self.engine.weighted_nll(outputs, batch, parameters))
        return total.view(len(x), -1, 1)

    def terms(self) -> Iterator[tuple[int, Callable[[Tensor], Tensor]]]:
        model, (inputs, targets) = self.network.model, self.data()
        if not is_linear(model.module) or not isinstance(inputs, Tensor):
            yield from super().terms()
        require_float64(self.device, "The exact sampler and whitening run")

        def loss(inputs: Tensor, targets: Tensor, x: Tensor) -> Tensor:
            parameters = model.parameters.unflatten(x)
            fixed = {k: v.double() for k, v in model.named_tensors.items() if k not in parameters}

            def outputs(tensors: dict[str, Tensor]) -> Tensor:
                prepared = self.network.prepare(inputs).double()
                return model.outputs(fixed | tensors, prepared)

            batch = Batch(
                inputs, targets.expand(len(x), *targets.shape), x.new_ones(len(x), len(inputs))
            )
            return self.engine.weighted_nll(
                torch.vmap(outputs)(model.for_module(parameters)), batch, parameters
            )

        yield 1, lambda x: self.prior.value(x) * (len(self.local) / self.clients)
        for part in zip(inputs.split(_TERM_ROWS), targets.split(_TERM_ROWS), strict=True):
            yield len(part[0]), partial(loss, *part)

    def of_block(self, block: range) -> "NetworkPotential":
        part = NetworkPotential(self.network, self.source.of_block(block), self.prior)
        part.statistics = self.statistics
        return part

    def data(self) -> list[Any]:
        examples = self.source.examples()
        return [examples.inputs, examples.targets]

    def pooled(self, blocks: Sequence[list[Tensor]] = ()) -> Potential:
        pooled = NetworkPotential(self.network, self.source.pooled(blocks), self.prior)
        return pooled.given(self.prior, self.statistics)

    def unrounded(self) -> AbstractContextManager[None]:
        return self.engine.unrounded()

    def for_training(self) -> "NetworkPotential":
        if not self.statistics.numel():
            return self
        training = copy.copy(self)
        training.engine, training.statistics = self.network.training_engine, self.statistics[:1, :0]
        return training

    def _by_group(self, x: Tensor, clients: int) -> tuple[Tensor, Tensor]:
        """Return a row of parameters and a row of statistics for each chain and client."""
        points = x.expand(-1, clients, -1).flatten(0, 1)
        if len(self.statistics) in (1, len(points)):
            return points, self.statistics.expand(len(points), -1)
        return points, self.statistics.repeat_interleave(clients, 0)

    def _all_data(
        self, x: Tensor, seed: int | None
    ) -> Iterator[tuple[Tensor, Tensor, Tensor, Batch]]:
        points, statistics = self._by_group(x, len(self.local))
        for owners, batch in self.source.chunks(len(x), seed):
            yield owners, points.index_select(0, owners), statistics.index_select(0, owners), batch
