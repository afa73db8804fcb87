"""What each sampled tensor of a network is for, read from the module that holds it."""

import re
from contextlib import ExitStack
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from fedlangevin.config.settings import Record
from fedlangevin.networks.heads import through_module
from fedlangevin.networks.likelihoods.parameters import OF_LIKELIHOOD
from fedlangevin.networks.network import Network
from fedlangevin.randomness import seeded_globally

_OF_A_BIAS = re.compile(r"bias|beta|shift|offset|^b\d*$", re.IGNORECASE)
_OF_AN_EMBEDDING = re.compile(r"emb|token|^pos|^cls", re.IGNORECASE)


@dataclass(frozen=True)
class TensorKind(Record):
    kind: str
    """`matrix`, `head`, `adapter`, `embedding`, `gain`, `bias`, or a likelihood's own `noise`."""
    depth: int
    """How many modules a forward pass enters before the one that holds the tensor."""


def tensor_kinds(network: Network) -> dict[str, TensorKind]:
    """Return the kind of each sampled tensor, by name and in their order in the flat vector."""
    module, depths, found = network.model.module, _depths(network), {}
    for name, shape in network.model.parameters.shapes.items():
        if name.startswith(OF_LIKELIHOOD):
            found[name] = TensorKind("noise", len(depths))
            continue
        path, _, own_name = name.rpartition(".")
        tensor, holder = network.model.named_tensors[name], module.get_submodule(path)
        # A module that is never called, such as attention's `out_proj`, runs with its parent.
        while path and module.get_submodule(path) not in depths:
            path = path.rpartition(".")[0]
        depth = depths.get(module.get_submodule(path), 0)
        kind = _kind(holder, own_name, tensor.view(shape))
        found[name] = TensorKind("adapter" if is_adapter(name) and tensor.ndim > 1 else kind, depth)
    if matrices := [name for name, one in found.items() if one.kind == "matrix"]:
        head = max(reversed(matrices), key=lambda name: found[name].depth)
        found[head] = TensorKind("head", found[head].depth)
    return found


def is_adapter(name: str) -> bool:
    """Whether a parameter is a factor of a low-rank adapter, by PEFT's and loralib's names."""
    return "lora_" in name.lower()


def _kind(holder: nn.Module, name: str, tensor: Tensor) -> str:
    if isinstance(holder, nn.Embedding | nn.EmbeddingBag) or _OF_AN_EMBEDDING.search(name):
        return "embedding"
    if _OF_A_BIAS.search(name):
        return "bias"
    is_vector = sum(size > 1 for size in tensor.shape) <= 1 and name != "weight"
    if "norm" in type(holder).__name__.lower() and "Parametri" not in type(holder).__name__:
        return "gain"
    return "gain" if tensor.ndim < 2 or (is_vector and tensor.ndim > 2) else "matrix"


def _depths(network: Network) -> dict[nn.Module, int]:
    """Return the order in which a forward pass first enters each module."""
    depths: dict[nn.Module, int] = {}

    def note(entered: nn.Module, _: object) -> None:
        depths.setdefault(entered, len(depths))

    with ExitStack() as stack:
        for layer in network.model.module.modules():
            if not isinstance(layer, torch.jit.ScriptModule):  # It takes no hooks.
                stack.enter_context(layer.register_forward_pre_hook(note))
        with torch.no_grad(), seeded_globally(0, network.device):
            through_module(network, network.model.initial, network.engine.task.example_inputs)
    return depths
