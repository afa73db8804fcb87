"""One last round: each site's own effects, and whether the model could have made its outcomes."""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.dataset import LEAST_COUNT
from fedlangevin.federation.tasks import EACH, Site, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks.likelihoods.links import count_classes
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.randomness import Stream, generator
from fedlangevin.records import Tensors
from fedlangevin.regression.block import Block, RowChunk
from fedlangevin.regression.potential import RegressionPotential
from fedlangevin.regression.summaries import spread_over

_WITH_EFFECTS, _REPLICATES, _CHUNK_NUMBERS = 2000, 200, 2**18


def check_sites(clients: Transport, draws: Tensor, seed: int) -> Tensors:
    """Gather each site's posterior predictive check and its random effects, in one round.

    `checks` has each site's mean outcome, then the 2.5%, 50% and 97.5% points of that mean in
    replicates. `intercepts` has its random effects, `[sites, draws × effects]`, for the draws at
    `places`, counted through all chains.
    """
    draws = draws.flatten(0, 1)
    places = spread_over(draws, _WITH_EFFECTS)
    is_regression = isinstance(clients.site.potential, RegressionPotential)
    task = check_regression if is_regression else check_linear_model
    answers = clients.gather(task, draws[places], seed)[0].cpu()
    return {"checks": answers[:, :4], "intercepts": answers[:, 4:], "places": places}


@task(
    EACH,
    "Its mean outcome, unless a count is below 5; its random effects",
    when="At the end",
    may_be_nan=True,
)
def check_regression(site: Site, x: Tensor, seed: int) -> Tensor:
    potential = site.potential
    assert isinstance(potential, RegressionPotential)
    family, x, classes = (
        potential.family,
        x.to(potential.device),
        potential.coordinates.design.classes,
    )
    effects = x.new_zeros(len(potential.local), len(x), potential.covariance.of_sites)
    for piece in potential.pieces if potential.covariance.of_sites else ():
        effects[piece.sites] = torch.cat(list(_effects(potential, piece, x, seed)), 1)
    every, rows = slice(None, None, max(1, len(x) // _REPLICATES)), []
    for client, block, own in zip(potential.local, potential.block.by_site(), effects, strict=True):
        random = generator(seed, f"replicates of {client}")
        totals = _replicates(potential, block, x[every].cpu(), own[every].cpu(), random)
        y, size = block.outcomes, max(1.0, float(block.trials.sum()))
        observed = float((y == len(classes) - 1).sum() if classes else y.sum())
        counts = [size] if family.is_measurement else [observed]
        counts += [size - observed] if classes or family.takes_trials else []
        rows.append(_check(observed, totals, size, counts))
    return torch.cat([x.new_tensor(rows), effects.flatten(1)], 1)[None]


def _replicates(
    potential: RegressionPotential,
    block: Block,
    x: Tensor,
    own: Tensor,
    random: np.random.Generator,
) -> np.ndarray:
    """Simulate a site's total outcome at each draw, with its `own` effects and new group ones."""
    coordinates, covariance, family = potential.coordinates, potential.covariance, potential.family
    groups, extras, totals = block.group_numbers(), coordinates.extras(x), np.zeros(len(x))
    inner = {
        e: torch.from_numpy(random.standard_normal((groups[-1, level] + 1, len(x))))
        for e, level in enumerate(covariance.levels)
        if e >= covariance.of_sites
    }
    for chunk in (slice(first, first + 1024) for first in range(0, len(groups), 1024)):
        rows = block.where(chunk)
        matrix, offsets, columns = map(torch.from_numpy, (rows.matrix, rows.offsets, rows.effects))
        eta = coordinates.predictor(matrix, offsets, x)
        if covariance.of_sites:
            eta += columns[:, : covariance.of_sites] @ own.T
        for e, z in inner.items():
            eta += columns @ coordinates.root(x)[..., e].T * z[groups[chunk, covariance.levels[e]]]
        means = family.expected(rows, eta, extras).numpy()
        totals += family.draw(random, means, rows.trials[:, None], extras.numpy()).sum(0)
    return totals


@task(EACH, "Its mean outcome, unless a count is below 5", when="At the end", may_be_nan=True)
def check_linear_model(site: Site, x: Tensor, seed: int) -> Tensor:
    potential, rows = site.potential, []
    assert isinstance(potential, NetworkPotential)
    network, (inputs, targets), sizes = potential.network, potential.data(), potential.local_sizes
    means, variances = [], []
    for point in x[:: max(1, len(x) // _REPLICATES)]:
        with network.likelihood_at(point) as likelihood:
            summaries = likelihood.summarise(
                network.outputs(point, potential.statistics[0], inputs), None
            )
        mean = likelihood.prediction(summaries).reshape(len(inputs), -1)[:, -1]
        noise = (
            mean * (1 - mean)
            if likelihood.classifies
            else likelihood.uncertainty(summaries)["std"] ** 2
        )
        means.append([float(part.sum()) for part in mean.split(sizes)])
        variances.append(
            [float(part.sum()) for part in noise.reshape(len(inputs), -1)[:, -1].split(sizes)]
        )
    last = count_classes(network.probe_outputs) - 1
    for index, y in enumerate(targets.split(sizes)):
        # A sum over a site's rows is nearly normal.
        random = generator(seed, f"replicates of {potential.local[index]}")
        totals = random.normal(np.array(means)[:, index], np.sqrt(variances)[:, index])
        observed, counts = float(y.reshape(len(y), -1)[:, -1].sum()), [float(len(y))]
        if network.likelihood.classifies:
            observed, totals = float((y == last).sum()), totals.clip(0, len(y))
            counts = [observed, len(y) - observed]
        rows.append(_check(observed, totals, len(y), counts))
    return torch.tensor([rows], dtype=torch.float64)


def _check(
    observed: float, replicates: np.ndarray, size: float, counts: list[float]
) -> list[float]:
    """Return a site's observed mean outcome, and three quantiles of that mean in replicates.

    The observed mean is NaN where it would give away a small count.
    """
    told = observed if min(counts) >= LEAST_COUNT else np.nan
    return [float(total / size) for total in (told, *np.quantile(replicates, [0.025, 0.5, 0.975]))]


def _effects(
    potential: RegressionPotential, piece: RowChunk, x: Tensor, seed: int
) -> Iterator[Tensor]:
    """Yield the random effects of the piece's sites, for one chunk of the draws at a time."""

    @cache
    def normals(step: int, effect: int) -> Tensor:
        purpose = f"effect {effect}" if effect else "intercepts"
        stream = Stream(seed, purpose, potential.clients, potential.local[piece.sites])
        return stream.normal_like(step, x.new_zeros(1, 1, len(x)))[0]

    def normals_of(part: slice, step: int, effect: int) -> Tensor:
        return normals(step, effect)[:, part]

    size = max(1, _CHUNK_NUMBERS // len(piece.y))
    for part in (slice(first, first + size) for first in range(0, len(x), size)):
        yield potential.draw_effects(piece, x[part], partial(normals_of, part))
