"""Trained warm starts, shared between runs under a key of all that determines them."""

import contextlib
import inspect
import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import Tensor

from fedlangevin.data.dataset import digest
from fedlangevin.federation.transport import Traffic
from fedlangevin.networks.network import Network
from fedlangevin.randomness import derive
from fedlangevin.records import Tensors
from fedlangevin.runs.loop import RunCallbacks
from fedlangevin.runs.resuming import behaviour
from fedlangevin.runs.storage.files import Checkpoint, Lock
from fedlangevin.runs.targets import Problem

log = logging.getLogger(__name__)

_TRAINING_VERSION = 1
"""Part of every key. Raise it when a change makes the same settings train differently."""
_LIBRARIES = ("torch", "pytorchcv", "fedlangevin")


def key(recipe: object, problem: Problem, initial: Tensor, seed: int) -> int:
    """Return a hash of everything that determines a trained warm start."""
    facts = problem.facts
    parts = [
        _TRAINING_VERSION,
        recipe,
        seed,
        digest(initial),
        [digest(v) if isinstance(v, Tensor) else v for v in vars(problem.plan.prior).values()],
        initial.device.type,
        facts["fingerprints"]["train"],
        *map(facts.get, ("engine", "precision", "likelihood", "encoding", "augment")),
    ]
    if problem.plan.availability < 1:
        parts.append(problem.plan.availability)
    if problem.network is not None:
        parts += _of_network(problem.network, problem, initial)
    return derive(*parts)


def _of_network(network: Network, problem: Problem, initial: Tensor) -> list[object]:
    """Return the parts of the key that identify the model and the likelihood.

    A library's layers print their settings. The user's own are identified by their source and by
    the losses that they give.
    """
    layers = list(network.model.module.modules())
    kinds = dict.fromkeys(type(layer).__name__ for layer in layers)
    parts: list[object] = [layers[0], digest(*network.model.fixed_state().values()), *kinds]
    likelihood = getattr(network.likelihood, "function", network.likelihood)
    users: list[Any] = [
        thing
        for thing in (*layers, likelihood)
        if type(thing).__module__.split(".")[0] not in _LIBRARIES
    ]
    if network.engine.is_random:
        parts += [layer.training for layer in layers]
    if users or likelihood is not network.likelihood:
        with problem.transport.charging(Traffic()):
            losses = behaviour(problem.transport, initial[0], problem.plan.statistics)
        parts += [f"{loss:.4g}" for loss in losses.flatten().tolist()]
    for thing in users:
        attributes = getattr(thing, "__dict__", {}).items()
        parts.append({k: v for k, v in attributes if isinstance(v, bool | int | float | str)})
        with contextlib.suppress(OSError, TypeError):
            parts.append(inspect.getsource(thing if inspect.isfunction(thing) else type(thing)))
    return parts


class CachedStart(Checkpoint):
    """A warm start's checkpoint, with a checksum: a damaged one would mislead every later run."""

    def save(self, tensors: Tensors, numbers: Any) -> None:
        super().save(tensors, numbers | {"checksum": _checksum(tensors, numbers)})

    def load(self) -> tuple[Tensors, Any] | None:
        if (saved := super().load()) is None:
            return None
        # Earlier releases stored no checksum.
        if saved[1].pop("checksum", None) in (None, _checksum(*saved)):
            return saved
        log.warning("The stored warm start is damaged, and is trained again.")
        self.forget()
        return None


def _checksum(tensors: Tensors, numbers: Any) -> str:
    values = digest(*(tensors[name] for name in sorted(tensors) if tensors[name].numel()))
    return f"{derive(values, sorted(tensors), json.dumps(numbers)):016x}"


@contextlib.contextmanager
def turn_to_train(path: Path, stop: RunCallbacks) -> Iterator[None]:
    """Lock a warm start, so that the first job that wants it trains it and the others wait."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if not (lock := Lock(path.with_suffix(".lock"))).acquire(1):
        log.info("Waiting for another job, which is training the same warm start.")
        while not lock.acquire(1):
            stop.raise_if_signalled("while waiting for the warm start")
    try:
        yield
    finally:
        lock.release()
