"""All groups' weights in the order that the layers read them, for a device that pays by the call.

One gather rearranges every tensor, and one brings the gradient back. In between, the layers use
lasting views of the same buffers, and frozen normalisation is folded into all the convolutions of
one fan-in at once.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fedlangevin.networks.engines.base import UnsupportedError
from fedlangevin.networks.model import FlatModel

BUFFERS = 5
"""How many arrays of about the size of all groups' parameters `PackedWeights` keeps."""
_FOLDED_ROLES = ("gain", "shift", "bias", "mean", "variance")

Key = tuple[nn.Module, str]
"""A layer, and the role of one of its tensors."""


class Packing:
    """The order of one group's numbers. A packed vector has each tensor for all groups in turn.

    `folds` gives the frozen normalisation that is folded into a convolution.
    """

    def __init__(
        self,
        model: FlatModel,
        modules: Sequence[nn.Module],
        folds: Mapping[nn.Conv2d, nn.BatchNorm2d],
    ) -> None:
        d, s = model.parameters.size, model.statistics.size
        if model.of_likelihood.tensors:
            raise UnsupportedError("the likelihood has parameters")
        named = model.tensors(torch.arange(d), torch.arange(d, d + s))
        known = {id(model.named_tensors[name]): places for name, places in named.items()}

        def places_of(tensor: Tensor | None, module: nn.Module) -> Tensor:
            if id(tensor) not in known:
                raise UnsupportedError("a weight, a bias or a statistic is frozen")
            places = known[id(tensor)]
            if places.ndim == 4:
                return places.permute(0, 2, 3, 1)  # Channels last
            return places.t() if type(module) is nn.Linear else places

        self.folds = {conv: folds[conv] for conv in sorted(folds, key=_fan_in)}
        self.places: dict[Key, Tensor] = {
            (conv, "weight"): places_of(conv.weight, conv) for conv in self.folds
        }
        """Where each tensor's numbers lie in a row of the parameters, the statistics and a zero."""
        for at, role in enumerate(_FOLDED_ROLES):
            for conv, norm in self.folds.items():
                held = (norm.weight, norm.bias, conv.bias, norm.running_mean, norm.running_var)[at]
                zeros = torch.full((len(conv.weight),), d + s)
                self.places[conv, role] = zeros if held is None else places_of(held, conv)
        for module in modules:
            if module not in self.folds and module not in self.folds.values():
                for role in ("weight", "bias", "running_mean", "running_var"):
                    if (held := getattr(module, role, None)) is not None:
                        self.places[module, role] = places_of(held, module)
        self.sources = torch.cat([places.flatten() for places in self.places.values()])
        self.slots = self.sources.argsort()[:d]
        """Where each parameter lies among `sources`."""
        weighted = [module for module in modules if hasattr(module, "weight")]
        if (
            len(set(weighted)) < len(weighted)
            or (self.sources.bincount(minlength=d)[:d] != 1).any()
        ):
            raise UnsupportedError("a parameter is used twice, or not at all")
        self.width = d + s + 1

    def gathers(self, groups: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """Return the indices that pack the groups' rows, and those that unpack their parameters."""
        sizes = torch.tensor([places.numel() for places in self.places.values()])
        starts, strides = (t.repeat_interleave(sizes) for t in (sizes.cumsum(0) - sizes, sizes))
        firsts = (groups - 1) * starts + torch.arange(len(starts))
        group = torch.arange(groups, device=device)[:, None]
        positions = firsts.to(device) + group * strides.to(device)
        packing = positions.new_empty(positions.numel())
        packing[positions] = self.sources.to(device) + group * self.width
        return packing.int(), positions[:, self.slots.to(device)].flatten().int()


def _fan_in(conv: nn.Conv2d) -> int:
    return math.prod(conv.weight.shape[1:])


class _Filters(NamedTuple):
    """The folded convolutions of one fan-in, with a row for each output channel of each group."""

    raw: Tensor
    folded: Tensor
    gradient: Tensor
    scale: Tensor
    by_scale: Tensor
    """The gradient in the scale."""


class PackedWeights:
    """The buffers for a number of groups, and the layers that read them."""

    def __init__(self, packing: Packing, like: Tensor) -> None:
        self._groups, self._folds = len(like), packing.folds
        self._packing, self._unpacking = packing.gathers(self._groups, like.device)
        self._zeros = like.new_zeros(self._groups, 1)
        self._raw, self._gradient = (like.new_zeros(len(self._packing)) for _ in range(2))
        sizes = [self._groups * places.numel() for places in packing.places.values()]
        values, gradients = (
            dict(zip(packing.places, whole.split(sizes), strict=True))
            for whole in (self._raw, self._gradient)
        )
        if self._folds:
            values |= self._prepare_folding(like)
        self._values: dict[Key, Tensor] = {}
        self._leaves, self._parts = list[Tensor](), list[Tensor]()
        for key, places in packing.places.items():
            module, role = key
            self._values[key] = self._shaped(values[key], module, places.shape).detach()
            if role in ("weight", "shift" if module in self._folds else "bias"):
                self._leaves.append(self._values[key].requires_grad_())
                self._parts.append(self._shaped(gradients[key], module, places.shape))

    def _shaped(self, flat: Tensor, module: nn.Module, shape: Sequence[int]) -> Tensor:
        if type(module) is nn.Linear:
            return flat.view(self._groups, -1, shape[-1])
        return flat.view(-1, *shape[1:]).permute(0, 3, 1, 2) if len(shape) == 4 else flat

    def _prepare_folding(self, like: Tensor) -> dict[Key, Tensor]:
        """Make the views that folding uses, and return those that the layers read."""
        convs = list(self._folds)
        rows = [self._groups * len(conv.weight) for conv in convs]
        sizes = [self._groups * conv.weight.numel() for conv in convs]
        end = sum(sizes) + len(_FOLDED_ROLES) * sum(rows)
        self._channels, self._by_channels = (
            whole[sum(sizes) : end].chunk(len(_FOLDED_ROLES))
            for whole in (self._raw, self._gradient)
        )
        epsilons = torch.tensor([norm.eps for norm in self._folds.values()], dtype=like.dtype)
        self._epsilons = epsilons.repeat_interleave(torch.tensor(rows)).to(like.device)
        self._scale, self._shift = like.new_empty(sum(rows)), like.new_empty(sum(rows))
        folded, self._filters = like.new_empty(sum(sizes)), list[_Filters]()
        first = first_row = 0
        for fan_in, alike in groupby(convs, _fan_in):
            count = self._groups * sum(len(conv.weight) for conv in alike)
            numbers, channels = (
                slice(first, first + count * fan_in),
                slice(first_row, first_row + count),
            )
            raw, scaled, gradient = (
                whole[numbers].view(count, fan_in) for whole in (self._raw, folded, self._gradient)
            )
            scale, by_scale = self._scale[channels, None], self._by_channels[0][channels]
            self._filters.append(_Filters(raw, scaled, gradient, scale, by_scale))
            first, first_row = numbers.stop, channels.stop
        parts = {"weight": folded.split(sizes), "shift": self._shift.split(rows)}
        return {(conv, role): parts[role][at] for role in parts for at, conv in enumerate(convs)}

    @torch.no_grad()
    def load(self, x: Tensor, statistics: Tensor) -> None:
        """Take each group's parameters, `[groups, d]`, and statistics, `[groups, s]`."""
        rows = torch.cat([x, statistics, self._zeros], 1)
        torch.index_select(rows.view(-1), 0, self._packing, out=self._raw)
        torch.clear_autocast_cache()  # A caller's autocast would keep the old weights' casts.
        if self._folds:
            gain, shift, bias, mean, variance = self._channels
            inverse_spread, offset = variance.add_(self._epsilons).rsqrt_(), bias.sub_(mean)
            torch.mul(gain, inverse_spread, out=self._scale)
            torch.addcmul(shift, offset, self._scale, out=self._shift)
            for filters in self._filters:
                torch.mul(filters.raw, filters.scale, out=filters.folded)

    @torch.no_grad()
    def gradient(self, losses: Tensor) -> Tensor:
        """Return the gradient of the groups' losses at the loaded parameters, `[groups, d]`."""
        parts = torch.autograd.grad(
            losses, self._leaves, torch.ones_like(losses), materialize_grads=True
        )
        torch._foreach_copy_(self._parts, list(parts))
        if self._folds:
            # `load` has left the offset in the bias's place, and 1/σ in the variance's.
            _, _, offset, _, inverse_spread = self._channels
            by_gain, by_shift, by_bias, _, _ = self._by_channels
            for filters in self._filters:
                torch.sum(filters.gradient * filters.raw, 1, out=filters.by_scale)
                filters.gradient.mul_(filters.scale)
            by_gain.addcmul_(by_shift, offset).mul_(inverse_spread)
            torch.mul(by_shift, self._scale, out=by_bias)
        return self._gradient.index_select(0, self._unpacking).view(self._groups, -1)

    def flat(self, module: nn.Module, role: str) -> Tensor | None:
        return self._values.get((module, role))

    def linear(self, linear: nn.Linear, x: Tensor) -> Tensor:
        weight, bias = self._values[linear, "weight"], self.flat(linear, "bias")
        if 1 in (x.shape[1], *linear.weight.shape):
            # The pass or its gradient would be a `bmm` of inner size 1, which CUDA must compile.
            y = (x[..., None] * weight[:, None]).sum(2)
            return y if bias is None else y + bias
        return torch.bmm(x, weight) if bias is None else torch.baddbmm(bias, x, weight)

    def convolution(self, conv: nn.Conv2d, norm: nn.BatchNorm2d | None, x: Tensor) -> Tensor:
        weight = self._values[conv, "weight"]
        bias = self.flat(conv, "bias" if norm is None else "shift")
        groups = conv.groups * self._groups
        return F.conv2d(x, weight, bias, conv.stride, conv.padding, conv.dilation, groups)
