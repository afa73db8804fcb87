"""Noise that resembles the clients' inputs, made from sums: a batch that belongs to nobody."""

import torch
from torch import Tensor

from fedlangevin.federation.tasks import SUM, Site, task
from fedlangevin.federation.transport import Transport
from fedlangevin.randomness import derive, generator

_ROWS, _MEASURED_EXAMPLES = 32, 2048


def virtual_inputs(clients: Transport, like: Tensor, seed: int) -> Tensor:
    """Return normal noise with each entry's mean and spread, and with the inputs' spectrum.

    The spectrum gives neighbouring pixels, and a pixel's colours, their usual correlation.
    """
    mean, spread = mean_and_spread(clients, seed)
    power = clients.sum(input_spectrum, _size(clients), seed, mean, spread)[0, 0].cpu()
    white = torch.from_numpy(generator(seed, "virtual batch").normal(size=(_ROWS, *mean.shape)))
    sides = list(range(1, white.ndim))
    shaped = torch.fft.ifftn(
        torch.fft.fftn(white, dim=sides) * power.clamp(min=0).sqrt(), dim=sides
    ).real
    return (mean + spread * shaped / shaped.square().mean().sqrt().clamp(min=1e-12)).to(like)


def mean_and_spread(clients: Transport, seed: int) -> tuple[Tensor, Tensor]:
    """Return the mean and the spread of each entry of the inputs, in float64 on the host."""
    count, total, squares = clients.sum(input_moments, _size(clients), seed)[0, 0].cpu().double()
    mean = total / count
    return mean, (squares / count - mean.square()).clamp(min=0).sqrt()


def _size(clients: Transport) -> int:
    return max(1, _MEASURED_EXAMPLES // clients.clients)


@task(
    SUM,
    "Each input entry's sum and sum of squares on a batch",
    when="At a new network's start",
)
def input_moments(site: Site, size: int, seed: int) -> Tensor:
    inputs, weights = _batch(site, size, seed)
    return torch.stack([(weights * inputs**power).sum(1) for power in range(3)], 1)[None]


@task(SUM, "The summed power spectrum of a batch's inputs", when="Once, with batch normalisation")
def input_spectrum(site: Site, size: int, seed: int, mean: Tensor, spread: Tensor) -> Tensor:
    inputs, weights = _batch(site, size, seed)
    standard = ((inputs - mean.cpu()) / spread.cpu()).nan_to_num(0, 0, 0)
    waves = torch.fft.fftn(standard, dim=list(range(2, inputs.ndim)), norm="ortho")
    return (weights * waves.abs().square()).sum(1)[None]


def _batch(site: Site, size: int, seed: int) -> tuple[Tensor, Tensor]:
    """Return a batch of each client's inputs, and weights that scale it up to all its data."""
    batch = site.potential.batches(derive(seed, "virtual batch"), 1, size)(0)
    inputs, weights = batch.inputs.cpu().double(), batch.weights.cpu().double()
    return inputs, weights.view(*weights.shape, *[1] * (inputs.ndim - 2))
