"""Several chains' pooled warm starts as the groups of one pass, since one leaves a GPU idle.

Each chain keeps its own batches, rate and checkpoints, so it ends where it would alone, up to
rounding. All but the last step are taken here. The chain's own `start` then goes on from its file.
"""

import logging
import math
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from fedlangevin.errors import DivergenceError
from fedlangevin.federation.tasks import as_kind
from fedlangevin.federation.transport import Traffic
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.networks.stream_source import StreamSource
from fedlangevin.potentials.base import Batch
from fedlangevin.runs.loop import Loop
from fedlangevin.runs.targets import Problem
from fedlangevin.runs.warm_starts.cache import CachedStart, turn_to_train
from fedlangevin.runs.warm_starts.methods import Context, WarmStart
from fedlangevin.runs.warm_starts.training import PooledWarmStart, length_of
from fedlangevin.samplers.runtime.chain import Chain
from fedlangevin.samplers.sgd import SGD, SGDState

log = logging.getLogger(__name__)


def train_together(warm_start: WarmStart, context: Context) -> None:
    """Take the chains' checkpoints up to their last step, if they gain from sharing passes."""
    if type(warm_start) is not PooledWarmStart:
        return
    problem, steps = context.problem, warm_start.steps(context.problem.plan)
    if problem.plan.chains == 1 or (capacity := _chains_at_once(warm_start, problem)) == 1:
        return
    origins = [warm_start.origin(chain, context) for chain in range(problem.plan.chains)]
    with ExitStack() as locks:
        by_iteration = defaultdict(list)
        for origin in origins:  # Every job locks in this order, so none waits for another for ever.
            locks.enter_context(turn_to_train(origin[2], context.stop))
            saved = CachedStart(origin[2]).load()
            if (iteration := 0 if saved is None else saved[1]["iteration"]) < steps - 1:
                by_iteration[iteration].append(origin)
        for level in by_iteration.values():
            count = math.ceil(len(level) / capacity)
            for first in range(count):
                _train(warm_start, level[first::count], context)


def _chains_at_once(warm_start: PooledWarmStart, problem: Problem) -> int:
    """Return how many chains' batches fit in one pass; or 1, where sharing it gains nothing.

    One batch keeps a CPU busy, and streamed data is read no faster for several chains.
    """
    potential = problem.transport.site.potential
    if not isinstance(potential, NetworkPotential) or potential.device.type == "cpu":
        return 1
    if isinstance(potential.source, StreamSource):
        return 1
    examples = min(warm_start.batch_size, sum(problem.plan.sizes))
    return potential.for_training().engine.capacity(examples)


def _train(
    warm_start: PooledWarmStart, origins: list[tuple[Tensor, int, Path]], context: Context
) -> None:
    pooled = replace(context.problem, transport=context.problem.transport.pooled())
    checkpoints = [CachedStart(path) for *_, path in origins]
    members = [
        warm_start.begin(pooled, initial, seed, checkpoint.load())[0]
        for (initial, seed, _), checkpoint in zip(origins, checkpoints, strict=True)
    ]

    def save() -> None:
        for member, checkpoint in zip(members, checkpoints, strict=True):
            checkpoint.save(*member.save())

    log.info("Training %d warm starts together.", len(members))
    loop = Loop(_Together(members), context.stop, "warm start", "warm_start.learning_rate")
    try:
        for _ in loop.rounds(save):
            pooled.transport.add(Traffic())  # This keeps the idle ranks from timing out.
    except DivergenceError:
        # At an automatic rate they go on alone, where the one that diverged begins again.
        if warm_start.learning_rate != "auto":
            raise


class _Together(Chain):
    """Single chains of `SGD` at one iteration, as one chain that ends before their last step."""

    def __init__(self, members: list[Chain]) -> None:
        first = members[0]
        plan = replace(first.plan, length=length_of(first.length.iterations - 1))
        super().__init__(first.sampler, first.transport, plan)
        self._members, self.iteration = members, first.iteration
        self._samplers = [as_kind(SGD, member.clients.site.sampler) for member in members]
        self._states = [as_kind(SGDState, member.clients.site.state) for member in members]
        self._training = first.clients.site.potential.for_training()

    def advance(self, limit: int) -> None:
        for k in range(self.iteration, limit):
            batch = _joined([state.batches(k) for state in self._states])
            gradients = self._training.gradient(self.position(), batch).split(1)
            for sampler, state, own in zip(self._samplers, self._states, gradients, strict=True):
                sampler.step_along(state, k, own)
        for chain in (self, *self._members):
            chain.iteration = limit

    def position(self) -> Tensor:
        return torch.cat([state.x for state in self._states])


def _joined(batches: list[Batch]) -> Batch:
    inputs, targets, weights, seeds = zip(*batches, strict=True)
    joined_seeds = None if seeds[0] is None else np.concatenate(seeds)
    return Batch(torch.cat(inputs), torch.cat(targets), torch.cat(weights), joined_seeds)
