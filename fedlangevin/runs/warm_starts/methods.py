"""The ways to a first point: trained, read from a file, or the model's own."""

import dataclasses
import logging
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple

from torch import Tensor

from fedlangevin import settings
from fedlangevin.errors import InputError
from fedlangevin.federation import Federation
from fedlangevin.potentials.curvature import largest_curvature
from fedlangevin.randomness import derive
from fedlangevin.runs.loop import Loop
from fedlangevin.runs.problem import Problem
from fedlangevin.runs.signals import StopRequest
from fedlangevin.runs.storage.checkpoints import Checkpoint
from fedlangevin.runs.warm_starts.cache import key, turn_to_train
from fedlangevin.runs.warm_starts.weights import read_weights
from fedlangevin.samplers.sgd import SGD, LocalSGD
from fedlangevin.samplers.state import restore_state, save_state

log = logging.getLogger(__name__)

_MOST_AUTO_RATE = 0.05


class Context(NamedTuple):
    """What a warm start needs of its run."""

    problem: Problem
    federation: Federation
    seed: int
    scratch: Path
    stop: StopRequest


@dataclass(frozen=True, kw_only=True)
class WarmStart(ABC):
    name: ClassVar[str]
    scales_out: ClassVar[bool] = True

    def __post_init__(self) -> None:
        settings.check(warm_start=dataclasses.asdict(self))

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Refuse a problem that this cannot start, before the run has a folder."""

    @abstractmethod
    def point(self, chain: int, context: Context) -> tuple[Tensor, Tensor]:
        """A chain's parameters and normalisation statistics."""


@dataclass(frozen=True, kw_only=True)
class NoWarmStart(WarmStart):
    """The model's own weights. Statistics that it has never gathered are estimated."""

    name = "none"

    def point(self, chain: int, context: Context) -> tuple[Tensor, Tensor]:
        problem = context.problem
        x = problem.initial(chain)
        if problem.model is not None and problem.model.has_statistics():
            return x, problem.model.initial[1]
        estimate = problem.potential.estimate_statistics
        return x, estimate(x[None, None], context.federation, context.seed)[0]


@dataclass(frozen=True, kw_only=True)
class WeightsWarmStart(WarmStart):
    """A `state_dict`, a safetensors file, or the last draws of another run."""

    file: str

    name = "weights"

    def check(self, problem: Problem) -> None:
        read_weights(Path(self.file).expanduser(), problem.model, 0)

    def point(self, chain: int, context: Context) -> tuple[Tensor, Tensor]:
        return read_weights(Path(self.file).expanduser(), context.problem.model, chain)


@dataclass(frozen=True, kw_only=True)
class PooledWarmStart(WarmStart):
    """The paper's: momentum SGD with a one-cycle schedule on the pooled data.

    `learning_rate` is the cycle's peak, on the mean loss. `cache` is a folder in which runs share
    what they train.
    """

    epochs: float = 20
    learning_rate: float | str = "auto"
    momentum: float = 0.9
    batch_size: int = 128
    cache: str | None = None

    name = "pooled"
    scales_out = False

    def optimiser(self) -> SGD:
        return SGD(momentum=self.momentum, batch_size=self.batch_size)

    def check(self, problem: Problem) -> None:
        if self.batch_size == 1 and problem.model is not None and problem.model.norms:
            raise InputError(
                "Batch normalisation cannot train on one example: raise warm_start.batch_size."
            )

    def point(self, chain: int, context: Context) -> tuple[Tensor, Tensor]:
        problem, world = context.problem, context.federation.world
        initial = problem.initial(chain)[None, None]
        seed = derive(context.seed, "warm start", chain)
        folder = Path(self.cache).expanduser() if self.cache else context.scratch
        recipe = dataclasses.replace(self, epochs=float(self.epochs), cache=None)
        path = folder / f"{key(recipe, problem, initial, seed):016x}.safetensors"
        with turn_to_train(path, world, context.stop):
            sgd = self._train(initial, seed, Checkpoint(path, world), context)
        for name, count in sgd.federation.counts.items():
            # All chains could have shared their rounds, as they do while sampling.
            context.federation.counts[name] += count if name != "rounds" or not chain else 0
        return sgd.x[0, 0], sgd.statistics[0]

    def _train(self, initial: Tensor, seed: int, checkpoint: Checkpoint, context: Context) -> SGD:
        potential, sgd = context.problem.potential, self.optimiser()
        share = (potential.pooled() if sgd.pools_data else potential).batch_share(self.batch_size)
        steps = math.ceil(self.epochs / share)
        length = settings.Length.following(steps, checkpoint_every=max(100, steps // 20))
        clients = 1 if sgd.pools_data else potential.clients
        sgd.bind(potential, Federation(clients, context.federation.world), seed, length)
        if (saved := checkpoint.load()) is not None:
            restore_state(sgd, *saved)
        else:
            sgd.start(initial, potential.statistics[:1], self._peak_step(sgd, initial))
        if sgd.iteration == steps:
            log.info("The warm start was already trained.")
            return sgd
        loop = Loop(sgd, context.stop, "warm start", "warm_start.learning_rate")
        for _ in loop.rounds(lambda: checkpoint.save(*save_state(sgd))):
            pass
        checkpoint.forget_previous()
        return sgd

    def _peak_step(self, sgd: SGD, x: Tensor) -> float:
        examples = sum(sgd.potential.sizes)
        if self.learning_rate != "auto":
            return float(self.learning_rate) / examples
        training, world = sgd.potential.for_training(), sgd.federation.world
        curvature = largest_curvature(training, x, self.batch_size, sgd.seed, world)
        return min(_MOST_AUTO_RATE / examples, 0.25 / (training.clients * curvature))


@dataclass(frozen=True, kw_only=True)
class FederatedWarmStart(PooledWarmStart):
    """The same on every client, with an average every `local_steps`. It pools no data."""

    batch_size: int = 8
    local_steps: int = 5

    name = "federated"
    scales_out = True

    def optimiser(self) -> SGD:
        return LocalSGD(
            momentum=self.momentum, batch_size=self.batch_size, local_steps=self.local_steps
        )


WARM_STARTS = {
    kind.name: kind for kind in (FederatedWarmStart, PooledWarmStart, WeightsWarmStart, NoWarmStart)
}
