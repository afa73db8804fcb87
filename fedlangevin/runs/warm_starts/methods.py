"""The ways to a first point: trained, read from a file, or the model's own."""

import dataclasses
import logging
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple

from torch import Tensor

from fedlangevin.errors import InputError
from fedlangevin.potentials.base import batch_share
from fedlangevin.randomness import derive
from fedlangevin.runs.loop import Loop
from fedlangevin.runs.problem import Problem
from fedlangevin.runs.signals import StopRequest
from fedlangevin.runs.storage.checkpoints import Checkpoint
from fedlangevin.runs.warm_starts.cache import key, turn_to_train
from fedlangevin.runs.warm_starts.weights import read_weights
from fedlangevin.samplers.chain import Chain
from fedlangevin.samplers.curvature import largest_curvature
from fedlangevin.samplers.normalisation import estimate_statistics
from fedlangevin.samplers.sgd import SGD, LocalSGD
from fedlangevin.samplers.state import Saved
from fedlangevin.settings import (
    AUTO,
    BELOW_ONE,
    COUNT,
    NULL,
    PATH,
    POSITIVE,
    Length,
    Settings,
    setting,
)
from fedlangevin.transports.base import Traffic

log = logging.getLogger(__name__)

_MOST_AUTO_RATE = 0.05


class Context(NamedTuple):
    """What a warm start needs of its run."""

    problem: Problem
    scratch: Path
    stop: StopRequest


class Start(NamedTuple):
    """One chain's parameters and normalisation statistics, and what they cost."""

    x: Tensor
    statistics: Tensor
    traffic: Traffic


@dataclass(frozen=True, kw_only=True)
class WarmStart(Settings, ABC):
    section = "warm_start"
    name: ClassVar[str]
    pools_data: ClassVar[bool] = False

    def check(self, problem: Problem) -> None:
        """Refuse a problem that this cannot start, before the run has a folder."""

    @abstractmethod
    def start(self, chain: int, context: Context) -> Start: ...


@dataclass(frozen=True, kw_only=True)
class NoWarmStart(WarmStart):
    """The model's own weights. Statistics that it has never gathered are estimated."""

    name = "none"

    def start(self, chain: int, context: Context) -> Start:
        problem, traffic = context.problem, Traffic()
        x, statistics = problem.initial(chain), problem.plan.statistics
        if problem.model is not None and not problem.model.has_statistics():
            with problem.transport.charging(traffic):
                arguments = x[None, None], statistics, problem.plan.seed
                statistics = estimate_statistics(problem.transport, *arguments)
        return Start(x, statistics[0], traffic)


@dataclass(frozen=True, kw_only=True)
class WeightsWarmStart(WarmStart):
    """A `state_dict`, a safetensors file, or the last draws of another run."""

    file: str = setting(None, PATH | NULL, "A file of weights, or a run folder")

    name = "weights"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.file is None:
            raise InputError(
                "warm_start=weights needs a file or a run folder: add warm_start.file=PATH."
            )

    def check(self, problem: Problem) -> None:
        read_weights(Path(self.file).expanduser(), problem.model, 0)

    def start(self, chain: int, context: Context) -> Start:
        path = Path(self.file).expanduser()
        return Start(*read_weights(path, context.problem.model, chain), Traffic())


@dataclass(frozen=True, kw_only=True)
class PooledWarmStart(WarmStart):
    """The paper's: momentum SGD with a one-cycle schedule on the pooled data."""

    epochs: float = setting(20, POSITIVE, "Passes over the data")
    learning_rate: float | str = setting(
        "auto",
        POSITIVE | AUTO,
        "The cycle's peak, on the mean loss; `auto` is 0.05, or less if the curvature asks",
    )
    momentum: float = setting(0.9, BELOW_ONE, "As in torch's SGD")
    batch_size: int = setting(128, COUNT, "Examples a client; when pooled, in all")
    cache: str | None = setting(None, PATH | NULL, "A folder in which runs share what they train")

    name = "pooled"
    pools_data = True

    def optimiser(self) -> SGD:
        return SGD(momentum=self.momentum, batch_size=self.batch_size)

    def check(self, problem: Problem) -> None:
        if self.batch_size == 1 and problem.model is not None and problem.model.norms:
            raise InputError(
                "Batch normalisation cannot train on one example: raise warm_start.batch_size."
            )

    def start(self, chain: int, context: Context) -> Start:
        problem = context.problem
        initial = problem.initial(chain)[None, None]
        seed = derive(problem.plan.seed, "warm start", chain)
        folder = Path(self.cache).expanduser() if self.cache else context.scratch
        recipe = dataclasses.replace(self, epochs=float(self.epochs), cache=None)
        path = folder / f"{key(recipe, problem, initial, seed):016x}.safetensors"
        with turn_to_train(path, context.stop):
            tensors, numbers = self._train(initial, seed, Checkpoint(path), context)
        problem.transport.add(Traffic(**numbers.get("search", {})))
        traffic = Traffic(**numbers["counts"])
        if chain:  # All chains could have shared their rounds, as they do while sampling.
            traffic.rounds = 0
        return Start(tensors["x"][0, 0], tensors["statistics"][0], traffic)

    def _train(self, initial: Tensor, seed: int, checkpoint: Checkpoint, context: Context) -> Saved:
        """The last state."""
        plan, transport = context.problem.plan, context.problem.transport
        sizes = (sum(plan.sizes),) if self.pools_data else plan.sizes
        steps = math.ceil(self.epochs / batch_share(sizes, self.batch_size))
        saved = checkpoint.load()
        if saved is not None and saved[1]["iteration"] == steps:
            log.info("The warm start was already trained.")
            return saved
        length = Length(steps, log_every=steps, checkpoint_every=max(100, steps // 20)).filled_in()
        plan = dataclasses.replace(plan, seed=seed, chains=1, length=length)
        chain, search = Chain(self.optimiser(), transport, plan), Traffic()
        if saved is not None:
            with transport.charging(Traffic()):
                chain.restore(initial, *saved)
            search = Traffic(**saved[1].get("search", {}))
        else:
            with transport.charging(search):
                chain.start(initial, self._peak_step(chain, initial))

        def state() -> Saved:
            tensors, numbers = chain.save()
            return tensors, numbers | {"search": search.counts()}

        loop = Loop(chain, context.stop, "warm start", "warm_start.learning_rate")
        for _ in loop.rounds(lambda: checkpoint.save(*state())):
            pass
        checkpoint.forget_previous()
        return state()

    def _peak_step(self, chain: Chain, x: Tensor) -> float:
        examples = sum(chain.plan.sizes)
        if self.learning_rate != "auto":
            return float(self.learning_rate) / examples
        curvature = largest_curvature(chain.clients, chain.plan, x, self.batch_size, training=True)
        return min(_MOST_AUTO_RATE / examples, 0.25 / (chain.plan.clients * curvature))


@dataclass(frozen=True, kw_only=True)
class FederatedWarmStart(PooledWarmStart):
    """The same on every client, with an average every `local_steps`. It pools no data."""

    batch_size: int = 8
    local_steps: int = setting(5, COUNT, "Steps between averages")

    name = "federated"
    pools_data = False

    def optimiser(self) -> SGD:
        return LocalSGD(
            momentum=self.momentum, batch_size=self.batch_size, local_steps=self.local_steps
        )


WARM_STARTS = {
    kind.name: kind for kind in (FederatedWarmStart, PooledWarmStart, WeightsWarmStart, NoWarmStart)
}
