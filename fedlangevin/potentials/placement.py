"""A user's tensors that `Module.to` does not know of, brought to the device that needs them."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

_ACROSS_DEVICES = (Tensor.to, Tensor.type_as, Tensor.copy_, Tensor.__setitem__)
_COPIES = WeakIdKeyDictionary()


def move_attributes(module: nn.Module, device: torch.device) -> None:
    """Plain tensors, also in lists, tuples and dicts."""
    for layer in module.modules():
        for name, held in vars(layer).items():
            if name not in ("_parameters", "_buffers", "_modules") and any(
                _is_constant(leaf) and leaf.device != device for leaf in tree_leaves(held)
            ):
                vars(layer)[name] = tree_map_only(_is_constant, lambda t: t.to(device), held)


def constants_following(device: torch.device | None) -> AbstractContextManager[Any]:
    """Inside, a constant on the host that meets a tensor of this device is copied there, once."""
    return nullcontext() if device is None or device.type == "cpu" else _Following()


class _Following(TorchFunctionMode):
    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = args, kwargs or {}
        away = [t.device for t in tree_leaves(given) if isinstance(t, Tensor) and not t.is_cpu]
        if away and function not in _ACROSS_DEVICES:
            given = tree_map_only(
                _is_constant, lambda t: _copy(t, away[0]) if t.is_cpu else t, given
            )
        return function(*given[0], **given[1])


def _copy(tensor: Tensor, device: torch.device) -> Tensor:
    if _COPIES.get(tensor, (None,))[0] != (state := (device, tensor._version)):
        _COPIES[tensor] = state, tensor.to(device)
    return _COPIES[tensor][1]


def _is_constant(value: Any) -> bool:
    """A trainable tensor is sampled, and is known by its identity."""
    return isinstance(value, Tensor) and not (
        value.requires_grad or isinstance(value, nn.Parameter)
    )
