"""A sampler's state as plain tensors and numbers, so that a new sampler resumes for free."""

from typing import Any

import torch
from torch import Tensor

from fedlangevin.samplers.base import Sampler


def save_state(sampler: Sampler) -> tuple[dict[str, Tensor], dict[str, Any]]:
    tensors = {name: value for name, value in vars(sampler).items() if isinstance(value, Tensor)}
    tensors["x"] = _compact(sampler.x)
    numbers: dict[str, Any] = {
        "iteration": sampler.iteration,
        "h": sampler.h,
        "counts": dict(sampler.federation.counts),
        "drift": None if sampler.federation.drift is None else float(sampler.federation.drift),
    }
    if sampler.optimizer is not None:
        numbers["lr"] = sampler.optimizer.param_groups[0]["lr"]
        for name, value in sampler.optimizer.state[sampler.x].items():
            if value is not None:
                tensors[f"optimizer.{name}"] = _compact(value)
    return tensors, numbers


def restore_state(sampler: Sampler, tensors: dict[str, Tensor], numbers: dict[str, Any]) -> None:
    """Start a bound sampler from a saved state."""
    tensors = {
        name: value.to(sampler.potential.device, copy=True) for name, value in tensors.items()
    }
    sampler.start(tensors["x"][:, :1], tensors["statistics"], numbers["h"])
    sampler.x.copy_(_own(tensors.pop("x"), sampler))
    sampler.iteration = numbers["iteration"]
    sampler.federation.counts, sampler.federation.drift = numbers["counts"], numbers["drift"]
    for name, value in tensors.items():
        if sampler.optimizer is not None and name.startswith("optimizer."):
            state = sampler.optimizer.state[sampler.x]
            state[name.removeprefix("optimizer.")] = (
                _own(value, sampler).expand_as(sampler.x).clone()
            )
        else:
            setattr(sampler, name, value)
    if sampler.optimizer is not None:
        sampler.optimizer.param_groups[0]["lr"] = numbers["lr"]


def _own(x: Tensor, sampler: Sampler) -> Tensor:
    local = sampler.potential.local
    return x if x.shape[1] == 1 else x[:, local.start : local.stop]


def _compact(x: Tensor) -> Tensor:
    """After a round all clients agree, and one copy then serves any number of ranks."""
    return x[:, :1] if torch.equal(x, x[:, :1].expand_as(x)) else x
