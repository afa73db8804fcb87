"""Objects described by plain data, `{"_target_": "package.Name", **arguments}`."""

import inspect
import pkgutil
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from fedlangevin.config.defaults import LINEAR_MODELS
from fedlangevin.config.settings import Record
from fedlangevin.data.encoding import Encoding
from fedlangevin.errors import InputError, first_line

LINEAR = set(LINEAR_MODELS)
TIMM, HUGGINGFACE = "fedlangevin.models.timm", "fedlangevin.models.huggingface"
BUILT_IN = (
    {TIMM, HUGGINGFACE}
    | LINEAR
    | {f"fedlangevin.models.{name}" for name in ("lenet5", "mlp", "resnet20")}
)
SEQUENCE = "fedlangevin.models.specification.sequence"
_NOT_ARGUMENTS = ("name", "engine", "precision")


@dataclass(frozen=True)
class DescribedModule(Record):
    """A module as names and tensors, from which another process builds it without pickle."""

    layers: dict[str, Any]
    weights: dict[str, Tensor] | None = None
    """The module's `state_dict`, or None for a function that gives each chain its own weights."""
    frozen: tuple[str, ...] = ()
    evaluating: tuple[str, ...] = ()

    def __call__(self) -> nn.Module:
        module = build(self.layers)
        if self.weights is not None:
            module.load_state_dict({k: v.clone() for k, v in self.weights.items()}, assign=True)
            for name, parameter in module.named_parameters():
                parameter.requires_grad_(name not in self.frozen)
            for name, layer in module.named_modules():
                layer.training = name not in self.evaluating
        return module


def sequence(layers: dict[str, nn.Module]) -> nn.Module:
    return nn.Sequential(OrderedDict(layers))


def resolve(target: str) -> Callable[..., Any]:
    try:
        return pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"Cannot import {target} ({first_line(error)}). Check the name, and install its "
            "package or run from the folder that holds it."
        ) from error


def build(specification: Any, **offered: Any) -> Any:
    """Call the target with its arguments, and with those of `offered` that it names."""
    if isinstance(specification, list):
        return [build(item) for item in specification]
    if not isinstance(specification, Mapping):
        return specification
    arguments = {key: build(value) for key, value in specification.items() if key != "_target_"}
    if "_target_" not in specification:
        return arguments
    target = resolve(specification["_target_"])
    named = inspect.signature(target).parameters
    try:
        return target(**{key: offered[key] for key in offered if key in named} | arguments)
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot build {specification['_target_']} ({first_line(error)}). Check its "
            "arguments; a new one is added as +model.NAME=VALUE."
        ) from error


def build_model(section: Mapping[str, Any], encoding: Encoding, outputs: int) -> nn.Module:
    """Build the module that a config's `model` section describes."""
    named = {key: value for key, value in section.items() if key not in _NOT_ARGUMENTS}
    if section["_target_"] in (TIMM, HUGGINGFACE):
        named["name"] = str(section["name"])
    if section["_target_"] == TIMM:
        named["pixels"] = encoding.pixels
    model = build(named, input_shape=tuple(encoding.shape), outputs=outputs)
    if not isinstance(model, nn.Module):
        raise InputError(f"model._target_={section['_target_']} must give a torch.nn.Module.")
    return model


def targets(specification: Any) -> set[str]:
    """Return every name that `build` would import."""
    if isinstance(specification, list):
        return set().union(*map(targets, specification))
    if not isinstance(specification, Mapping):
        return set()
    named = {str(specification["_target_"])} if "_target_" in specification else set()
    return named | targets(list(specification.values()))


def as_function(model: Any) -> Callable[[], nn.Module]:
    """Return a function that gives the user's module, from the module or from its builder."""

    def build() -> nn.Module:
        module = model() if callable(model) and not isinstance(model, nn.Module) else model
        if not isinstance(module, nn.Module):
            raise InputError(
                f"The model is a {type(module).__name__}: give a torch module, or a function "
                "without arguments that returns one."
            )
        return module

    return build
