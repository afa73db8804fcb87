"""The clients' side of the tuning: scoring draws on the examples that they hold out."""

from typing import Protocol, cast

import torch
from torch import Tensor

from fedlangevin.federation.messages import Message, values_of
from fedlangevin.federation.tasks import SUM, Site, task
from fedlangevin.networks import validation
from fedlangevin.networks.validation import SCALES


class _HoldsOut(Protocol):
    """The clients' state, while they hold out examples."""

    point: Tensor
    split: validation.Split

    def weights(self, point: Tensor) -> Tensor: ...


@task(
    SUM,
    "Sums of the losses of the examples that it holds out",
    when="Up to four times in burn-in",
    may_be_nan=True,
)
def held_out_scores(
    site: Site, together: bool, statistics: list[Tensor], *offsets: Message
) -> Tensor:
    """Sums over the held-out examples, `[chains, 1, 2, scales]`, for the average of the draws at
    these offsets from the clients' point: of each chain's, or of all chains' `together`.

    The first row sums the NLL, and the second its squared difference from the first chain's.
    """
    state = cast(_HoldsOut, site.state)
    point, examples, network = state.point, state.split.held_out, site.network
    sums = torch.zeros(1 if together else len(point), 1, 2, len(SCALES), dtype=torch.float64)
    if not len(examples) or site.withholds(len(examples)):
        return sums
    draws = map(state.weights, [point + values_of(offset) for offset in offsets] or [point])
    points = list(zip(draws, statistics, strict=True))
    each = [(x[c, 0], frozen[c % len(frozen)]) for c in range(len(point)) for x, frozen in points]
    size = len(each) // len(sums)
    averages = [range(first, first + size) for first in range(0, len(each), size)]
    losses = validation.losses_by_scale(network, examples, each, averages)
    sums[:, 0, 0], sums[:, 0, 1] = losses.sum(2), (losses - losses[0]).square().sum(2)
    return sums
