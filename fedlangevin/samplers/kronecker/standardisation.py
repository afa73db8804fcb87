"""Coordinates in which raw inputs and targets look standardised to the sampler.

The steps and the default prior suit numbers of a size of 1. So the sampler moves z, which differs
from the weights only in the first layer, the last one and a learned noise. The draws are the
model's own weights, and work on the data as it is.
"""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from fedlangevin.config.settings import Record
from fedlangevin.data.dataset import Examples
from fedlangevin.federation.tasks import SUM, Site, as_kind, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks import raw_targets
from fedlangevin.networks.heads import through_module
from fedlangevin.networks.likelihoods import Gaussian
from fedlangevin.networks.likelihoods.parameters import OF_LIKELIHOOD
from fedlangevin.networks.network import Network
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.samplers.kronecker.roles import Role
from fedlangevin.samplers.kronecker.virtual_inputs import moments_of_inputs
from fedlangevin.samplers.runtime.plan import Plan

log = logging.getLogger(__name__)

_MEASURED_EXAMPLES = 2048
_FAR = 10
"""Inputs are raw if one is so many times larger than 1, or all are so many times smaller."""
_UNEXPLAINED = 0.9
"""A start that leaves more of the targets' variance has not been trained on them."""


@dataclass(frozen=True)
class Standardisation(Record):
    """The weights are `origin` + `sizes`·z. The first layer's biases then centre its inputs."""

    origin: Tensor
    sizes: Tensor
    input_means: Tensor | None = None
    first_width: int = 0

    def weights(self, z: Tensor) -> Tensor:
        x = torch.addcmul(self.origin, self.sizes, z)
        if self.input_means is not None:
            weight, bias = self._first_layer(x)
            bias -= (weight * self.input_means).sum(-1)
        return x

    def gradient(self, by_weights: Tensor) -> Tensor:
        """Return the gradient in z, from that in the weights, which it overwrites."""
        if self.input_means is not None:
            weight, bias = self._first_layer(by_weights)
            weight -= bias[..., None] * self.input_means
        return by_weights.mul_(self.sizes)

    def _first_layer(self, x: Tensor) -> tuple[Tensor, Tensor]:
        assert self.input_means is not None
        end = self.first_width * len(self.input_means)
        weight = x[..., :end].unflatten(-1, (self.first_width, -1))
        return weight, x[..., end : end + self.first_width]


def standardisation_for(
    clients: Transport, plan: Plan, x: Tensor, roles: list[Role], left_out: list[int] | None
) -> Standardisation | None:
    """Return the units for the clients' data, or None if it suits as it is or x is trained.

    `left_out` is as for `moments_of_inputs`.
    """
    network = clients.site.network
    units = plain = _plain(x)
    if type(network.likelihood) is Gaussian and (moments := _of_raw_targets(clients, x)):
        units = _with_targets(units, network, *moments)
    if moments := _of_raw_inputs(clients, plan, roles, left_out):
        units = _with_inputs(units, network, *moments)
    return None if units is plain else units


def _plain(like: Tensor) -> Standardisation:
    return Standardisation(like.new_zeros(like.shape[-1]), like.new_ones(like.shape[-1]))


# The inputs.


def _of_raw_inputs(
    clients: Transport, plan: Plan, roles: list[Role], left_out: list[int] | None
) -> tuple[Tensor, Tensor] | None:
    """Return each input's mean and standard deviation, if they are to be standardised."""
    if not _begins_linear(clients.site.network) or any(role.is_trained for role in roles):
        return None
    mean, std, varying = (one.flatten() for one in moments_of_inputs(clients, plan.seed, left_out))
    largest = float(mean.hypot(std).max())
    if 1 / _FAR < largest < _FAR or largest == 0:
        # A rare event has a small spread too, but magnifying it would only magnify noise.
        is_small = (std < mean.abs() / _FAR) | (std < std.max() / (3 * _FAR))
        is_narrow = is_small & (varying > 1 / 2) & (std < 1 / _FAR)
        if not (is_narrow.any() and roles[0].decays_to_zero):
            return None
        return mean * is_narrow, _usable(std, mean).where(is_narrow, 1)
    if not roles[0].decays_to_zero:
        log.warning(
            "The largest input is about %.2g in size, but the sampler's steps are for a size of 1. "
            "Standardise the inputs, unless the model's first weights suit them.",
            largest,
        )
        return None
    return mean, _usable(std, mean)


def _with_inputs(
    units: Standardisation, network: Network, mean: Tensor, std: Tensor
) -> Standardisation:
    """Return units under which the model reads (inputs − `mean`)/`std`."""
    sizes = units.sizes.clone()
    weight = next(iter(network.model.parameters.unflatten(sizes).values()))
    weight /= std.to(sizes)
    return replace(units, sizes=sizes, input_means=mean.to(sizes), first_width=len(weight))


def _begins_linear(network: Network) -> bool:
    """Whether the first weight and bias are a linear layer's, which gets the inputs as they are."""
    example, (weight, *others) = network.engine.task.example_inputs, network.model.parameters.shapes
    is_dense = isinstance(example, Tensor) and example.layout == torch.strided
    is_encoded = network.pixels is not None or network.model.fields is not None
    if not is_dense or is_encoded or not example.is_floating_point():
        return False
    if others[:1] != [f"{weight.removesuffix('weight')}bias"]:
        return False
    layer, met = network.model.module.get_submodule(weight.rpartition(".")[0]), list[Tensor]()
    if not isinstance(layer, nn.Linear) or layer.in_features != example[0].numel():
        return False
    inputs = torch.rand(example.shape, generator=torch.Generator().manual_seed(0)).to(example.dtype)
    with layer.register_forward_pre_hook(lambda _, given: met.extend(given[:1])):
        through_module(network, network.model.initial, inputs)
    return len(met) == 1 and met[0].cpu().to(inputs.dtype).flatten().equal(inputs.flatten())


def _usable(std: Tensor, mean: Tensor) -> Tensor:
    """Return `std`, with a stand-in for a constant, which has no spread to divide by."""
    return torch.where(std > 1e-6 * mean.abs(), std, mean.abs().clamp(min=1))


# The targets.


def _of_raw_targets(clients: Transport, x: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return each target's mean and standard deviation, if they are to be standardised."""
    sums = clients.sum(target_moments, x[0, 0], max(8, _MEASURED_EXAMPLES // clients.clients))
    count, total, squares, errors, mismatches = sums[0, 0].cpu().double()
    mean = total / count
    variance = (squares / count - mean.square()).clamp(min=0)
    std = _usable(variance.sqrt(), mean)
    is_standard = ((mean.abs() < std / 2) & (std > 1 / 2) & (std < 2)).all()
    if is_standard or (errors / count < _UNEXPLAINED * variance).any():
        return None
    if mismatches.any():
        size = float((squares.sum() / count.sum()).sqrt())
        likelihood = as_kind(Gaussian, clients.site.network.likelihood)
        raw_targets.warn_of_size(likelihood, size, prior_std=1)
        return None
    return mean, std


def _with_targets(
    units: Standardisation, network: Network, mean: Tensor, std: Tensor
) -> Standardisation:
    """Return units under which the predicted means are `mean` + `std` times what they were."""
    origin, sizes = units.origin.clone(), units.sizes.clone()
    origins, factors = map(network.model.parameters.unflatten, (origin, sizes))
    mean, std = mean.to(origin), std.to(origin)
    if (layer := _last_layer(network)) is not None:
        weight, bias, outputs = f"{layer}weight", f"{layer}bias", len(mean)
        factors[weight][:outputs], factors[bias][:outputs] = std[:, None], std
        # A model that predicts its noise has the logarithms after the means.
        origins[bias].copy_(torch.cat([mean, std.log()])[: len(origins[bias])])
    for name, log_std in origins.items():
        if name.startswith(OF_LIKELIHOOD):
            log_std.copy_(std.log() if len(log_std) == len(std) else std.log().max())
    return replace(units, origin=origin, sizes=sizes)


def _last_layer(network: Network) -> str | None:
    """Return the name prefix of the last weight and bias that have a row for each output."""
    shapes = network.model.parameters.shapes
    outputs = math.prod(network.probe_outputs.shape[1:][-1:])
    layers = [name.removesuffix("bias") for name in shapes if name.endswith("bias")]
    for layer in reversed(layers):
        weight = list(shapes.get(f"{layer}weight", ()))
        if len(weight) == 2 and [weight[0]] == list(shapes[f"{layer}bias"]) == [outputs]:
            return layer
    return None


@task(
    SUM,
    "Each target's sum and sum of squares, and the start's squared error, on up to 2,048 examples",
    when="Once, for a regression with no prior",
)
def target_moments(site: Site, x: Tensor, most: int) -> Tensor:
    """Return `[1, clients, 5, outputs]`: the count, the targets' sum and squares, the squared
    errors at x, and the count of outputs that the last layer cannot scale.
    """
    potential, found, first = as_kind(NetworkPotential, site.potential), [], 0
    network, statistics = potential.network, potential.statistics[0]
    for size in potential.local_sizes:
        rows = first + np.linspace(0, size - 1, min(size, most)).astype(int)
        examples, first = potential.source.examples(rows), first + size
        outputs = _means(network, x, statistics, examples)
        targets = examples.targets.cpu().double().reshape(outputs.shape)
        ones = torch.ones(outputs.shape[1]).double()
        doubled = _with_targets(_plain(x), network, ones, 2 * ones).weights(x)
        expected = 2 * outputs + 1
        is_off = ~_means(network, doubled, statistics, examples).isclose(expected, 0.05, 0.05)
        terms = targets**0, targets, targets.square(), (targets - outputs).square(), is_off.double()
        found.append(torch.stack(terms).sum(1) * size / len(rows))
    return torch.stack(found)[None]


def _means(network: Network, x: Tensor, statistics: Tensor, examples: Examples) -> Tensor:
    """Return the predicted means, with a row for each example or each of its positions."""
    means = network.likelihood.predicted(network.outputs(x, statistics, examples.inputs))
    return means.reshape(-1, means.shape[-1] if means.ndim > 1 else 1)
