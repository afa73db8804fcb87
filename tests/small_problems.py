"""Problems small enough to check by other means, and a bare loop to run samplers on them."""

import math

import torch

from fedlangevin.data.dataset import Clients, Examples
from fedlangevin.federation import Federation
from fedlangevin.potentials.gaussian import GaussianPotential
from fedlangevin.potentials.likelihoods import Categorical
from fedlangevin.potentials.network import NetworkPotential
from fedlangevin.potentials.predictor import Predictor
from fedlangevin.settings import Length


def unequal_gaussians():
    """Three clients in two dimensions, with unlike means and precisions that do not commute."""
    means = [[-2.0, 1.0], [0.5, -1.5], [3.0, 2.0]]
    precisions = [[[0.5, 0.2], [0.2, 1.5]], [[2.0, -0.6], [-0.6, 1.0]], [[3.5, 0.5], [0.5, 0.6]]]
    return GaussianPotential(*(torch.tensor(v, dtype=torch.float64) for v in (means, precisions)))


def random_clients(shape, sizes=(9, 3, 14), classes=3, augment=False, pixels=False):
    source, count = torch.Generator().manual_seed(1), sum(sizes)
    if pixels:
        inputs = torch.randint(256, (count, *shape), generator=source, dtype=torch.uint8)
    else:
        inputs = torch.randn(count, *shape, generator=source)
    examples = Examples(inputs, torch.randint(classes, (count,), generator=source))
    return Clients(examples, tuple(sizes), range(len(sizes)), augment)


def network(module, clients, likelihood=None, prior_variance=0.5, **options):
    examples = clients.examples
    predictor = Predictor(
        module, likelihood or Categorical(), examples.inputs, examples.targets, **options
    )
    return NetworkPotential(predictor, clients, prior_variance)


def started(sampler, potential, chains=1, iterations=1000, burn_in=0, seed=0):
    if isinstance(potential, GaussianPotential):
        x = potential.mode
    else:
        x = potential.predictor.model.initial[0].to(potential.device)
    length = Length.following(iterations, burn_in=burn_in)
    sampler.bind(potential, Federation(potential.clients), seed, length)
    sampler.start(x.repeat(chains, 1, 1), potential.statistics, sampler.step_size)
    sampler.prepare()
    return sampler


def draws(sampler, potential, chains, iterations, burn_in=0, seed=0):
    """The server's points after burn-in, `[chains, rounds, d]`."""
    started(sampler, potential, chains, iterations, burn_in, seed)
    kept = []
    for iteration in range(iterations):
        point = sampler.advance()
        if point is not None and iteration >= burn_in:
            kept.append(point.clone())
    return torch.cat(kept, 1)


def errors_in_standard_errors(points, mean, covariance, blocks=None):
    """The largest error of the mean, and of the covariance.

    Standard errors come from the spread between chains. Chains share their rounds' times, so where
    those matter, `blocks` of time take their place.
    """
    centred = points.double() - mean
    worst = []
    for terms in (centred, centred[..., None] * centred[..., None, :] - covariance):
        if blocks is None:
            estimates = terms.mean(1)
        else:
            estimates = torch.stack([part.mean(0) for part in terms.mean(0).tensor_split(blocks)])
        standard_error = estimates.std(0) / math.sqrt(len(estimates))
        worst.append(float((estimates.mean(0) / standard_error).abs().max()))
    return worst


def assert_moments(points, mean, covariance, blocks=None):
    assert max(errors_in_standard_errors(points, mean, covariance, blocks)) < 4
