"""The frozen weights that a run folder leaves out, because building the model gives them again."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from fedlangevin.data.dataset import digest
from fedlangevin.errors import InputError
from fedlangevin.potentials.frozen import shared_parameters
from fedlangevin.potentials.model import FlatModel
from fedlangevin.records import Tensors

_UNUSED = ".original_module."
"""PEFT keeps the first, random weights of a head under this name, beside those that it trains."""


def divide(
    model: FlatModel, build: Callable[[], nn.Module]
) -> tuple[Tensors, dict[str, Any] | None]:
    """The fixed tensors to store; and for the run's record, how to recognise the others."""
    fixed = model.fixed_state()
    if not (large := shared_parameters(model.module, model.parameters.shapes)):
        return fixed, None
    rebuilt = build().state_dict()
    names = [
        name
        for name in large
        if _UNUSED not in name and name in fixed and torch.equal(fixed[name], rebuilt[name].cpu())
    ]
    left_out = {id(large[name]) for name in names}
    stored = {name: t for name, t in fixed.items() if id(model.named_tensors[name]) not in left_out}
    return stored, {"names": names, "digest": digest(*map(fixed.__getitem__, names))}


def check(model: FlatModel, record: dict[str, Any]) -> None:
    if (left_out := record.get("frozen")) is None:
        return
    fixed = model.fixed_state()
    if digest(*(fixed[name] for name in left_out["names"] if name in fixed)) != left_out["digest"]:
        raise InputError(
            "This model's frozen weights are not those that the run began with, and its folder "
            "holds only the sampled part. Load the same pretrained weights into the model."
        )
