"""Grouped 3×3 convolutions of few channels on a CPU, as a function that autograd can follow."""

import ctypes
from typing import Any

import torch
from torch import Tensor, nn

from fedlangevin.kernels import compiler
from fedlangevin.kernels.compiler import address

CHANNELS = (16, 32, 48, 64)
"""The supported numbers of channels. With more, the transformed weights outgrow a core's cache."""
_PART = 16
"""How many examples a thread takes at a time. It is fixed, so threads never change the result."""


class _Shape(ctypes.Structure):
    _fields_ = [
        (name, ctypes.c_int64)
        for name in (
            "examples",
            "height",
            "width",
            "groups",
            "inputs",
            "outputs",
            "part",
            "threads",
        )
    ]


def suits(conv: nn.Conv2d) -> bool:
    """Whether the convolution has a shape that the kernels take."""
    return (
        (conv.kernel_size, conv.padding, conv.groups) == ((3, 3), (1, 1), 1)
        and conv.stride == conv.dilation == (1, 1)
        and {conv.in_channels, conv.out_channels} <= {*CHANNELS}
    )


def supports(conv: nn.Conv2d) -> bool:
    """Whether the kernels can run this convolution on this machine."""
    return (
        suits(conv)
        and conv.weight.dtype == torch.float32
        and compiler.has_wide_vectors()
        and compiler.load("winograd") is not None
    )


class Convolution(torch.autograd.Function):
    """A grouped 3×3 convolution by Winograd's method.

    x is `[examples, groups·in, height, width]`, the weight `[groups, out, in, 3, 3]` and the bias
    `[groups, out]`.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        x = x.contiguous(memory_format=torch.channels_last)
        ctx.save_for_backward(x, weight)
        return _convolved(x, weight.permute(0, 3, 4, 2, 1), bias)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_result: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), needed = ctx.saved_tensors, ctx.needs_input_grad
        d_result = d_result.contiguous(memory_format=torch.channels_last)
        d_x = None
        if needed[0]:
            d_x = _convolved(d_result, weight.permute(0, 3, 4, 1, 2).contiguous().flip(1, 2), None)
        if not any(needed[1:]):
            return d_x, None, None
        (groups, outputs, inputs), parts = weight.shape[:3], -(-len(x) // _PART)
        d_weight = x.new_empty(groups, parts, 3, 3, inputs, outputs)
        d_bias = x.new_empty(groups, parts, outputs)
        _call("weight_gradient", outputs, groups, x, d_result, d_weight, d_bias)
        d_weight = d_weight.sum(1) if parts > 1 else d_weight[:, 0]
        return d_x, d_weight.permute(0, 4, 3, 1, 2), d_bias.sum(1) if needed[2] else None


def _convolved(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    groups, outputs = len(weight), weight.shape[4]
    assert x.shape[1] == groups * weight.shape[3]
    shape = len(x), groups * outputs, *x.shape[2:]
    result = torch.empty(shape, dtype=x.dtype, memory_format=torch.channels_last)
    bias = None if bias is None else bias.contiguous()
    _call("convolve", outputs, groups, x, weight.contiguous(), bias, result)
    return result


def _call(name: str, outputs: int, groups: int, x: Tensor, *others: Tensor | None) -> None:
    assert all(t is None or (t.dtype == torch.float32 and t.is_cpu) for t in (x, *others))
    examples, channels, height, width = x.shape
    sizes = examples, height, width, groups, channels // groups, outputs
    shape = _Shape(*sizes, _PART, torch.get_num_threads())
    getattr(compiler.load("winograd"), name)(shape, *map(address, (x, *others)))
