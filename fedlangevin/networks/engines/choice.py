"""The choice of the fastest engine whose results agree with the module's own."""

import logging
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedlangevin.config.settings import Settings, one_of, setting
from fedlangevin.errors import InputError, first_line
from fedlangevin.networks.engines.base import Engine, EngineSpec, UnsupportedError
from fedlangevin.networks.engines.closed_form import ClosedFormEngine
from fedlangevin.networks.engines.compiled import CompiledEngine
from fedlangevin.networks.engines.functional import LoopEngine, VmapEngine
from fedlangevin.networks.engines.grouped import GroupedEngine
from fedlangevin.networks.likelihoods.base import Likelihood
from fedlangevin.networks.model import FlatModel
from fedlangevin.potentials.base import Batch

log = logging.getLogger(__name__)

_FASTEST_FIRST = (ClosedFormEngine, CompiledEngine, GroupedEngine, VmapEngine, LoopEngine)


@dataclass(frozen=True)
class EngineConfig(Settings):
    """How the passes through a model are made."""

    section = "model"

    engine: str = setting(
        "auto",
        one_of("auto", "loop", "vmap", "grouped", "compiled", "closed_form"),
        "[How gradients are batched](performance.md#engines)",
    )
    precision: str = setting(
        "full",
        one_of("full", "bfloat16"),
        "`bfloat16` rounds the passes; parameters, noise and updates keep their type",
    )


def choose_engine(
    computing: EngineConfig,
    model: FlatModel,
    likelihood: Likelihood,
    probe: tuple[Any, Tensor | None],
    device: torch.device,
) -> Engine:
    """Return the engine that is asked for; for `auto`, the fastest that can run the model.

    The choice follows from the model and the device, never from a timing.
    """
    (inputs, targets), name, precision = probe, computing.engine, computing.precision
    outputs, is_random, example_bytes = model.try_on(inputs)
    shape = outputs.shape[1:] if isinstance(inputs, Tensor) else None
    task = EngineSpec(model, likelihood, inputs, shape, example_bytes, is_random, precision, device)
    reason = ""
    for kind in _FASTEST_FIRST:
        if name not in ("auto", kind.name):
            continue
        try:
            engine = _checked(kind, task, targets)
        except Exception as error:  # Tracing and vmap fail in any way the user's code can.
            if kind is LoopEngine:
                raise
            reason = f"The {kind.name} engine cannot run this model: {first_line(error)}"
            continue
        if name == "auto" and kind in (VmapEngine, LoopEngine):
            log.info("%s. Using the slower %s engine.", reason, kind.name)
        model.move_to(device)
        return engine
    raise InputError(f"{reason}. Use model.engine=auto.")


def _checked(kind: type[Engine], task: EngineSpec, targets: Tensor | None) -> Engine:
    if kind is LoopEngine:
        return _differentiable(LoopEngine(task), targets)
    if task.output_shape is None:
        raise UnsupportedError("its batches are sparse, or made by a collate_fn")
    if task.model.fields is not None and kind is not VmapEngine:
        raise UnsupportedError("the model takes several tensors")
    if task.is_random and (kind is not VmapEngine or task.device.type != "cpu"):
        raise UnsupportedError("the model draws random numbers, as dropout does")
    engine = kind(task)
    loop = LoopEngine(task)
    with engine.unrounded(), loop.unrounded():
        _compare(engine, loop, targets)
    return engine


def _differentiable(engine: LoopEngine, targets: Tensor | None) -> LoopEngine:
    """Try one gradient with the loop engine, so that a failure comes before the long work."""
    if targets is not None:
        x, statistics = (tensor[None] for tensor in engine.model.initial)
        inputs = engine.task.example_inputs
        groups = inputs[None] if isinstance(inputs, Tensor) else [inputs]
        batch = Batch(groups, targets[None], x.new_ones(1, len(targets)))
        with warnings.catch_warnings():
            # A re-entrant checkpoint gives this warning, and leaves its layers out of the gradient.
            warnings.filterwarnings("error", "None of the inputs have requires_grad")
            try:
                engine.gradient(x, statistics, batch)
            except (RuntimeError, UserWarning) as error:
                raise InputError(
                    f"The model has no gradient ({first_line(error)}). If it uses gradient "
                    "checkpointing, set use_reentrant=False."
                ) from error
    return engine


def _compare(engine: Engine, loop: LoopEngine, targets: Tensor | None) -> None:
    """Refuse an engine whose outputs or gradients differ from the loop's on two unlike groups.

    In-place operations and subclasses can escape a trace.
    """
    x, statistics = (tensor.repeat(2, 1) for tensor in engine.model.initial)
    x += 0.01 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    inputs = torch.stack([engine.task.example_inputs, engine.task.example_inputs.roll(1, 0)])
    outputs = engine.outputs(x, statistics, inputs)  # First, so that a refusal draws nothing.
    expected = [loop.outputs(x[[g]], statistics[[g]], inputs[[g]]) for g in range(2)]
    pairs = [(outputs, torch.cat(expected))]
    if targets is not None:
        for seeds in (None, np.arange(2)) if engine.is_random else (None,):
            weights = x.new_ones(inputs.shape[:2])
            batch = Batch(inputs, torch.stack([targets, targets]), weights, seeds)
            pairs.append(
                (engine.gradient(x, statistics, batch)[0], loop.gradient(x, statistics, batch)[0])
            )
    # Rounding can move a ReLU across its kink, so the tolerance is loose, except where it must
    # tell one dropout mask from another.
    tolerance = 1e-4 if engine.is_random else 0.02
    for found, wanted in pairs:
        if found.shape != wanted.shape or not (found - wanted).norm() <= tolerance * wanted.norm():
            raise UnsupportedError("its results differ from the module's own")
