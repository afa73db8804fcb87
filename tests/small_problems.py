"""Problems small enough to check by other means, and a bare loop to run samplers on them."""

import math

import torch

from fedlangevin.config.settings import Length
from fedlangevin.data.dataset import Clients, Examples
from fedlangevin.federation.in_process import InProcess
from fedlangevin.networks.batches import TensorSource
from fedlangevin.networks.engines.choice import EngineConfig
from fedlangevin.networks.likelihoods import Categorical
from fedlangevin.networks.network import Network
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.potentials.base import FlatPrior
from fedlangevin.potentials.gaussian import GaussianPotential
from fedlangevin.regression.study import Study
from fedlangevin.regression.target import RegressionTarget
from fedlangevin.runs.targets import open_target
from fedlangevin.samplers.runtime.chain import Chain
from fedlangevin.samplers.runtime.plan import Plan
from fedlangevin.tables.cells import codes_of
from fedlangevin.tables.feature_tasks import SiteTables
from fedlangevin.tables.features import read_table
from fedlangevin.tables.rows import Reading
from fedlangevin.tables.sources import sources_of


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


def network(
    module, clients, likelihood=None, prior_variance=0.5, engine="auto", precision="full", **options
):
    data, computing = (
        (clients.examples.inputs, clients.examples.targets),
        EngineConfig(engine, precision),
    )
    built = Network(module, likelihood or Categorical(), *data, computing=computing, **options)
    return NetworkPotential(built, TensorSource(clients, built), FlatPrior(1 / prior_variance))


def table(file, target, client_column=None, decimal="auto", missing=None, **settings):
    reading = Reading(codes_of(missing), decimal=decimal)
    return read_table(file, SiteTables(target, reading, client_column, **settings))


def opened(formula, sites, site=None, family=None, reading=None, **prior):
    """The site of a regression in one process, with its target and its potential."""
    study, transport = Study(formula, site, family, reading or Reading()), InProcess()
    open_target(RegressionTarget(study=study, files=sources_of(sites), **prior), transport, 0)
    return transport.site


def serving(potential):
    transport = InProcess()
    transport.attach(potential)
    return transport


def plan_for(potential, chains=1, iterations=1000, burn_in=0, seed=0):
    return Plan(
        seed=seed,
        chains=chains,
        length=Length(iterations, burn_in).filled_in(),
        sizes=potential.sizes,
        prior=potential.prior,
        statistics=potential.statistics,
        layers=potential.layers,
    )


def started(sampler, potential, chains=1, iterations=1000, burn_in=0, seed=0):
    if isinstance(potential, GaussianPotential):
        x = potential.mode
    else:
        x = potential.network.model.initial[0].to(potential.device)
    chain = Chain(
        sampler, serving(potential), plan_for(potential, chains, iterations, burn_in, seed)
    )
    chain.start(x.repeat(chains, 1, 1), 1.0 if sampler.tunes_itself else sampler.step_size)
    chain.prepare()
    return chain


def points_of(chain):
    """The server's points after burn-in, `[chains, rounds, d]`."""
    points = []
    while chain.iteration < chain.length.iterations:
        point = chain.advance(chain.length.iterations)
        if point is not None and chain.iteration > chain.length.burn_in:
            points.append(point.clone())
    return torch.cat(points, 1)


def draws(sampler, potential, chains, iterations, burn_in=0, seed=0):
    return points_of(started(sampler, potential, chains, iterations, burn_in, seed))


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
