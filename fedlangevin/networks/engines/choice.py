"""The choice of the fastest engine whose results agree with the module's own."""

import logging
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedlangevin.config.settings import Settings, one_of, setting
from fedlangevin.devices import onto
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

    An engine must agree on the CPU, and then on the device, whose kernels are others. The choice
    never follows from a timing.
    """
    (inputs, targets), name, precision = probe, computing.engine, computing.precision
    outputs, is_random, example_bytes = model.try_on(inputs)
    shape = outputs.shape[1:] if isinstance(inputs, Tensor) else None
    task = EngineSpec(model, likelihood, inputs, shape, example_bytes, is_random, precision, device)
    reason, has_failed_there = "", False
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
        model.move_to(device)
        if fault := _fault_on_device(engine, targets):
            reason = f"The {kind.name} engine runs this model on the CPU, but not on {device}"
            reason, has_failed_there = f"{reason}: {fault}", True
            if name == "auto":
                log.warning("%s. Trying a slower engine.", reason)
            model.move_to(torch.device("cpu"))
            continue
        if name == "auto" and kind in (VmapEngine, LoopEngine) and not has_failed_there:
            log.info("%s. Using the slower %s engine.", reason, kind.name)
        return engine
    raise InputError(f"{reason}. Use model.engine=auto.")


def _fault_on_device(engine: Engine, targets: Tensor | None) -> str | None:
    """Return why the engine fails on its accelerator, or None. The model must be there."""
    device = engine.task.device
    if device.type in ("cpu", "meta") or isinstance(engine, LoopEngine):  # Meta has no values.
        return None
    try:
        _compare(engine, targets, device)
        if engine.task.precision != "full":  # Attention has other kernels for bfloat16.
            _results(engine, *_two_groups(engine, targets, device))
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # A kernel that is missing or wrong fails in any way.
        return first_line(error)
    return None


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
    _compare(engine, targets, torch.device("cpu"))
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


def _compare(engine: Engine, targets: Tensor | None, device: torch.device) -> None:
    """Refuse an engine whose outputs or gradients differ from the loop's on two unlike groups.

    In-place operations and subclasses can escape a trace.
    """
    loop, groups = LoopEngine(engine.task), _two_groups(engine, targets, device)
    with engine.unrounded(), loop.unrounded():
        pairs = zip(_results(engine, *groups), _results(loop, *groups), strict=True)
    # Rounding can move a ReLU across its kink, so the tolerance is loose, except where it must
    # tell one dropout mask from another.
    tolerance = 1e-4 if engine.is_random else 0.02
    for found, wanted in pairs:
        if found.shape != wanted.shape or not (found - wanted).norm() <= tolerance * wanted.norm():
            raise UnsupportedError("its results differ from the module's own")


def _two_groups(
    engine: Engine, targets: Tensor | None, device: torch.device
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Return the points, statistics, inputs and targets of two unlike groups."""
    x, statistics = (tensor.repeat(2, 1) for tensor in engine.model.initial)
    x += 0.01 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    inputs = torch.stack([engine.task.example_inputs, engine.task.example_inputs.roll(1, 0)])
    targets = None if targets is None else onto(torch.stack([targets, targets]), device)
    return x.to(device), statistics.to(device), onto(inputs, device), targets


def _results(
    engine: Engine, x: Tensor, statistics: Tensor, inputs: Tensor, targets: Tensor | None
) -> list[Tensor]:
    """Return the groups' outputs and, given targets, their gradients without and with dropout."""
    parts = [slice(0, 1), slice(1, 2)] if isinstance(engine, LoopEngine) else [slice(None)]
    # The outputs come first, so that a refusal draws nothing.
    results = [torch.cat([engine.outputs(x[g], statistics[g], inputs[g]) for g in parts])]
    if targets is not None:
        for seeds in (None, np.arange(2)) if engine.is_random else (None,):
            batch = Batch(inputs, targets, x.new_ones(inputs.shape[:2]), seeds)
            results.append(engine.gradient(x, statistics, batch)[0])
    return results
