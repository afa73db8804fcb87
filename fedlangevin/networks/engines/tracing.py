"""A module as a list of standard layers, read from it by `torch.fx`."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, fx, nn

from fedlangevin.networks.engines.base import EngineSpec, UnsupportedError, refuse_patches


class Add(nn.Module):
    """The sum of two activations of one shape."""


@dataclass(frozen=True, eq=False)
class Layer:
    module: nn.Module
    sources: tuple["Layer", ...]
    shape: tuple[int, ...]
    """The shape of one example's output."""


_AS_MODULE: dict[Any, Callable[..., nn.Module]] = {
    **dict.fromkeys([F.relu, torch.relu, "relu"], nn.ReLU),
    **dict.fromkeys([F.tanh, torch.tanh, "tanh"], nn.Tanh),
    **dict.fromkeys([F.sigmoid, torch.sigmoid, "sigmoid"], nn.Sigmoid),
    F.gelu: nn.GELU,
    F.silu: nn.SiLU,
    F.leaky_relu: nn.LeakyReLU,
    F.max_pool2d: nn.MaxPool2d,
    F.avg_pool2d: nn.AvgPool2d,
    F.adaptive_avg_pool2d: nn.AdaptiveAvgPool2d,
}
_RESHAPES = (torch.flatten, torch.reshape, "flatten", "reshape", "view")


def trace(task: EngineSpec) -> list[Layer]:
    """Return the layers in order of execution: first the input, and last the output."""
    module = task.model.module
    refuse_patches(module)
    graph = fx.Tracer().trace(module)
    interpreter = fx.Interpreter(module, garbage_collect_values=False, graph=graph)
    with torch.no_grad():
        interpreter.run(task.example_inputs.clone())
    layers: dict[fx.Node, Layer] = {}
    for node in graph.nodes:
        value = interpreter.env[node]
        if node.op != "output" and isinstance(value, Tensor):
            sources = tuple(layers[a] for a in node.args if isinstance(a, fx.Node) and a in layers)
            shape = tuple(value.shape[1:])
            layers[node] = Layer(_as_module(module, node, sources, shape), sources, shape)
            overwrites = getattr(layers[node].module, "inplace", False)
            if overwrites and len(node.all_input_nodes[0].users) > 1:
                raise UnsupportedError(f"{node.name!r} overwrites what another layer reads")
    return list(layers.values())


def _as_module(
    root: nn.Module, node: fx.Node, sources: tuple[Layer, ...], shape: tuple[int, ...]
) -> nn.Module:
    if node.op == "placeholder":
        return nn.Identity()
    if node.op == "call_module":
        return root.get_submodule(str(node.target))
    if node.target in _AS_MODULE:
        return _AS_MODULE[node.target](*node.args[1:], **node.kwargs)
    if node.target in _RESHAPES and len(shape) == 1:
        return nn.Flatten()
    is_sum = node.target in (operator.add, torch.add) and not node.kwargs
    if is_sum and [source.shape for source in sources] == [shape, shape]:
        return Add()
    raise UnsupportedError(f"it has no form for {node.name!r}")
