"""Where the chains begin."""

import contextlib
import dataclasses
import inspect
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple

import filelock
from torch import Tensor

from fedlangevin import settings
from fedlangevin.data.dataset import digest
from fedlangevin.federation import Federation, World
from fedlangevin.potentials.curvature import largest_curvature
from fedlangevin.randomness import derive
from fedlangevin.runs.checkpoints import Checkpoint
from fedlangevin.runs.loop import Loop
from fedlangevin.runs.problem import Problem
from fedlangevin.runs.signals import StopRequest
from fedlangevin.runs.weights import read_weights
from fedlangevin.samplers.sgd import SGD, LocalSGD
from fedlangevin.samplers.state import restore_state, save_state

log = logging.getLogger(__name__)

_TRAINING_VERSION = 1
"""Part of the cache's key: raise it when the same settings come to train differently."""
_MOST_AUTO_RATE = 0.05


class Setting(NamedTuple):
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
    def point(self, chain: int, setting: Setting) -> tuple[Tensor, Tensor]:
        """A chain's parameters and normalisation statistics."""


@dataclass(frozen=True, kw_only=True)
class NoWarmStart(WarmStart):
    """The model's own weights. Statistics that it has never gathered are estimated."""

    name = "none"

    def point(self, chain: int, setting: Setting) -> tuple[Tensor, Tensor]:
        problem = setting.problem
        x = problem.initial(chain)
        if problem.model is not None and problem.model.has_statistics():
            return x, problem.model.initial[1]
        estimate = problem.potential.estimate_statistics
        return x, estimate(x[None, None], setting.federation, setting.seed)[0]


@dataclass(frozen=True, kw_only=True)
class WeightsWarmStart(WarmStart):
    """A `state_dict`, a safetensors file, or the last draws of another run."""

    file: str

    name = "weights"

    def check(self, problem: Problem) -> None:
        read_weights(Path(self.file).expanduser(), problem.model, 0)

    def point(self, chain: int, setting: Setting) -> tuple[Tensor, Tensor]:
        return read_weights(Path(self.file).expanduser(), setting.problem.model, chain)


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

    def point(self, chain: int, setting: Setting) -> tuple[Tensor, Tensor]:
        problem, world = setting.problem, setting.federation.world
        initial = problem.initial(chain)[None, None]
        seed = derive(setting.seed, "warm start", chain)
        folder = Path(self.cache).expanduser() if self.cache else setting.scratch
        path = folder / f"{self._key(problem, initial, seed):016x}.safetensors"
        with _turn_to_train(path, world, setting.stop):
            sgd = self._train(initial, seed, Checkpoint(path, world), setting)
        for name, count in sgd.federation.counts.items():
            # All chains could have shared their rounds, as they do while sampling.
            setting.federation.counts[name] += count if name != "rounds" or not chain else 0
        return sgd.x[0, 0], sgd.statistics[0]

    def _train(self, initial: Tensor, seed: int, checkpoint: Checkpoint, setting: Setting) -> SGD:
        potential, sgd = setting.problem.potential, self.optimiser()
        share = (potential.pooled() if sgd.pools_data else potential).batch_share(self.batch_size)
        steps = math.ceil(self.epochs / share)
        length = settings.Length.following(steps, checkpoint_every=max(100, steps // 20))
        clients = 1 if sgd.pools_data else potential.clients
        sgd.bind(potential, Federation(clients, setting.federation.world), seed, length)
        if (saved := checkpoint.load()) is not None:
            restore_state(sgd, *saved)
        else:
            sgd.start(initial, potential.statistics[:1], self._peak_step(sgd, initial))
        if sgd.iteration == steps:
            log.info("The warm start was already trained.")
            return sgd
        loop = Loop(sgd, setting.stop, "warm start", "warm_start.learning_rate")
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

    def _key(self, problem: Problem, initial: Tensor, seed: int) -> int:
        """Everything that determines the result, down to the source of the user's layers."""
        description, potential = problem.description, problem.potential
        parts: list[object] = [
            _TRAINING_VERSION,
            dataclasses.replace(self, epochs=float(self.epochs), cache=None),
            seed,
            digest(initial),
            potential.prior_precision,
            potential.device.type,
            description["fingerprints"]["train"],
            *map(description.get, ("engine", "precision", "likelihood", "encoding", "augment")),
        ]
        if problem.model is not None:
            module = problem.model.module
            kinds = dict.fromkeys(type(layer) for layer in module.modules())
            parts += [module, digest(*problem.model.fixed_state().values()), *map(_source, kinds)]
        return derive(*parts)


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


def _source(kind: type) -> str:
    if kind.__module__.split(".")[0] in ("torch", "pytorchcv", "fedlangevin"):
        return kind.__name__
    try:
        return inspect.getsource(kind)
    except (OSError, TypeError):
        return kind.__qualname__


@contextlib.contextmanager
def _turn_to_train(path: Path, world: World, stop: StopRequest) -> Iterator[None]:
    """Of the jobs that want one warm start, the first trains it and the others wait."""
    if not world.is_server:
        yield
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(path.with_suffix(".lock"))
    waiting = False
    while not lock.is_locked:
        with contextlib.suppress(filelock.Timeout):
            lock.acquire(timeout=1)
        if not (lock.is_locked or waiting):
            log.info("Waiting for another job, which is training the same warm start.")
            waiting = True
        if not lock.is_locked:
            stop.raise_if_made("while waiting for the warm start")
    try:
        yield
    finally:
        lock.release()
