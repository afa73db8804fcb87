"""Dropout under `torch.vmap`, with the masks that each group would draw alone on a CPU."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from fedlangevin.networks.engines.base import UnsupportedError


class GroupDropout:
    """Dropout for one pass, in which each group draws from a generator with its own seed."""

    def __init__(self, seeds: Sequence[int]) -> None:
        self._generators = [torch.Generator().manual_seed(seed) for seed in seeds]

    def __call__(
        self, input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
    ) -> Tensor:
        if not (self._generators and training and 0 < p < 1):
            return F.dropout(input, p, training, inplace)  # `vmap` refuses it if it would draw.
        factors = _Factors.apply(input.detach(), 1 - p, self._generators)
        return input.mul_(factors) if inplace else input * factors


class _Factors(torch.autograd.Function):
    """What dropout multiplies a tensor by. It is a `Function` only to have a rule for `vmap`."""

    @staticmethod
    def forward(like: Tensor, kept: float, generators: list[torch.Generator]) -> Tensor:
        raise UnsupportedError("it applies dropout to a constant")

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        """Save nothing, since the factors have no gradient."""

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Tensor, int]:
        like, kept, generators = args
        # Which entry gets which draw depends on the strides, so each group keeps its own.
        one = torch.empty_like(like.select(in_dims[0], 0))
        factors = one.new_empty_strided((info.batch_size, *one.shape), (one.numel(), *one.stride()))
        for group, generator in zip(factors, generators, strict=True):
            group.bernoulli_(kept, generator=generator)
        return factors.div_(kept), 0
