"""Batch normalisation by the statistics of one fixed batch (Salimans et al., 2016).

The statistics are then a function s(x) of the weights alone, which the server can compute and
differentiate. Clients send the gradient at fixed statistics, and the server adds the part that
flows through s. Without that part, or with statistics that lag, a deep network hardly trains.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property, partial

import torch
from torch import Tensor, nn

from fedlangevin.data.trees import Tree
from fedlangevin.graphs import Replays
from fedlangevin.kernels import winograd
from fedlangevin.networks.batch_moments import Pass, noting
from fedlangevin.networks.engines.compiled import CompiledEngine
from fedlangevin.networks.engines.grouped import GroupedEngine
from fedlangevin.networks.engines.tracing import trace
from fedlangevin.networks.network import Network
from fedlangevin.networks.tensors import Layout
from fedlangevin.networks.usage import WithoutDropout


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


def _winograd_layers(network: Network, module: nn.Module) -> list[nn.Conv2d]:
    """Return the convolutions of this copy of the module that our kernels for a CPU can take.

    They leave images in channels-last memory, which a model's own `view` of one would refuse.
    """
    engine = network.engine
    if network.device.type != "cpu" or not isinstance(engine, CompiledEngine | GroupedEngine):
        return []
    flattened = [one.sources[0] for one in trace(engine.task) if type(one.module) is nn.Flatten]
    if any(math.prod(layer.shape[1:]) > 1 for layer in flattened):
        return []
    return [one for one in module.modules() if type(one) is nn.Conv2d and winograd.supports(one)]


def _by_winograd(conv: nn.Conv2d, x: Tensor) -> Tensor:
    if torch.is_autocast_enabled("cpu"):
        return nn.Conv2d.forward(conv, x)
    bias = None if conv.bias is None else conv.bias[None]
    return winograd.Convolution.apply(x, conv.weight[None], bias)


class _Rows:
    """Points and their gradients, with lasting views of each tensor, so that no pass makes any."""

    def __init__(self, layout: Layout, like: Tensor) -> None:
        self.points, self.gradients = like.new_empty(like.shape), like.new_empty(like.shape)
        self.leaves = [
            {name: part.detach().requires_grad_() for name, part in layout.unflatten(row).items()}
            for row in self.points[:, 0]
        ]
        self.parts = [list(layout.unflatten(row).values()) for row in self.gradients[:, 0]]


class VirtualBatch:
    def __init__(self, network: Network, inputs: Tensor | None = None) -> None:
        self._layout, self._inputs = network.model.statistics, inputs
        self._model, self._is_random = (
            network.model.with_batch_statistics(),
            network.engine.is_random,
        )
        self._model.move_to(network.device)
        convolutions = _winograd_layers(network, self._model.module)
        for conv in convolutions:
            vars(conv)["forward"] = partial(_by_winograd, conv)
        self._is_channels_last = bool(convolutions)
        self._can_replay = network.engine.can_replay
        self._forward_replays = Replays("the virtual batch's statistics")
        self._backward_replays = Replays("the virtual batch's gradient")
        self._given: Tensor | None = None
        self._passed: tuple[Tensor, list[Pass], Tensor] | None = None
        self._rows: dict[int, _Rows] = {}
        self._factors: dict[tuple[int, ...], tuple[Tensor, Tensor]] = {}

        norms, x = self._model.norms, network.model.initial[0]
        self._widths = [self._layout.shapes[f"{name}.running_mean"][0] for name in norms]
        self._like = x.new_empty(0).to(network.device)
        self._epsilons = self._by_channel([norm.eps for norm in norms.values()], self._widths)

    def statistics(self, x: Tensor, weights: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """Return s(x), `[chains, s]`, for x of `[chains, 1, d]`. Keep the pass for `through`.

        `weights` gives the model's weights at x, if x is in other units.
        """
        if x is not self._given:
            self._given, self._point = x, x if weights is None else weights(x)
            (self._statistics,) = self._replayed(self._forward_replays, self._forward, self._point)
        return self._statistics

    def through(self, gradient: Tensor) -> Tensor:
        """Return the part of the likelihood's gradient that flows through the statistics.

        `gradient` is the one at fixed statistics, at the point last given to `statistics`.
        """
        self._given = None
        return self._replayed(self._backward_replays, self._backward, self._point, gradient)[0]

    @torch.no_grad()
    def measured(self, x: Tensor, inputs: Tensor | Tree | None) -> Tensor:
        """Return the statistics of these inputs at x, `[d]`, as training mode has them."""
        return self._statistics_of([self._pass(self._model.parameters.unflatten(x), inputs)])[0]

    def _replayed(
        self, replays: Replays, work: Callable[..., Sequence[Tensor]], *inputs: Tensor
    ) -> Sequence[Tensor]:
        return replays.run(None, work, *inputs) if self._can_replay else work(*inputs)

    def _forward(self, x: Tensor) -> list[Tensor]:
        # While an old pass lives, autograd ties the leaves to its stream, which a capture forbids.
        self._passed = None
        if len(x) not in self._rows:
            self._rows[len(x)] = _Rows(self._model.parameters, x)
        self._rows[len(x)].points.copy_(x)
        torch.clear_autocast_cache()  # A caller's autocast would keep the old weights' casts.
        with torch.enable_grad():
            passes = [self._pass(leaves, self._inputs) for leaves in self._rows[len(x)].leaves]
        self._passed = x, passes, self._statistics_of(passes)
        return [self._passed[2]]

    def _backward(self, x: Tensor, gradient: Tensor) -> list[Tensor]:
        # A replay keeps no pass, so the graph of the gradient has a forward pass of its own.
        if self._passed is None or self._passed[0] is not x:
            self._forward(x)
        assert self._passed is not None
        (_, passes, statistics), self._passed, rows = self._passed, None, self._rows[len(x)]
        rows.gradients.zero_()
        lines = self._lines(x, statistics, gradient, passes)
        for one, leaves, parts, *line in zip(passes, rows.leaves, rows.parts, *lines, strict=True):
            inputs, by_inputs = self._by_inputs(one, *line)
            if not inputs:
                continue
            # A checkpointed block runs again on the way back.
            with self._running(leaves), torch.enable_grad():
                found = torch.autograd.grad(
                    inputs, [*leaves.values()], by_inputs, allow_unused=True
                )
            used = [at for at, part in enumerate(found) if part is not None]
            torch._foreach_copy_([parts[at] for at in used], [found[at] for at in used])
        return [rows.gradients.clone()]

    def _lines(
        self, x: Tensor, statistics: Tensor, gradient: Tensor, passes: list[Pass]
    ) -> tuple[Tensor, Tensor]:
        """Return a and b, `[chains, channels]`, where a + b z is the gradient in a layer's input z.

        A layer gives γ (z − μ)/σ + β, so ∂/∂μ = −(γ/σ) ∂/∂β and ∂/∂σ² = −(γ/2σ²) ∂/∂γ. Over n
        numbers, ∂μ/∂z = 1/n and ∂σ²/∂z = 2 (z − μ)/n.
        """
        gains, biases, means, variances = self._places
        inverse_spread = statistics.index_select(1, variances).add_(self._epsilons).rsqrt_()
        shares = torch.stack([self._factors_of(one)[1] for one in passes])
        x, gradient = x[:, 0], gradient[:, 0]
        scale = x.index_select(1, gains).mul_(inverse_spread).mul_(shares)
        slope = gradient.index_select(1, gains).mul_(scale).mul_(inverse_spread)
        level = gradient.index_select(1, biases).mul_(scale)
        return level.addcmul_(slope, statistics.index_select(1, means), value=-1), slope

    @torch.no_grad()
    def _by_inputs(
        self, one: Pass, level: Tensor, slope: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Return the layers' inputs that depend on the weights, and the gradient in each."""
        shaped = {
            ndim: [t.view(-1, *[1] * (ndim - 2)).split(self._widths) for t in (level, slope)]
            for ndim in {z.ndim for z in one.inputs.values()}
        }
        inputs, by_inputs = [], []
        for at, name in enumerate(self._model.norms):
            if name in one.inputs and (z := one.inputs[name]).requires_grad:
                levels, slopes = shaped[z.ndim]
                inputs.append(z)
                by_inputs.append(torch.addcmul(levels[at], slopes[at], z))
        return inputs, by_inputs

    @cached_property
    def _places(self) -> list[Tensor]:
        """The indices of all channels' gains, biases, means and variances in the flat vectors."""
        offsets = self._model.parameters.offsets | self._layout.offsets
        layers = list(zip(self._model.norms, self._widths, strict=True))
        return [
            torch.cat(
                [offsets[f"{name}.{role}"] + torch.arange(width) for name, width in layers]
            ).to(self._like.device)
            for role in ("weight", "bias", "running_mean", "running_var")
        ]

    def _by_channel(self, values: Sequence[float], widths: Sequence[int]) -> Tensor:
        each = torch.tensor(values, dtype=self._like.dtype)
        return each.repeat_interleave(torch.tensor(widths)).to(self._like.device)

    def _factors_of(self, one: Pass) -> tuple[Tensor, Tensor]:
        """Return the factors that make the variances biased, `[s]`, and −1/n for each channel."""
        counts = tuple(map(one.count, self._model.norms))
        if counts not in self._factors:
            shares = [-1 / count if count else 0 for count in counts]
            biasing = [factor for share in shares for factor in (1, 1 + share)]
            self._factors[counts] = (
                self._by_channel(biasing, [width for width in self._widths for _ in range(2)]),
                self._by_channel(shares, self._widths),
            )
        return self._factors[counts]

    def _statistics_of(self, passes: list[Pass]) -> Tensor:
        rows = [torch.cat([*one.moments.values()]) * self._factors_of(one)[0] for one in passes]
        return torch.stack(rows)

    def _pass(self, parameters: dict[str, Tensor], inputs: Tensor | Tree | None) -> Pass:
        assert inputs is not None
        if self._is_channels_last and isinstance(inputs, Tensor):
            inputs = inputs.clone(memory_format=torch.channels_last)
        else:
            inputs = inputs.clone()
        with self._running(parameters) as one:
            self._model.outputs({}, inputs)
        return one

    @contextmanager
    def _running(self, parameters: dict[str, Tensor]) -> Iterator[Pass]:
        """Give the module these parameters, without dropout. Yield what a pass then fills in."""
        model, dropout = self._model, WithoutDropout() if self._is_random else nullcontext()
        holding = model.swapper.holding(model.for_module(parameters))
        notes = noting(model.norms, self._layout, self._like)
        with model.evaluating(), dropout, holding, notes as one:
            yield one
