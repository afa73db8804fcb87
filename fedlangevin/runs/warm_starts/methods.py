"""What a warm start does, and the two that train nothing."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple

from torch import Tensor

from fedlangevin.errors import InputError
from fedlangevin.runs.problem import Problem
from fedlangevin.runs.signals import StopRequest
from fedlangevin.runs.warm_starts.weights import read_weights
from fedlangevin.samplers.normalisation import estimate_statistics
from fedlangevin.settings import (
    NULL,
    PATH,
    Settings,
    setting,
)
from fedlangevin.transports.base import Traffic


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

    def untrained(self, problem: Problem) -> Tensor:
        """The first chain's weights before any training."""
        return problem.initial(0)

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

    def untrained(self, problem: Problem) -> Tensor:
        return read_weights(Path(self.file).expanduser(), problem.model, 0)[0]

    def start(self, chain: int, context: Context) -> Start:
        path = Path(self.file).expanduser()
        return Start(*read_weights(path, context.problem.model, chain), Traffic())
