"""Many copies of a network as one wider network.

Images are `[examples, groups·channels, height, width]` in channels-last memory, so that the copies
are the groups of one convolution. Features are `[groups, examples, features]`, for `baddbmm`.
"""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fedlangevin.graphs import keep
from fedlangevin.networks.engines import packing
from fedlangevin.networks.engines.base import Engine, EngineSpec, Gradient, UnsupportedError
from fedlangevin.networks.engines.flat_weights import FlatWeights
from fedlangevin.networks.engines.tracing import Add, Layer, trace
from fedlangevin.potentials.base import Batch

Weights = FlatWeights | packing.PackedWeights
Operation = Callable[..., Tensor]

_POINTWISE = (nn.Tanh, nn.Sigmoid, nn.GELU, nn.SiLU, nn.LeakyReLU, nn.ELU, nn.Softplus, nn.Identity)
_POOLS = (nn.MaxPool2d, nn.AvgPool2d, nn.AdaptiveAvgPool2d, nn.AdaptiveMaxPool2d)
_DROPOUTS = (nn.Dropout, nn.Dropout2d)  # Only inactive dropout layers reach this engine.
_MOST_PACKED = 4
"""For how many numbers of groups packed weights are kept. Together they take a chunk at most."""


class GroupedEngine(Engine):
    name, can_replay = "grouped", True

    def __init__(self, task: EngineSpec) -> None:
        super().__init__(task)
        self._layers = trace(task)
        shapes = [layer.shape for layer in self._layers[1:]]
        if len(shapes[-1]) != 1 or any(len(shape) not in (1, 3) for shape in shapes):
            raise UnsupportedError("it handles only images and vectors of features")
        self._operations, self._folds = _operations(self._layers)
        self._packed: dict[int, packing.PackedWeights] = {}
        self._last_use = {source: layer for layer in self._layers for source in layer.sources}

    def side_by_side(self) -> int:
        # Unlike the engines that swap tensors into the module, this one only reads it.
        return torch.get_num_threads() if self.task.device.type == "cpu" else 1

    def forward(self, tensors: dict[str, Tensor], inputs: Tensor) -> Tensor:
        return self._through_layers(FlatWeights(self.model, tensors, len(inputs)), inputs)

    def _gradient_for_steps(self, x: Tensor, batch: Batch) -> Gradient:
        # The choice follows from the shapes alone, so that a resumed run rounds in the same way.
        groups, examples = batch.weights.shape
        is_small = _MOST_PACKED * packing.BUFFERS * x.nbytes <= self._chunk_bytes
        if x.is_cpu or not is_small or groups > self.capacity(examples) or self._packing is None:
            return self.gradient
        if groups not in self._packed:
            if len(self._packed) == _MOST_PACKED:
                del self._packed[next(iter(self._packed))]
            self._packed[groups] = packing.PackedWeights(self._packing, x)
        return partial(self._packed_gradient, self._packed[groups])

    @cached_property
    def _packing(self) -> packing.Packing | None:
        with suppress(UnsupportedError):
            modules = [layer.module for layer in self._layers[1:]]
            return packing.Packing(self.model, modules, self._folds)
        return None

    def _packed_gradient(
        self,
        weights: packing.PackedWeights,
        x: Tensor,
        statistics: Tensor,
        batch: Batch,
        prior_precision: float,
    ) -> tuple[Tensor, Tensor]:
        keep(weights)
        weights.load(x, statistics)
        with torch.enable_grad():
            with self._rounding(x.device):
                outputs = self._through_layers(weights, batch.inputs)
            losses = self.weighted_nll(outputs.to(x.dtype), batch, {})
        gradient = weights.gradient(losses)
        if prior_precision:
            gradient.add_(x, alpha=prior_precision)
        return gradient, losses.detach()

    def _through_layers(self, weights: Weights, inputs: Tensor) -> Tensor:
        if inputs.ndim == 5:
            inputs = inputs.permute(1, 3, 4, 0, 2).flatten(3).contiguous().permute(0, 3, 1, 2)
        else:
            inputs = inputs.reshape(len(inputs), inputs.shape[1], -1)
        values = {self._layers[0]: inputs}
        for layer, operation in self._operations.items():
            values[layer] = operation(weights, *(values[source] for source in layer.sources))
            for source in set(layer.sources):
                if self._last_use[source] is layer:
                    del values[source]
        return values[self._layers[-1]]


def _operations(
    layers: list[Layer],
) -> tuple[dict[Layer, Operation], dict[nn.Conv2d, nn.BatchNorm2d]]:
    """Return each layer's grouped form, fused with the next where it feeds only that one.

    Also return the frozen normalisation that is folded into each convolution that has one.
    """
    folds = {}
    uses = Counter(source for layer in layers for source in layer.sources)
    operations = {layer: _operation(layer) for layer in layers[1:]}
    for layer in layers[1:]:
        source = layer.sources[0]
        if uses[source] > 1 or source is layers[0]:
            continue
        before, after = source.module, layer.module
        if type(before) is nn.Conv2d and type(after) is nn.BatchNorm2d and _is_frozen(after):
            operations[source], operations[layer] = _convolution(before, after), _unchanged
            folds[before] = after
        elif type(before) is nn.ReLU and type(after) is nn.MaxPool2d:
            # Pool first: the two commute, and ReLU then has a quarter of the numbers.
            operations[source], operations[layer] = operations[layer], _relu
        elif type(after) is nn.ReLU and type(before) in (nn.BatchNorm2d, nn.Linear, Add):
            operations[layer] = lambda _, x: x.relu_()
        elif type(after) is Add and type(before) in (nn.BatchNorm2d, nn.Conv2d):
            operations[layer] = lambda _, x, y: x.add_(y)
    return operations, folds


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
        return lambda weights, x: weights.linear(module, x)
    if type(module) is nn.Conv2d and module.padding_mode == "zeros":
        return _convolution(module)
    if type(module) is nn.BatchNorm2d and module.affine:
        return _batch_norm(module)
    if type(module) is nn.GroupNorm and module.affine and on_images:
        return _group_norm(module)
    raise UnsupportedError(f"it has no form for this {kind.__name__}")


def _is_frozen(norm: nn.BatchNorm2d) -> bool:
    return norm.running_mean is not None


def _unchanged(_: Weights, x: Tensor) -> Tensor:
    return x


def _relu(_: Weights, x: Tensor) -> Tensor:
    return x.relu()


def _flatten(features: int) -> Operation:
    return lambda _, x: x.reshape(len(x), -1, features).transpose(0, 1)


def _convolution(conv: nn.Conv2d, norm: nn.BatchNorm2d | None = None) -> Operation:
    return lambda weights, x: weights.convolution(conv, norm, x)


def _batch_norm(norm: nn.BatchNorm2d) -> Operation:
    def apply(weights: Weights, x: Tensor) -> Tensor:
        roles = "running_mean", "running_var", "weight", "bias"
        mean, variance, weight, bias = (weights.flat(norm, role) for role in roles)
        return F.batch_norm(x, mean, variance, weight, bias, not _is_frozen(norm), eps=norm.eps)

    return apply


def _group_norm(norm: nn.GroupNorm) -> Operation:
    def apply(weights: Weights, x: Tensor) -> Tensor:
        sets = norm.num_groups * x.shape[1] // len(norm.weight)
        weight, bias = weights.flat(norm, "weight"), weights.flat(norm, "bias")
        return F.group_norm(x, sets, weight, bias, norm.eps)

    return apply
