"""The linear layer in which a model ends, and the features that reach it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fedlangevin.data.streamed import PIECE, pieces
from fedlangevin.data.trees import Tree
from fedlangevin.devices import onto
from fedlangevin.errors import InputError
from fedlangevin.networks.likelihoods.base import Likelihood
from fedlangevin.networks.likelihoods.categorical import Classifier
from fedlangevin.networks.model import FlatModel
from fedlangevin.networks.network import Network

_REFUSAL = (
    "personalise needs a model that ends in an nn.Linear layer, with one row of features for each "
    "example or token, and weights that no other layer shares. End the model in one, or use the "
    "global run."
)


@dataclass(frozen=True)
class Head:
    name: str
    """The layer's name, as a prefix of its parameters' names."""
    layer: nn.Linear

    @classmethod
    def of(cls, network: Network, inputs: Any) -> "Head":
        """Find the last linear layer that a pass meets. `check` tests that the model ends in it."""
        names = {m: n for n, m in network.model.module.named_modules() if isinstance(m, nn.Linear)}
        met: list[Any] = []
        hooks = [layer.register_forward_pre_hook(lambda m, _: met.append(m)) for layer in names]
        try:
            through_module(network, network.model.initial, next(iter(pieces(inputs, 2))))
        finally:
            for hook in hooks:
                hook.remove()
        if not met or met.count(met[-1]) > 1 or "weight" not in dict(met[-1].named_parameters()):
            raise InputError(_REFUSAL)
        return cls(f"{names[met[-1]]}.".lstrip("."), met[-1])

    def is_sampled(self, model: FlatModel) -> bool:
        return {f"{self.name}weight", f"{self.name}bias"} <= model.parameters.shapes.keys()

    def opened(self, model: FlatModel) -> nn.Module:
        """Return a copy of the module in which this layer is trainable, and has a bias."""
        module = model.original().cpu()
        layer: Any = module.get_submodule(self.name.rstrip("."))
        if layer.bias is None:
            layer.bias = nn.Parameter(layer.weight.new_zeros(layer.out_features))
        layer.requires_grad_()
        return module

    def features(self, network: Network, draw: tuple[Tensor, Tensor], inputs: Any) -> Tensor:
        """Return one draw's features, a row for each example or token, in float64 on the host."""
        return torch.cat([f for f, _ in self._passes(network, draw, inputs)]).double()

    def outputs(self, network: Network, draw: tuple[Tensor, Tensor], inputs: Any) -> Tensor:
        """Return one draw's outputs on the host."""
        return torch.cat([outputs for _, outputs in self._passes(network, draw, inputs)])

    def _passes(
        self, network: Network, draw: tuple[Tensor, Tensor], inputs: Any
    ) -> Iterator[tuple[Tensor, Tensor]]:
        met, width = list[Tensor](), self.layer.in_features
        with self.layer.register_forward_pre_hook(lambda _, given: met.append(given[0].clone())):
            for piece in pieces(inputs, PIECE):
                outputs, features = through_module(network, draw, piece), met.pop()
                count = piece.count if isinstance(piece, Tree) else len(piece)
                places, rest = divmod(features.numel(), count * width)
                extra = outputs[0].numel() - places * self.layer.out_features
                if rest or extra not in (0, places == 1):
                    raise InputError(_REFUSAL)
                features = features.to_dense().reshape(count, places, width)
                features = piece.rows_of(features) if isinstance(piece, Tree) else features
                yield features.flatten(0, 1).cpu(), outputs.cpu()

    def shifted(self, network: Network, outputs: Tensor, shifts: Tensor) -> Tensor:
        """Return the model's outputs once this layer's own have moved by `shifts`.

        `Logistic` puts a 0 in front of the layer's outputs, and that does not move.
        """
        shifts = F.pad(shifts, (outputs.numel() // len(shifts) - self.layer.out_features, 0))
        dim = self._dimension(network, outputs)
        return outputs + shifts.view(outputs.movedim(dim, -1).shape).movedim(-1, dim)

    def rows(self, network: Network, outputs: Tensor, count: int) -> Tensor:
        """Return the outputs with a row for each of their `count` examples or tokens."""
        return outputs.movedim(self._dimension(network, outputs), -1).reshape(count, -1)

    def _dimension(self, network: Network, outputs: Tensor) -> int:
        """Return where this layer's outputs lie: a model may move them in front of its tokens."""
        return network.likelihood.to_json().get("class_dim", -1) if outputs.ndim > 2 else -1

    def moved(self, model: FlatModel, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        """Return a copy of x with these changes added to this layer's weight and bias."""
        parameters = model.parameters.unflatten(x := x.clone())
        parameters[f"{self.name}weight"].add_(weight.to(x))
        parameters[f"{self.name}bias"].add_(bias.to(x))
        return x

    def check(self, network: Network, draw: tuple[Tensor, Tensor], inputs: Any) -> None:
        """Refuse a model whose outputs do not follow a change of this layer as `shifted` says.

        A classifier may also apply a log-softmax to them.
        """
        random, few = torch.Generator().manual_seed(0), inputs[: min(len(inputs), 8)]
        features = self.features(network, draw, few)
        before = self.outputs(network, draw, few).double()
        weight = torch.randn(self.layer.weight.shape, generator=random).double()
        weight /= features.norm(dim=1).max().clamp(min=1e-6)
        bias = torch.randn(len(weight), generator=random).double()
        x = self.moved(network.model, draw[0], weight, bias)
        after = self.outputs(network, (x, draw[1]), few).double()
        expected = self.shifted(network, before, F.linear(features, weight, bias))
        tolerance = 1e-3 * max(1.0, float(before.abs().max()))
        options = (
            [expected, expected.log_softmax(self._dimension(network, expected))]
            if has_classes(network.likelihood)
            else [expected]
        )
        if not any(torch.allclose(after, one, 0, tolerance) for one in options):
            raise InputError(_REFUSAL)


def has_classes(likelihood: Likelihood) -> bool:
    """Whether its targets are classes: one for each example, or for each label, pixel or token."""
    return likelihood.classifies or isinstance(likelihood, Classifier)


def scored(likelihood: Likelihood, targets: Tensor) -> Tensor:
    """Return a mask of the targets that are not the `ignore_index`."""
    if isinstance(likelihood, Classifier):
        return likelihood.is_scored(targets)
    return torch.ones_like(targets, dtype=torch.bool)


@torch.no_grad()
def through_module(network: Network, draw: tuple[Tensor, Tensor], piece: Any) -> Tensor:
    """Return one draw's outputs from the module itself, since an engine may skip its hooks."""
    model, device = network.model, network.device
    with network.engine.one_pass, model.evaluating():
        tensors = model.tensors(*(part.to(device) for part in draw))
        return model.outputs(tensors, network.prepare(onto(piece, device)).clone())
