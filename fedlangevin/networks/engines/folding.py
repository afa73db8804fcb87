"""Attention and linear layers in forms that `torch.vmap` runs as one call for all groups.

Left alone, `vmap` warns and runs fused attention group by group, and gives a linear layer on
sequences a copy of its weight for each example.
"""

from functools import partial
from types import FunctionType
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from fedlangevin.networks.engines.dropout import GroupDropout

_LARGEST_BATCH = 2**16 - 1
"""CUDA's fused attention gives each example a block along an axis that has no more than this."""


class Folding(TorchFunctionMode):
    """A context that folds dimensions into the batch of attention and of linear layers.

    Inside it, torch's transformer layers also leave their path for inference, which `vmap` can
    only loop over. `dropout` takes the place of torch's, in attention too.
    """

    def __init__(self, dropout: GroupDropout) -> None:
        super().__init__()
        self._forms: dict[Any, Any] = {
            F.linear: _linear,
            F.dropout: dropout,
            F.scaled_dot_product_attention: partial(_attention, dropout),
        }

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function is F.multi_head_attention_forward:
            with self:
                return _multi_head_attention(*args, **kwargs)
        return self._forms.get(function, function)(*args, **kwargs)


# torch's own function hands itself to a context whole, which hides the calls that it makes. This
# is the same code without that first step.
_multi_head_attention = FunctionType(
    F.multi_head_attention_forward.__code__,
    vars(F) | {"has_torch_function": lambda _: False},
    argdefs=F.multi_head_attention_forward.__defaults__,
)


def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if input.ndim <= 2:
        return F.linear(input, weight, bias)
    return F.linear(input.flatten(0, -2), weight, bias).unflatten(0, input.shape[:-1])


def _attention(
    dropout: GroupDropout,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:
    if not dropout_p:
        options = {"is_causal": is_causal, "scale": scale, "enable_gqa": enable_gqa}
        return _FusedAttention.apply(query, key, value, attn_mask, options)
    # No fused kernel takes a seed for each group, and on a CPU none has dropout at all.
    if enable_gqa:
        key, value = (t.repeat_interleave(query.size(-3) // t.size(-3), -3) for t in (key, value))
    scores = (query * (query.size(-1) ** -0.5 if scale is None else scale)) @ key.mT
    if is_causal:
        attn_mask = torch.ones(scores.shape[-2:], dtype=torch.bool, device=scores.device).tril()
    if attn_mask is None:
        return dropout(scores.softmax(-1), dropout_p) @ value
    if attn_mask.dtype == torch.bool:
        attn_mask = torch.where(attn_mask, 0.0, -torch.inf).to(scores.dtype)
    # As in torch, a query that may see no key gives zeros, and not NaN.
    is_blind = (attn_mask == -torch.inf).all(-1, keepdim=True)
    weights = (scores + attn_mask.masked_fill(is_blind, 0)).softmax(-1)
    return (dropout(weights, dropout_p) @ value) * ~is_blind


class _FusedAttention(torch.autograd.Function):
    """Attention with a rule for `vmap`.

    The rule sees plain tensors, so torch chooses its kernel and records its backward pass as it
    does for any batch. torch's own rule for CUDA can leave out the logsumexp that this pass needs.
    """

    @staticmethod
    def forward(
        query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, options: dict[str, Any]
    ) -> Tensor:
        return F.scaled_dot_product_attention(query, key, value, mask, **options)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        """Save nothing: `forward` runs only on constants, which are the same in all groups."""

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Tensor, int]:
        *given, options = args
        tensors = [
            tensor[None] if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(given, in_dims, strict=False)
            if tensor is not None
        ]
        rank = max(tensor.ndim for tensor in tensors)
        # Each becomes [groups, ..., heads, rows, columns], with ones where it is broadcast.
        tensors = [t[(slice(None), *[None] * (max(rank, 4) - t.ndim))] for t in tensors]
        batch = torch.broadcast_shapes(*(tensor.shape[:-3] for tensor in tensors))

        def fold(tensor: Tensor) -> Tensor:
            return tensor.expand(*batch, -1, -1, -1).flatten(0, -4)

        query, key, value = map(fold, tensors[:3])
        mask = None
        if len(tensors) == 4:
            is_shared = tensors[3].shape[:-3].numel() == 1
            mask = tensors[3].flatten(0, -4) if is_shared else fold(tensors[3])
        outputs = _in_batches(query, key, value, mask, options).unflatten(0, batch)
        return outputs.squeeze(1) if rank < 4 else outputs, 0


def _in_batches(
    query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None, options: dict[str, Any]
) -> Tensor:
    """Return torch's attention, in as few calls as its kernels allow."""
    if len(query) <= _LARGEST_BATCH:
        return F.scaled_dot_product_attention(query, key, value, mask, **options)
    parts = []
    for first in range(0, len(query), _LARGEST_BATCH):
        rows = slice(first, first + _LARGEST_BATCH)
        own = mask if mask is None or len(mask) == 1 else mask[rows]
        parts.append(_in_batches(query[rows], key[rows], value[rows], own, options))
    return torch.cat(parts)
