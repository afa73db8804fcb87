"""Many copies of a network as one wider network.

Images are `[examples, groups·channels, height, width]` in channels-last memory, so that the copies
are the groups of one convolution. Features are `[groups, examples, features]`, for `baddbmm`.
"""

from collections import Counter
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fedlangevin.kernels import winograd
from fedlangevin.networks.engines.base import Engine, EngineSpec, UnsupportedError
from fedlangevin.networks.engines.tracing import Add, Layer, trace

Lookup = Callable[[Tensor], Tensor]
"""A function from one of the module's tensors to its value in every group, `[groups, ...]`."""
Operation = Callable[..., Tensor]

_POINTWISE = (nn.Tanh, nn.Sigmoid, nn.GELU, nn.SiLU, nn.LeakyReLU, nn.ELU, nn.Softplus, nn.Identity)
_POOLS = (nn.MaxPool2d, nn.AvgPool2d, nn.AdaptiveAvgPool2d, nn.AdaptiveMaxPool2d)
_DROPOUTS = (nn.Dropout, nn.Dropout2d)  # Only inactive dropout layers reach this engine.


class GroupedEngine(Engine):
    name, can_replay = "grouped", True

    def __init__(self, task: EngineSpec) -> None:
        super().__init__(task)
        self._layers = trace(task)
        shapes = [layer.shape for layer in self._layers[1:]]
        if len(shapes[-1]) != 1 or any(len(shape) not in (1, 3) for shape in shapes):
            raise UnsupportedError("it handles only images and vectors of features")
        self._operations = _operations(self._layers)
        self._last_use = {source: layer for layer in self._layers for source in layer.sources}

    def side_by_side(self) -> int:
        # Unlike the engines that swap tensors into the module, this one only reads it.
        return torch.get_num_threads() if self.task.device.type == "cpu" else 1

    def forward(self, tensors: dict[str, Tensor], inputs: Tensor) -> Tensor:
        groups = len(inputs)
        varying = {id(self.model.named_tensors[name]): tensor for name, tensor in tensors.items()}

        def lookup(held: Tensor) -> Tensor:
            return varying[id(held)] if id(held) in varying else held.expand(groups, *held.shape)

        if inputs.ndim == 5:
            inputs = inputs.permute(1, 3, 4, 0, 2).flatten(3).contiguous().permute(0, 3, 1, 2)
        else:
            inputs = inputs.reshape(groups, inputs.shape[1], -1)
        values = {self._layers[0]: inputs}
        for layer, operation in self._operations.items():
            values[layer] = operation(lookup, *(values[source] for source in layer.sources))
            for source in set(layer.sources):
                if self._last_use[source] is layer:
                    del values[source]
        return values[self._layers[-1]]


def _operations(layers: list[Layer]) -> dict[Layer, Operation]:
    """Return each layer's grouped form, fused with the next where it feeds only that one."""
    uses = Counter(source for layer in layers for source in layer.sources)
    operations = {layer: _operation(layer) for layer in layers[1:]}
    for layer in layers[1:]:
        source = layer.sources[0]
        if uses[source] > 1 or source is layers[0]:
            continue
        before, after = source.module, layer.module
        if type(before) is nn.Conv2d and type(after) is nn.BatchNorm2d and _is_frozen(after):
            operations[source], operations[layer] = _convolution(before, after), _unchanged
        elif type(before) is nn.ReLU and type(after) is nn.MaxPool2d:
            # Pool first: the two commute, and ReLU then has a quarter of the numbers.
            operations[source], operations[layer] = operations[layer], _relu
        elif type(after) is nn.ReLU and type(before) in (nn.BatchNorm2d, nn.Linear, Add):
            operations[layer] = lambda _, x: x.relu_()
        elif type(after) is Add and type(before) in (nn.BatchNorm2d, nn.Conv2d):
            operations[layer] = lambda _, x, y: x.add_(y)
    return operations


def _operation(layer: Layer) -> Operation:
    module, kind = layer.module, type(layer.module)
    on_images = len(layer.sources[0].shape) == 3
    if kind is nn.ReLU:
        return _relu
    if kind in _DROPOUTS:
        return _unchanged
    if kind in _POINTWISE or (kind in _POOLS and on_images):
        return lambda _, x: module.forward(x)
    if kind is Add:
        return lambda _, x, y: x + y
    if kind is nn.Flatten and len(layer.shape) == 1:
        return _flatten(layer.shape[0]) if on_images else _unchanged
    if type(module) is nn.Linear and not on_images:
        return _linear(module)
    if type(module) is nn.Conv2d and module.padding_mode == "zeros":
        return _convolution(module)
    if type(module) is nn.BatchNorm2d and module.affine:
        return _batch_norm(module)
    if type(module) is nn.GroupNorm and module.affine and on_images:
        return _group_norm(module)
    raise UnsupportedError(f"it has no form for this {kind.__name__}")


def _is_frozen(norm: nn.BatchNorm2d) -> bool:
    return norm.running_mean is not None


def _unchanged(_: Lookup, x: Tensor) -> Tensor:
    return x


def _relu(_: Lookup, x: Tensor) -> Tensor:
    return x.relu()


def _flatten(features: int) -> Operation:
    return lambda _, x: x.reshape(len(x), -1, features).transpose(0, 1)


def _linear(linear: nn.Linear) -> Operation:
    def apply(lookup: Lookup, x: Tensor) -> Tensor:
        if not x.is_cpu and 1 in (x.shape[1], *linear.weight.shape):
            # The pass or its gradient would be a `bmm` of inner size 1, which CUDA must compile.
            y = (x[:, :, None] * lookup(linear.weight)[:, None]).sum(3)
            return y if linear.bias is None else y + lookup(linear.bias)[:, None]
        # W·xᵀ rather than x·Wᵀ leaves W's gradient in the flat tensor's own order.
        if linear.bias is None:
            return torch.bmm(lookup(linear.weight), x.mT).mT
        return torch.baddbmm(lookup(linear.bias)[..., None], lookup(linear.weight), x.mT).mT

    return apply


def _convolution(conv: nn.Conv2d, norm: nn.BatchNorm2d | None = None) -> Operation:
    """Return a convolution's grouped form.

    A frozen `norm` is folded into the weights, which are far fewer than the activations.
    """

    def apply(lookup: Lookup, x: Tensor) -> Tensor:
        weight = lookup(conv.weight)
        bias = None if conv.bias is None else lookup(conv.bias)
        if norm is not None:
            scale, shift = _frozen_affine(lookup, norm)
            weight = weight * scale[..., None, None, None]
            bias = shift if bias is None else torch.addcmul(shift, bias, scale)
        if x.is_cpu and not torch.is_autocast_enabled("cpu") and winograd.supports(conv):
            return winograd.Convolution.apply(x, weight, bias)
        return F.conv2d(
            x,
            weight.flatten(0, 1).contiguous(memory_format=torch.channels_last),
            None if bias is None else bias.flatten(),
            conv.stride,
            conv.padding,
            conv.dilation,
            conv.groups * len(weight),
        )

    return apply


def _frozen_affine(lookup: Lookup, norm: nn.BatchNorm2d) -> tuple[Tensor, Tensor]:
    assert norm.running_mean is not None and norm.running_var is not None
    scale = lookup(norm.weight) * (lookup(norm.running_var) + norm.eps).rsqrt()
    return scale, torch.addcmul(lookup(norm.bias), lookup(norm.running_mean), scale, value=-1)


def _batch_norm(norm: nn.BatchNorm2d) -> Operation:
    def apply(lookup: Lookup, x: Tensor) -> Tensor:
        owned = (norm.running_mean, norm.running_var, norm.weight, norm.bias)
        mean, variance, weight, bias = (t if t is None else lookup(t).flatten() for t in owned)
        return F.batch_norm(x, mean, variance, weight, bias, not _is_frozen(norm), eps=norm.eps)

    return apply


def _group_norm(norm: nn.GroupNorm) -> Operation:
    def apply(lookup: Lookup, x: Tensor) -> Tensor:
        weight, bias = lookup(norm.weight), lookup(norm.bias)
        sets = norm.num_groups * len(weight)
        return F.group_norm(x, sets, weight.flatten(), bias.flatten(), norm.eps)

    return apply
