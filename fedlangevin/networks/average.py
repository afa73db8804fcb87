"""The model average, which turns draws into predictions and scores."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedlangevin import metrics
from fedlangevin.networks.likelihoods.base import Summaries
from fedlangevin.networks.likelihoods.tally import Tally, numbered_owners
from fedlangevin.networks.network import Network


class ModelAverage:
    """The running mean of draws' predictions on fixed inputs, in float64.

    It holds every output of the set. A `ChunkedAverage` takes a set of any size.
    """

    logit_scale: float | Tensor = 1.0
    """The factor on a classifier's averaged log-probabilities, which are then normalised again."""

    def __init__(self, network: Network, inputs: Any, targets: Tensor | None = None) -> None:
        self.network, self.inputs = network, inputs
        self.targets = None if targets is None else targets.cpu()
        self.sums: Summaries = {}
        self.count = 0

    def add(self, draws: Tensor, statistics: Tensor) -> None:
        """Add one draw of every chain, `[chains, d]`."""
        for summaries in self.each(draws, statistics):
            self.include(summaries)

    def each(self, draws: Tensor, statistics: Tensor) -> Iterator[Summaries]:
        """Yield the summaries of one draw of every chain in turn, without adding them."""
        return map(self._summarise, draws, statistics.expand(len(draws), -1))

    def _summarise(self, x: Tensor, statistics: Tensor) -> Summaries:
        outputs = self.network.outputs(x, statistics, self.inputs)
        with self.network.likelihood_at(x) as likelihood:
            return likelihood.summarise(outputs, self.targets)

    def of(self, summaries: Summaries) -> "ModelAverage":
        """Return the average of one draw alone, on the same examples."""
        alone = ModelAverage(self.network, self.inputs, self.targets)
        alone.include(summaries)
        return alone

    def include(self, summaries: Summaries) -> None:
        """Add one draw whose summaries are already computed."""
        for name, value in summaries.items():
            combine = torch.logaddexp if name.startswith("log_") else torch.add
            self.sums[name] = combine(self.sums[name], value) if self.count else value
        self.count += 1

    def averages(self) -> Summaries:
        log_count = torch.tensor(self.count, dtype=torch.float64).log()
        averages = dict(self.sums)
        for name, total in self.sums.items() if self.count > 1 else ():
            averages[name] = total - log_count if name.startswith("log_") else total / self.count
        if isinstance(self.logit_scale, Tensor) or self.logit_scale != 1:
            logs = averages["log_unscaled"] = averages["log_probabilities"]
            averages["log_probabilities"] = (self.logit_scale * logs).log_softmax(1)
        return averages

    def scaled(self, logit_scale: float | Tensor) -> "ModelAverage":
        """Return this average under another logit scale: one number, or one for each row."""
        other = copy.copy(self)
        other.logit_scale = logit_scale
        return other

    def prediction(self) -> Tensor:
        return self.network.likelihood.prediction(self.averages())

    def scores(self) -> dict[str, float]:
        assert self.targets is not None
        return self.network.likelihood.scores(self.averages(), self.targets)

    def tally(self) -> Tally:
        assert self.targets is not None
        likelihood = self.network.likelihood
        if likelihood.has_own_scores and likelihood.classifies:  # Its summaries may be others too.
            labels = self.targets.flatten().long()
            return Tally(metrics.label_terms(self.prediction().log(), labels))
        return Tally(likelihood.score_terms(self.averages(), self.targets))

    def scores_by_client(self, owners: np.ndarray) -> dict[str, dict[str, float]]:
        """Return each client's count of `examples` and its scores, in order of first appearance."""
        assert self.targets is not None
        if not self.network.likelihood.has_own_scores:
            return self.tally().scores_by_client(owners)
        averages, found, (names, places) = self.averages(), {}, numbered_owners(owners)
        each = places.argsort(stable=True).split(places.bincount().tolist())
        for name, rows in zip(names, each, strict=True):
            own = {key: values[rows] for key, values in averages.items()}
            scores = self.network.likelihood.scores(own, self.targets[rows])
            found[name] = {"examples": len(rows), **scores}
        return found
