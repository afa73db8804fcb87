"""Noise that resembles the clients' inputs, made from sums: a batch that belongs to nobody."""

import logging
from typing import NamedTuple

import torch
from torch import Tensor

from fedlangevin.federation.tasks import SUM, Site, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks.rough_inputs import wild_cells
from fedlangevin.randomness import derive, generator

log = logging.getLogger(__name__)

_ROWS, _MEASURED_EXAMPLES = 32, 2048


def virtual_inputs(
    clients: Transport, like: Tensor, seed: int, left_out: list[int] | None = None
) -> Tensor:
    """Return normal noise with each entry's mean and spread, and with the inputs' spectrum.

    The spectrum gives neighbouring pixels, and a pixel's colours, their usual correlation.
    """
    mean, spread, _ = moments_of_inputs(clients, seed, left_out)
    power = clients.sum(input_spectrum, _size(clients), seed, mean, spread, left_out)[0, 0].cpu()
    white = torch.from_numpy(generator(seed, "virtual batch").normal(size=(_ROWS, *mean.shape)))
    sides = list(range(1, white.ndim))
    shaped = torch.fft.ifftn(
        torch.fft.fftn(white, dim=sides) * power.clamp(min=0).sqrt(), dim=sides
    ).real
    return (mean + spread * shaped / shaped.square().mean().sqrt().clamp(min=1e-12)).to(like)


class InputMoments(NamedTuple):
    """What the sums tell of each entry of the inputs, in float64 on the host."""

    mean: Tensor
    spread: Tensor
    varying_share: Tensor
    """The share of the rows in which it differs from the client's most central value."""


def moments_of_inputs(clients: Transport, seed: int, left_out: list[int] | None) -> InputMoments:
    """Return the moments without wild cells and the clients `left_out`; with None, those of all."""
    sums = clients.sum(input_moments, _size(clients), seed, left_out)[0, 0].cpu().double()
    mean, square, *shares = sums[1:] / sums[0]
    # A table's clients tell of their wild rows themselves.
    if shares and mean.ndim > 1 and (has_wild := shares[1].flatten() > 0).any():
        log.warning(
            "Input %d has a few values far from all its others. If they are errors, or a code for "
            "unknown, correct them. They do not count in the inputs' mean and spread.",
            has_wild.nonzero()[0],
        )
    spread = (square - mean.square()).clamp(min=0).sqrt()
    return InputMoments(mean, spread, shares[0] if shares else torch.zeros_like(mean))


def _size(clients: Transport) -> int:
    return max(1, _MEASURED_EXAMPLES // clients.clients)


@task(
    SUM,
    "Each input entry's sum and sum of squares on a batch, and how often it varies or is wild",
    when="At a new network's start",
)
def input_moments(site: Site, size: int, seed: int, left_out: list[int] | None) -> Tensor:
    inputs, weights, marks = _batch(site, size, seed, left_out)
    terms = [*(inputs**power for power in range(3)), *marks]
    return torch.stack([(weights * term).sum(1) for term in terms], 1)[None]


@task(SUM, "The summed power spectrum of a batch's inputs", when="Once, with batch normalisation")
def input_spectrum(
    site: Site, size: int, seed: int, mean: Tensor, spread: Tensor, left_out: list[int] | None
) -> Tensor:
    inputs, weights, _ = _batch(site, size, seed, left_out)
    standard = ((inputs - mean.cpu()) / spread.cpu()).nan_to_num(0, 0, 0)
    waves = torch.fft.fftn(standard, dim=list(range(2, inputs.ndim)), norm="ortho")
    return (weights * waves.abs().square()).sum(1)[None]


def _batch(
    site: Site, size: int, seed: int, left_out: list[int] | None
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Return a batch of each client's inputs, and weights that scale it up to all its data.

    Unless `left_out` is None, wild cells are replaced, and masks of the varying cells and of the
    wild ones follow.
    """
    batch = site.potential.batches(derive(seed, "virtual batch"), 1, size)(0)
    inputs, weights, marks = batch.inputs.cpu().double(), batch.weights.cpu().double().clone(), []
    if left_out is not None:
        is_wild, median = wild_cells(inputs)
        inputs, marks = inputs.where(~is_wild, median), [inputs != median, is_wild]
        weights[torch.tensor([client in left_out for client in site.potential.local])] = 0
    return inputs, weights.view(*weights.shape, *[1] * (inputs.ndim - 2)), marks
