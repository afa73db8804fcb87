"""What a warm start does, and the two that train nothing."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.config.settings import (
    NULL,
    PATH,
    Settings,
    setting,
)
from fedlangevin.data.dataset import refuse_not_finite
from fedlangevin.errors import InputError
from fedlangevin.federation.transport import Traffic
from fedlangevin.networks.model import FlatModel
from fedlangevin.networks.tensors import named_as
from fedlangevin.records import Tensors, under
from fedlangevin.runs import frozen_part
from fedlangevin.runs.loop import RunCallbacks
from fedlangevin.runs.storage import files
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.runs.targets import Problem
from fedlangevin.samplers.runtime.normalisation import estimate_statistics


def read_weights(path: Path, model: FlatModel | None, chain: int) -> tuple[Tensor, Tensor]:
    """Read a chain's parameters and statistics, and load the fixed tensors into the model."""
    if model is None:
        raise InputError(
            "Gaussian clients have no model to load weights into: use warm_start=none."
        )
    if not path.exists():
        raise InputError(f"warm_start.file={path} does not exist. Check the path.")
    state = _last_draw(RunFolder(path), model, chain) if path.is_dir() else _state_dict(path)
    state = named_as(model.named_tensors, state)
    for name, held in model.named_tensors.items():
        if name not in state and not name.endswith("num_batches_tracked"):
            raise InputError(f"{path} has no {name!r}: give weights of the model that is sampled.")
        if name in state and state[name].shape != held.shape:
            raise InputError(
                f"{name!r} has shape {list(state[name].shape)} in {path}, but {list(held.shape)} "
                "in the model: give weights of the model that is sampled."
            )
    if extra := sorted(state.keys() - model.named_tensors.keys() - model.parameters.shapes.keys()):
        raise InputError(f"{path} has {extra[0]!r}, which the model lacks: choose the right model.")
    x, statistics = model.flatten(state)
    refuse_not_finite(x, f"{path}: the weight")
    model.load_fixed({name: state[name] for name in model.fixed_state() if name in state})
    return x, statistics


def _last_draw(folder: RunFolder, model: FlatModel, chain: int) -> Tensors:
    shapes = model.parameters.to_json()
    if list(named_as(shapes, folder.record().get("parameters", {})).items()) != list(
        shapes.items()
    ):
        raise InputError(f"The run {folder.path} sampled another model: choose the same one.")
    frozen_part.check(model, folder.record())
    last = folder.draws.last_shard()
    chain %= len(last["x"])
    fixed = under("fixed.", files.read_tensors(folder.start_file)[0])
    x = last["x"][chain, -1]
    return model.parameters.unflatten(x) | model.state_dict(x, last["statistics"][chain]) | fixed


def _state_dict(path: Path) -> Mapping[str, Tensor]:
    if path.suffix == ".safetensors":
        return files.read_tensors(path)[0]
    remedy = "Save it with torch.save(model.state_dict(), path), or as safetensors."
    try:
        # This reader builds tensors and containers only: it calls nothing that the file names.
        state = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError) as error:
        raise InputError(f"{path} is damaged, or holds more than tensors. {remedy}") from error
    if not isinstance(state, Mapping) or not all(isinstance(v, Tensor) for v in state.values()):
        raise InputError(f"{path} is not a plain state_dict. {remedy}")
    return state


class Context(NamedTuple):
    """What a warm start needs of its run."""

    problem: Problem
    scratch: Path
    stop: RunCallbacks
    draws_curve: bool = False
    """Whether to score the weights on the test data as they train."""


class Start(NamedTuple):
    """One chain's parameters and normalisation statistics, and what they cost."""

    x: Tensor
    statistics: Tensor
    traffic: Traffic
    curve: Sequence[dict[str, float]] = ()
    """Points of the run's curves from along the way, if the context asked for them."""


@dataclass(frozen=True, kw_only=True)
class WarmStart(Settings, ABC):
    section = "warm_start"
    name: ClassVar[str]
    pools_data: ClassVar[bool] = False

    def check(self, problem: Problem) -> None:
        """Refuse a problem that this cannot start, before the run has a folder."""

    def within(self, allowance: Cost, problem: Problem) -> tuple["WarmStart", Cost]:
        """Return a form of this warm start that fits the allowance, and about what it exchanges."""
        return self, Cost()

    def untrained(self, problem: Problem) -> Tensor:
        """Return the first chain's weights before any training."""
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
        is_needed = problem.model is not None and not problem.model.has_statistics()
        if is_needed and not problem.plan.measures_statistics:
            with problem.transport.charging(traffic):
                arguments = x[None, None], statistics, problem.plan.seed
                statistics = estimate_statistics(problem.transport, *arguments)
        if chain:  # All chains could have shared their rounds.
            traffic.rounds = 0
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
