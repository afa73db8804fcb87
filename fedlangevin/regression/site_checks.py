"""The last round of a regression: each site's random effects, and its predictive check."""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from fedlangevin.federation.tasks import EACH, Site, task
from fedlangevin.randomness import Stream, generator
from fedlangevin.regression.block import Block, RowChunk
from fedlangevin.regression.potential import RegressionPotential
from fedlangevin.runs.evaluation.sites import REPLICATES, check_row

_CHUNK_NUMBERS = 2**18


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
    every, rows = slice(None, None, max(1, len(x) // REPLICATES)), []
    for client, block, own in zip(potential.local, potential.block.by_site(), effects, strict=True):
        random = generator(seed, f"replicates of {client}")
        totals = _replicates(potential, block, x[every].cpu(), own[every].cpu(), random)
        y, size = block.outcomes, max(1.0, float(block.trials.sum()))
        observed = float((y == len(classes) - 1).sum() if classes else y.sum())
        counts = [size] if family.is_measurement else [observed]
        counts += [size - observed] if classes or family.takes_trials else []
        rows.append(check_row(observed, totals, size, counts))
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
