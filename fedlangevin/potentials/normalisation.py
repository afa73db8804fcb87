"""Batch normalisation's statistics over all clients, without pooling their examples."""

import torch
from torch import Tensor, nn

from fedlangevin.federation import Federation
from fedlangevin.potentials.batches import Batch
from fedlangevin.potentials.model import FlatModel


@torch.no_grad()
def estimate_statistics(
    model: FlatModel, x: Tensor, batch: Batch, federation: Federation
) -> Tensor:
    """One forward pass, which stops before each normalisation to agree on its moments.

    Each layer thus sees the inputs that it will see when frozen, which the running averages of
    clients with different labels would not give.
    """
    statistics = model.initial[1].to(x, copy=True)
    tensors = model.tensors(x, statistics)
    weights = batch.weights[..., None]

    def set_moments(norm: nn.Module, arguments: tuple[Tensor]) -> None:
        values = arguments[0].reshape(*batch.weights.shape, arguments[0].shape[1], -1)
        moments = [torch.ones_like(weights), values.mean(3), values.square().mean(3)]
        total = federation.sum((torch.cat(moments, 2) * weights).sum(1)[None])[0, 0]
        mean, square = (total[1:] / total[0]).chunk(2)
        norm.get_buffer("running_mean").copy_(mean)
        norm.get_buffer("running_var").copy_((square - mean.square()).clamp(min=0))

    hooks = [norm.register_forward_pre_hook(set_moments) for norm in model.norms.values()]
    try:
        with model.evaluating():
            torch.func.functional_call(model.module, tensors, batch.inputs.flatten(0, 1))
    finally:
        for hook in hooks:
            hook.remove()
    return statistics
