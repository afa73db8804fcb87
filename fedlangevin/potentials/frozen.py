"""Large frozen weights, of which all copies of a module have one between them."""

from collections.abc import Container
from typing import Any

from torch import nn

_LEAST_SHARED_BYTES = 2**20


def shared_parameters(module: nn.Module, sampled: Container[str]) -> dict[str, nn.Parameter]:
    """None, if copies of them would cost little. An embedding with `max_norm` writes to its own."""
    rewritten = {id(layer.weight) for layer in module.modules() if getattr(layer, "max_norm", None)}
    frozen = {
        name: parameter
        for name, parameter in module.named_parameters()
        if name not in sampled
        and type(parameter) is nn.Parameter
        and id(parameter) not in rewritten
    }
    return frozen if sum(p.nbytes for p in frozen.values()) > _LEAST_SHARED_BYTES else {}


def sharing(module: nn.Module, sampled: Container[str]) -> dict[int, Any]:
    """A memo for `deepcopy`. The copy's parameters are new objects on the same memory, so it can
    move or replace them, but must never write to them.
    """
    shared = shared_parameters(module, sampled).values()
    return {id(p): nn.Parameter(p.detach(), requires_grad=False) for p in shared}
