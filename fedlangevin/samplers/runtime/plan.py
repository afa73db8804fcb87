"""What the server and the clients both know about a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from fedlangevin.config.budget import UNLIMITED, Cost
from fedlangevin.config.settings import (
    Length,
    Record,
)
from fedlangevin.errors import InputError
from fedlangevin.federation.privacy import Privacy
from fedlangevin.networks.tensor_kinds import TensorKind
from fedlangevin.potentials.base import FlatPrior, Potential
from fedlangevin.potentials.whitening import WhitenedPotential, Whitening
from fedlangevin.randomness import generator


@dataclass(frozen=True, kw_only=True)
class Plan(Record):
    """What the server and the clients both know about a run's chains."""

    seed: int
    chains: int
    length: Length
    sizes: tuple[int, ...]
    prior: FlatPrior
    statistics: Tensor
    layers: dict[str, int]
    """How many of the sampled numbers each layer has, in their order."""
    shapes: dict[str, list[int]] = field(default_factory=dict)
    """The shapes of a network's sampled tensors, by name and in their order."""
    tensor_kinds: dict[str, TensorKind] = field(default_factory=dict)
    """What each of those tensors is for."""
    unmeasured_layers: int = 0
    """How many batch normalisations have no statistics yet."""
    suits_virtual_batch: bool = False
    unusual_clients: Sequence[int] = ()
    """The clients whose inputs are on another scale than the others'."""
    label_skew: float = 0.0
    """How far the clients' labels differ, from 0 to 1. It is measured if the sampler needs it."""
    has_labels: bool = False
    """Whether the targets are classes, of an example or of its parts."""
    classifies: bool = False
    """Whether each draw gives log-probabilities that can be scaled: of classes, or next tokens."""
    clients_hold_draws: bool = False
    """Whether the clients know each draw already, as their state's `draw`."""
    is_spread: bool = False
    """Whether it runs in several processes, whose hardware may differ."""
    whitening: Whitening | None = None
    h: float = math.nan
    block: range = range(0)
    """The clients that this side holds. It is empty on the server's side."""
    privacy: Privacy | None = None
    """In a private run, a deployed site's secret and its ledger. It never travels."""
    is_private: bool = False
    """Whether nothing may be asked of the data but the sampler's own messages."""
    least_cell: int = 0
    """On the clients' side, the fewest examples whose sum may leave the site."""
    keeps_clients_apart: bool = False
    measures_statistics: bool = False
    needs_label_skew: bool = False
    """These three are the sampler's own, for the parts of a run that have only the plan."""
    allowance: Cost = UNLIMITED
    """What the run's budget leaves to the sampler."""
    availability: float = 1.0
    """Each client's chance of answering in a round."""

    @property
    def clients(self) -> int:
        return len(self.sizes)

    @property
    def has_prior(self) -> bool:
        """Whether U has its own prior, as it has for anything but a network that was given none."""
        precision = self.prior.precision
        return not self.shapes or isinstance(precision, Tensor) or precision > 0

    def sampled(self, potential: Potential) -> Potential:
        """Return the potential to sample, with the plan's prior, statistics and whitening."""
        potential = potential.given(self.prior, self.statistics)
        return potential if self.whitening is None else WhitenedPotential(potential, self.whitening)

    @property
    def dimension(self) -> int:
        return sum(self.layers.values())

    def check_logit_scale(self, scale: float | str) -> None:
        if scale not in ("auto", 1) and not self.classifies:
            raise InputError("sampler.logit_scale needs one class for each example: leave it out.")

    def vectors(self, count: float, bits: int = 32) -> Cost:
        """Return the bytes of `count` vectors of d numbers, to or from each client and chain."""
        size = self.statistics.element_size()
        each = self.dimension * size
        if bits < 32:
            each = math.ceil(self.dimension * bits / 8) + math.ceil(self.dimension / 128) * size
        return Cost(0, count * each * self.clients * self.chains)

    def statistics_sent(self, count: float) -> Cost:
        """Return the bytes of `count` sets of normalisation statistics, as `vectors` does."""
        return Cost(0, count * self.statistics[0].nbytes * self.clients * self.chains)

    def present(self, iteration: int) -> list[int] | None:
        """Return the clients that answer the round at this iteration, or None if all always do.

        A round that nobody would answer is called again.
        """
        if self.availability == 1:
            return None
        random = generator(self.seed, f"attendance {iteration}")
        # The first client to answer, given that one does; each later one has its usual chance.
        chances = (1 - self.availability) ** np.arange(self.clients)
        first = int(random.choice(self.clients, p=chances / chances.sum()))
        answers = np.flatnonzero(random.random(self.clients) < self.availability)
        return [first, *answers[answers > first].tolist()]

    @property
    def chance_of_presence(self) -> float:
        """The probability that `present` includes a given client."""
        return self.availability / (1 - (1 - self.availability) ** self.clients)
