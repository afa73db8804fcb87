"""The baseline to beat: a deep ensemble on the pooled data, for as many passes as a run took.

Its members train with AdamW. Their rate and decay are chosen on held-out examples, by pilots of a
member's length that are not charged to it.
"""

import logging
import math
import shutil
import time
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedlangevin.errors import DivergenceError
from fedlangevin.federation.in_process import Pooled
from fedlangevin.federation.tasks import task
from fedlangevin.networks import validation
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.potentials.base import FlatPrior, Potential
from fedlangevin.runs.loop import RunCallbacks
from fedlangevin.runs.selection import climb
from fedlangevin.runs.storage import files
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.runs.targets import Problem
from fedlangevin.runs.warm_starts.methods import Context
from fedlangevin.runs.warm_starts.training import PooledWarmStart
from fedlangevin.samplers.sgd import SGD, SGDState

log = logging.getLogger(__name__)

_RATES = [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1]
_DECAYS = [0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0]
_FIRST_RATE, _FIRST_DECAY = 3e-3, 0.1
_BATCH_SIZE = 128
_LEAST_PASSES, _LEAST_PASSES_IF_LARGE, _LARGE_MODEL, _LEAST_STEPS = 20, 30, 200_000, 2000
_MOST_MEMBERS = 10


@dataclass(kw_only=True, eq=False)
class _AdamW(SGD):
    """AdamW, whose rate rises for a twentieth of the steps and then falls linearly to zero."""

    decay: float = 0.0

    def client_start(self, potential: Potential, x: Tensor) -> SGDState:
        state = super().client_start(potential, x)
        state.optimizer = torch.optim.AdamW([state.x], self.h, weight_decay=self.decay)
        return state

    def batches_of(self, potential: Potential) -> Any:
        return potential.reshuffled_batches(self.seed, self.chains, self.batch_size)

    @task()
    def client_update(self, state: SGDState, potential: Potential, steps: range) -> None:
        training = self.training(state, potential)
        for k in steps:
            gradient, state.loss = training.estimate(state.x, state.batches(k))
            self.move(state, k, gradient.div_(sum(self.plan.sizes)))

    def step_size_at(self, iteration: int) -> float:
        progress = (iteration + 0.5) / self.length.iterations
        return self.h * float(np.interp(progress, [0, 0.05, 1], [0, 1, 0]))


@dataclass(frozen=True, kw_only=True)
class _Member(PooledWarmStart):
    decay: float = 0.0

    def optimiser(self, problem: Problem) -> SGD:
        return _AdamW(batch_size=self.batch_size, decay=self.decay)

    def peak_step(self, *_: object) -> float:
        return float(self.learning_rate)


def member_count(passes: float, examples: int, dimension: int) -> int:
    """Return how many members can each be trained well with `passes` passes in all.

    A large model needs more passes for each member.
    """
    least = _LEAST_PASSES_IF_LARGE if dimension >= _LARGE_MODEL else _LEAST_PASSES
    least_for_steps = _LEAST_STEPS * min(_BATCH_SIZE, examples) / examples
    return min(max(1, round(passes / max(least, least_for_steps))), _MOST_MEMBERS)


def scores(
    problem: Problem, passes: float, folder: RunFolder, stop: RunCallbacks
) -> dict[str, float]:
    """Train, store and score an ensemble that goes through the data `passes` times in all."""
    pooled = problem.transport.pooled().site.potential
    assert isinstance(pooled, NetworkPotential)
    pooled.prior = FlatPrior(0.0)  # Weight decay takes the prior's place.
    count = member_count(passes, sum(pooled.sizes), pooled.dimension)
    context = Context(problem, folder.path / "ensemble_in_progress", stop)
    member = _tuned(_Member(epochs=passes / count, batch_size=_BATCH_SIZE), pooled, context)
    chosen = {"ensemble_rate": float(member.learning_rate), "ensemble_decay": member.decay}
    log.info(
        "Training an ensemble of %d, at a rate of %g and a decay of %g.", count, *chosen.values()
    )
    began = time.perf_counter()
    members = [member.start(index, _on(pooled, context)) for index in range(count)]
    seconds = time.perf_counter() - began
    x = torch.stack([one.x.cpu() for one in members])
    statistics = torch.stack([one.statistics.cpu() for one in members])
    files.write_tensors(folder.ensemble_file, {"x": x, "statistics": statistics})
    shutil.rmtree(context.scratch, ignore_errors=True)
    costs = {"ensemble_members": count, "ensemble_passes": passes, "ensemble_seconds": seconds}
    return problem.evaluator.baseline("ensemble_", x, statistics) | chosen | costs


def _tuned(member: _Member, pooled: NetworkPotential, context: Context) -> _Member:
    """Return the member with its decay and then its rate tuned on the scaled held-out NLL."""
    rate, decay = _FIRST_RATE, _FIRST_DECAY
    if sum(validation.held_out_sizes(pooled.sizes)) < validation.LEAST_HELD_OUT:
        return replace(member, learning_rate=rate, decay=decay)
    training, held_out = validation.split(pooled, context.problem.plan.seed)

    @cache
    def score(rate: float, decay: float) -> float:
        try:
            pilot = replace(member, learning_rate=rate, decay=decay).start(
                0, _on(training, context)
            )
        except DivergenceError:
            return -math.inf
        draws = [(pilot.x, pilot.statistics)]
        losses = validation.losses_by_scale(pooled.network, held_out, draws, [range(1)])
        loss = float(losses.sum(2).min())
        message = "The ensemble's pilot at rate %g and decay %g: held-out NLL %.4f."
        log.info(message, rate, decay, loss / len(held_out))
        return -loss if math.isfinite(loss) else -math.inf

    decay = climb(_DECAYS, decay, lambda value: score(rate, value))
    rate = climb(_RATES, rate, lambda value: score(value, decay))
    return replace(member, learning_rate=rate, decay=decay)


def _on(potential: NetworkPotential, context: Context) -> Context:
    """Return a copy of the context that trains on this potential's pooled examples."""
    problem = context.problem
    plan = replace(problem.plan, sizes=potential.sizes, prior=potential.prior)
    facts = problem.facts | {"fingerprints": {"train": potential.sizes}}
    return context._replace(
        problem=replace(problem, transport=Pooled(potential), plan=plan, facts=facts)
    )
