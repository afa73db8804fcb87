"""A forward pass as its batch normalisation layers see it: their inputs and their statistics."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from fedlangevin.networks.tensors import Layout


@dataclass
class Pass:
    """A forward pass, as its normalisation layers saw it."""

    moments: dict[str, Tensor]
    """Each layer's mean and unbiased variance, by the names of its running statistics."""
    inputs: dict[str, Tensor] = field(default_factory=dict)
    """The input of each layer that was reached, by the layer's name."""

    def count(self, name: str) -> int:
        """Return how many numbers each of this layer's statistics is over, or 0."""
        return self.inputs[name].numel() // self.inputs[name].shape[1] if name in self.inputs else 0


@contextmanager
def noting(norms: Mapping[str, _BatchNorm], layout: Layout, like: Tensor) -> Iterator[Pass]:
    """Yield what a pass inside the context fills in.

    The layers must have no running statistics, and `layout` is that of the ones they had.
    """
    sizes = [shape[0] for shape in layout.shapes.values()]
    # A layer that the pass does not reach keeps these, which are valid statistics.
    one = Pass(dict(zip(layout.shapes, like.new_ones(sum(sizes)).split(sizes), strict=True)))
    replaced = {name: vars(norm).get("forward") for name, norm in norms.items()}
    for name, norm in norms.items():
        vars(norm)["forward"] = partial(_normalise, one, name, norm, norm.forward)
    try:
        yield one
    finally:
        for name, norm in norms.items():
            if replaced[name] is None:
                del vars(norm)["forward"]
            else:
                vars(norm)["forward"] = replaced[name]


def _normalise(
    one: Pass,
    name: str,
    norm: _BatchNorm,
    forward: Callable[..., Tensor],
    z: Tensor,
    *others: object,
    **named: object,
) -> Tensor:
    """Run a normalisation layer on its batch's statistics, and note them."""
    one.inputs[name] = z
    mean, variance = f"{name}.running_mean", f"{name}.running_var"
    if getattr(forward, "__func__", None) is _BatchNorm.forward and one.count(name) > 1:
        # With a momentum of 1, the operation that normalises also hands out the statistics.
        running = one.moments[mean], one.moments[variance]
        return torch.native_batch_norm(z, norm.weight, norm.bias, *running, True, 1.0, norm.eps)[0]
    values = z.detach().to(one.moments[mean].dtype)
    one.moments[variance], one.moments[mean] = torch.var_mean(values, [0, *range(2, z.ndim)])
    return forward(z, *others, **named)
