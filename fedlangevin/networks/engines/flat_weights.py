"""The layers of the grouped engine that read weights, from views of the groups' flat vectors."""

from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fedlangevin.kernels import winograd
from fedlangevin.networks.model import FlatModel


class FlatWeights:
    """Each group's tensors by name, `[groups, ...]`. The module's other tensors are shared."""

    def __init__(self, model: FlatModel, tensors: Mapping[str, Tensor], groups: int) -> None:
        self._varying = {id(model.named_tensors[name]): t for name, t in tensors.items()}
        self._groups = groups

    def _of(self, held: Tensor) -> Tensor:
        """Return the value of one of the module's tensors in every group."""
        if id(held) in self._varying:
            return self._varying[id(held)]
        return held.expand(self._groups, *held.shape)

    def flat(self, module: nn.Module, role: str) -> Tensor | None:
        held = getattr(module, role)
        return None if held is None else self._of(held).flatten()

    def linear(self, linear: nn.Linear, x: Tensor) -> Tensor:
        weight = self._of(linear.weight)
        if not x.is_cpu and 1 in (x.shape[1], *linear.weight.shape):
            # The pass or its gradient would be a `bmm` of inner size 1, which CUDA must compile.
            y = (x[:, :, None] * weight[:, None]).sum(3)
            return y if linear.bias is None else y + self._of(linear.bias)[:, None]
        # W·xᵀ rather than x·Wᵀ leaves W's gradient in the flat tensor's own order.
        if linear.bias is None:
            return torch.bmm(weight, x.mT).mT
        return torch.baddbmm(self._of(linear.bias)[..., None], weight, x.mT).mT

    def convolution(self, conv: nn.Conv2d, norm: nn.BatchNorm2d | None, x: Tensor) -> Tensor:
        """Fold a frozen `norm` into the weights, which are far fewer than the activations."""
        weight = self._of(conv.weight)
        bias = None if conv.bias is None else self._of(conv.bias)
        if norm is not None:
            scale, shift = self._frozen_affine(norm)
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
            conv.groups * self._groups,
        )

    def _frozen_affine(self, norm: nn.BatchNorm2d) -> tuple[Tensor, Tensor]:
        assert norm.running_mean is not None and norm.running_var is not None
        scale = self._of(norm.weight) * (self._of(norm.running_var) + norm.eps).rsqrt()
        mean = self._of(norm.running_mean)
        return scale, torch.addcmul(self._of(norm.bias), mean, scale, value=-1)
