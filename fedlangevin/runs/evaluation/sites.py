"""One last round: each site's own effects, and whether the model could have made its outcomes."""

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.dataset import LEAST_COUNT
from fedlangevin.federation.tasks import EACH, Site, Task, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks.likelihoods.links import count_classes
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.randomness import generator
from fedlangevin.records import Tensors

REPLICATES = 200
_WITH_EFFECTS = 2000


def spread_over(draws: Tensor, count: int) -> Tensor:
    """Return the indices of at most `count` evenly spaced draws."""
    return torch.linspace(0, len(draws) - 1, min(len(draws), count)).long()


def check_sites(clients: Transport, check: Task, draws: Tensor, seed: int) -> Tensors:
    """Gather each site's posterior predictive check and its random effects, in one round.

    `checks` has each site's mean outcome, then the 2.5%, 50% and 97.5% points of that mean in
    replicates. `intercepts` has its random effects, `[sites, draws × effects]`, for the draws at
    `places`, counted through all chains. `check` is the task that gives a site's row of both.
    """
    draws = draws.flatten(0, 1)
    places = spread_over(draws, _WITH_EFFECTS)
    answers = clients.gather(check, draws[places], seed)[0].cpu()
    return {"checks": answers[:, :4], "intercepts": answers[:, 4:], "places": places}


@task(EACH, "Its mean outcome, unless a count is below 5", when="At the end", may_be_nan=True)
def check_linear_model(site: Site, x: Tensor, seed: int) -> Tensor:
    potential, rows = site.potential, []
    assert isinstance(potential, NetworkPotential)
    network, (inputs, targets), sizes = potential.network, potential.data(), potential.local_sizes
    means, variances = [], []
    for point in x[:: max(1, len(x) // REPLICATES)]:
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
        rows.append(check_row(observed, totals, len(y), counts))
    return torch.tensor([rows], dtype=torch.float64)


def check_row(
    observed: float, replicates: np.ndarray, size: float, counts: list[float]
) -> list[float]:
    """Return a site's observed mean outcome, and three quantiles of that mean in replicates.

    The observed mean is NaN where it would give away a small count.
    """
    told = observed if min(counts) >= LEAST_COUNT else np.nan
    return [float(total / size) for total in (told, *np.quantile(replicates, [0.025, 0.5, 0.975]))]
