"""Batch normalisation by the statistics of one fixed batch (Salimans et al., 2016).

The statistics are then a function s(x) of the weights alone, which the server can compute and
differentiate. Clients send the gradient at fixed statistics, and the server adds the part that
flows through s. Without that part, or with statistics that lag, a deep network hardly trains.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from torch import Tensor

from fedlangevin.data.trees import Tree
from fedlangevin.networks.network import Network
from fedlangevin.networks.validity import WithoutDropout


def suits_virtual_batch(network: Network) -> bool:
    """Whether noise can stand in for the inputs, and a virtual batch can normalise the model.

    The model must have batch normalisation, no frozen parameter, and one floating-point input.
    It must have convolutions too: without their many positions, a few rows give such rough
    statistics that fixed ones train better.
    """
    model, inputs = network.model, network.engine.task.example_inputs
    learned = model.parameters.shapes.keys()
    affine = {f"{name}.{part}" for name in model.norms for part in ("weight", "bias")}
    return (
        bool(affine)
        and any(len(shape) > 2 for shape in model.parameters.shapes.values())
        and learned >= affine | dict(model.module.named_parameters()).keys()
        and isinstance(inputs, Tensor)
        and inputs.is_floating_point()
        and model.fields is None
    )


class VirtualBatch:
    def __init__(self, network: Network, inputs: Tensor | None = None) -> None:
        self._layout, self._inputs = network.model.statistics, inputs
        self._model, self._is_random = (
            network.model.with_batch_statistics(),
            network.engine.is_random,
        )
        self._model.move_to(network.device)
        self._point: Tensor | None = None

    def statistics(self, x: Tensor) -> Tensor:
        """Return s(x), `[chains, s]`, for x of `[chains, 1, d]`. Keep the pass for `through`."""
        if x is not self._point:
            self._point, self._leaves = x, [row.clone().requires_grad_() for row in x[:, 0]]
            self._statistics = [self.measured(leaf, self._inputs) for leaf in self._leaves]
        return torch.stack(self._statistics).detach()

    def through(self, gradient: Tensor) -> Tensor:
        """Return the part of the likelihood's gradient that flows through the statistics.

        `gradient` is the one at fixed statistics, at the point last given to `statistics`.
        """
        parts = []
        for leaf, statistics, row in zip(self._leaves, self._statistics, gradient, strict=True):
            by_statistics = self._by_statistics(leaf.detach(), statistics.detach(), row[0])
            with self._running(leaf):  # A checkpointed block runs again on the way back.
                parts += torch.autograd.grad(
                    statistics, leaf, by_statistics, materialize_grads=True
                )
        self._point = None
        return torch.stack(parts)[:, None]

    @contextmanager
    def _running(self, x: Tensor) -> Iterator[dict[str, Tensor]]:
        """Set the module to x, without dropout. Yield a dict that a pass fills with statistics."""
        model, moments = self._model, dict[str, Tensor]()

        def note(name: str, _: object, arguments: tuple[Tensor]) -> None:
            values = arguments[0].to(x.dtype)
            over = [0, *range(2, values.ndim)]
            mean = values.mean(over, keepdim=True)
            moments[f"{name}.running_mean"] = mean.flatten()
            moments[f"{name}.running_var"] = (values - mean).square().mean(over)

        with ExitStack() as stack, torch.enable_grad(), model.evaluating():
            if self._is_random:
                stack.enter_context(WithoutDropout())
            for name, norm in model.norms.items():
                stack.enter_context(norm.register_forward_pre_hook(partial(note, name)))
            stack.enter_context(model.swapper.holding(model.tensors(x, x[:0])))
            yield moments

    def measured(self, x: Tensor, inputs: Tensor | Tree | None) -> Tensor:
        """Return the statistics of these inputs at x, `[d]`, as training mode has them."""
        assert inputs is not None
        with self._running(x) as moments:
            self._model.outputs({}, inputs.clone())
            # A layer that no pass reaches gets any valid statistics.
            return torch.cat(
                [
                    moments.get(name, 0 * x[: shape[0]] + 1)
                    for name, shape in self._layout.shapes.items()
                ]
            )

    def _by_statistics(self, x: Tensor, statistics: Tensor, gradient: Tensor) -> Tensor:
        """Return the gradient in the statistics, from that in each layer's gain γ and bias β.

        A layer gives γ (z − μ)/σ + β, so ∂/∂μ = −(γ/σ) ∂/∂β and ∂/∂σ² = −(γ/2σ²) ∂/∂γ.
        """
        values, slopes = map(self._model.parameters.unflatten, (x, gradient))
        known, parts = self._layout.unflatten(statistics), []
        for name, norm in self._model.norms.items():
            gain, variance = values[f"{name}.weight"], known[f"{name}.running_var"] + norm.eps
            parts.append(-gain * variance.rsqrt() * slopes[f"{name}.bias"])
            parts.append(-gain / (2 * variance) * slopes[f"{name}.weight"])
        return torch.cat(parts)
