"""Trained warm starts, shared between runs under a key of all that determines them."""

import contextlib
import inspect
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
from torch import Tensor

from fedlangevin.data.dataset import digest
from fedlangevin.federation import World
from fedlangevin.potentials.likelihoods import Custom
from fedlangevin.potentials.network import NetworkPotential
from fedlangevin.potentials.predictor import Predictor
from fedlangevin.randomness import derive
from fedlangevin.runs.problem import Problem
from fedlangevin.runs.signals import StopRequest

log = logging.getLogger(__name__)

_TRAINING_VERSION = 1
"""Raise it when the same settings come to train differently."""
_LIBRARIES = ("torch", "pytorchcv", "fedlangevin")


def key(recipe: object, problem: Problem, initial: Tensor, seed: int) -> int:
    description, potential = problem.description, problem.potential
    parts = [
        _TRAINING_VERSION,
        recipe,
        seed,
        digest(initial),
        potential.prior_precision,
        potential.device.type,
        description["fingerprints"]["train"],
        *map(description.get, ("engine", "precision", "likelihood", "encoding", "augment")),
    ]
    if isinstance(potential, NetworkPotential):
        parts += _of_model(potential.predictor)
    return derive(*parts)


def _of_model(predictor: Predictor) -> list[object]:
    """A library's layers print their settings. The user's own are known by code and behaviour."""
    layers = list(predictor.model.module.modules())
    kinds = dict.fromkeys(type(layer).__name__ for layer in layers)
    parts: list[object] = [layers[0], digest(*predictor.model.fixed_state().values()), *kinds]
    own: list[Any] = [x for x in layers if type(x).__module__.split(".")[0] not in _LIBRARIES]
    if isinstance(predictor.likelihood, Custom):
        own.append(predictor.likelihood.function)
    if predictor.engine.is_random:
        parts += [layer.training for layer in layers]
    elif own:
        parts.append(f"{predictor.probe_loss():.5g}")
    for thing in own:
        plain = bool | int | float | str
        parts.append(
            {k: v for k, v in getattr(thing, "__dict__", {}).items() if isinstance(v, plain)}
        )
        with contextlib.suppress(OSError, TypeError):
            parts.append(inspect.getsource(thing if inspect.isfunction(thing) else type(thing)))
    return parts


@contextlib.contextmanager
def turn_to_train(path: Path, world: World, stop: StopRequest) -> Iterator[None]:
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
