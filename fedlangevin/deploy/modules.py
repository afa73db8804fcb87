"""A module from Python as names and tensors, from which another process builds it. No pickle."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from fedlangevin.errors import InputError, first_line
from fedlangevin.models import specification
from fedlangevin.potentials.model import FlatModel
from fedlangevin.records import Tensors
from fedlangevin.settings import Record

_REMEDY = "Give a function that builds it, from a file that the sites can import."


@dataclass(frozen=True)
class DescribedModule(Record):
    layers: dict[str, Any]
    weights: Tensors | None = None
    """None for a function, which gives each chain its own."""
    frozen: tuple[str, ...] = ()
    evaluating: tuple[str, ...] = ()

    def build(self) -> nn.Module:
        module = specification.build(self.layers)
        if self.weights is not None:
            module.load_state_dict({k: v.clone() for k, v in self.weights.items()}, assign=True)
            for name, parameter in module.named_parameters():
                parameter.requires_grad_(name not in self.frozen)
            for name, layer in module.named_modules():
                layer.training = name not in self.evaluating
        return module


def described(
    model: nn.Module | Callable[[], nn.Module], outputs_of: Callable[[FlatModel], torch.Tensor]
) -> DescribedModule:
    """A module's arguments are read from its attributes, so its copy must prove to be the same."""
    if isinstance(model, functools.partial) and not model.args:
        return DescribedModule({"_target_": _name(model.func), **model.keywords})
    if not isinstance(model, nn.Module):
        return DescribedModule({"_target_": _name(model)})
    frozen = tuple(name for name, p in model.named_parameters() if not p.requires_grad)
    evaluating = tuple(name for name, layer in model.named_modules() if not layer.training)
    found = DescribedModule(_layers(model), dict(model.state_dict()), frozen, evaluating)
    try:
        ours, again = FlatModel(model), FlatModel(found.build())
        is_same = (
            repr(ours.module) == repr(again.module)
            and ours.parameters.shapes == again.parameters.shapes
        )
        is_same &= torch.equal(outputs_of(ours), outputs_of(again))
    except (InputError, RuntimeError) as error:
        raise InputError(
            f"The sites cannot build this model ({first_line(error)}). {_REMEDY}"
        ) from error
    if not is_same:
        raise InputError(f"Built again from its attributes, this model is another. {_REMEDY}")
    return found


def _layers(module: nn.Module) -> dict[str, Any]:
    if type(module) is nn.Sequential:
        children = {name: _layers(child) for name, child in module.named_children()}
        return {"_target_": specification.SEQUENCE, "layers": children}
    arguments: dict[str, Any] = {}
    for name in inspect.signature(type(module)).parameters:
        value = getattr(module, name, inspect.Parameter.empty)
        if name == "bias" and not isinstance(value, bool):
            arguments[name] = value is not None
        elif isinstance(value, nn.Module):
            arguments[name] = _layers(value)
        elif value is None or isinstance(value, int | float | str | tuple | list):
            arguments[name] = value
    return {"_target_": _name(type(module)), **arguments}


def _name(thing: Any) -> str:
    module, name = getattr(thing, "__module__", "__main__"), getattr(thing, "__qualname__", "<>")
    if getattr(nn, name, None) is thing:
        return f"torch.nn.{name}"
    if module == "__main__" or "<" in name:
        raise InputError(f"The sites cannot import {module}.{name}. {_REMEDY}")
    return (
        f"fedlangevin.models.{name}"
        if module.startswith("fedlangevin.models")
        else f"{module}.{name}"
    )
