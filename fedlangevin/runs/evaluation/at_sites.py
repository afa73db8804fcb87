"""Scores on examples that stay at their sites, from the sums that these send."""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from fedlangevin.data.dataset import Examples
from fedlangevin.federation.policy import SitePolicy
from fedlangevin.federation.tasks import FACTS, SUM, Site, as_kind, task
from fedlangevin.metrics import BINS
from fedlangevin.networks.average import ModelAverage
from fedlangevin.networks.chunked_average import ChunkedAverage, is_large
from fedlangevin.networks.likelihoods.categorical import Classifier
from fedlangevin.networks.network import Network
from fedlangevin.records import Tensors, prefixed, under
from fedlangevin.runs.evaluation.by_client import ClientScores
from fedlangevin.runs.evaluation.predictions import CURVES, PREFIXES, PredictionEvaluator

log = logging.getLogger(__name__)

_OF_CLASSES = ("accuracy", "brier", "nll")
_OF_NUMBERS = ("nll", "rmse", "coverage_50", "coverage_90", "coverage_95")


class SiteEvaluator(PredictionEvaluator):
    """Scores draws on the `splits` that the sites hold out. Each site keeps its own average."""

    def __init__(self, *arguments: Any, splits: list[str]) -> None:
        super().__init__(*arguments)
        self._splits, self._clients = splits, self.trace.clients
        self._has_draws, self._warned = False, set[str]()
        self._bins: dict[str, list[float]] | None = None

    def baseline(self, prefix: str, x: Tensor, statistics: Tensor) -> dict[str, float]:
        at_sites = self._named(PREFIXES, 1.0, x, statistics)
        return super().baseline(prefix, x, statistics) | prefixed(prefix, at_sites)

    def test_scores(self, x: Tensor, statistics: Tensor) -> dict[str, float]:
        at_sites = self._named(CURVES, 1.0, x, statistics)
        return super().test_scores(x, statistics) | under(CURVES["test"], at_sites)

    def add(self, x: Tensor, statistics: Tensor, potential: Tensor | None) -> Tensors:
        self._note(None if self.trace.is_held else x, statistics)
        return super().add(x, statistics, potential)

    def curves(self) -> dict[str, float]:
        at_sites = self._named(CURVES, self.logit_scale) if self._has_draws else {}
        return super().curves() | at_sites

    def results(self, stored: Callable[[str], Tensor]) -> dict[str, float]:
        results = super().results(stored)
        if self.logit_scale != 1:
            results |= prefixed("unscaled_", self._named(PREFIXES, 1.0))
        return results | self._named(PREFIXES, self.logit_scale)

    def by_client(self) -> ClientScores:
        if self._clients.site.is_masked or not self._has_draws or "test" not in self._splits:
            return {}
        with self._clients.charging(self._clients.monitoring):
            answers = self._clients.collect(scores_by_client, self.logit_scale)
        return {name: scores for answer in answers for name, scores in answer.items()}

    def reliability(self) -> dict[str, list[float]] | None:
        return self._bins or super().reliability()

    def restore(
        self, tensors: Tensors, numbers: Any, draws: Iterable[tuple[Tensor, Tensor]]
    ) -> None:
        super().restore(tensors, numbers, ())
        for x, statistics in draws:
            self._note(x, statistics)

    def _note(self, x: Tensor | None, statistics: Tensor) -> None:
        with self._clients.charging(self._clients.monitoring):
            self._clients.tell(note_draw, x, statistics)
        self._has_draws = True

    def _named(self, prefixes: dict[str, str], scale: float, *points: Tensor) -> dict[str, float]:
        """Turn the sites' sums into scores, each named with its split's prefix."""
        found: dict[str, float] = {}
        with self._clients.charging(self._clients.monitoring):
            sums = self._clients.sum(score_sums, scale, *points)[0, 0].cpu()
        for split, withholding, row in zip(self._splits, sums[:, 0], sums[:, 1:], strict=True):
            if round(float(withholding)) and split not in self._warned:
                self._warned.add(split)
                log.warning(
                    "The %s scores leave out %d site(s), whose %s rows are too few for a sum to "
                    "hide them. Hold out more rows, or lower least_cell in those sites' policies.",
                    *(split, round(float(withholding)), split),
                )
            if row[0] < 0.5:
                continue
            names = _OF_CLASSES if _has_classes(self.network) else _OF_NUMBERS
            scores = dict(zip(names, (row[1:] / row[0]).tolist(), strict=False))
            if "rmse" in scores:
                scores["rmse"] = math.sqrt(scores["rmse"])
            else:
                examples, confidence, right = row[-3 * BINS :].view(3, BINS)
                scores["ece"] = float((confidence - right).abs().sum() / row[0])
                if split == "test" and not points:
                    means = torch.stack([confidence, right]) / examples.clamp(min=1)
                    bins = examples.long().tolist(), *means.tolist()
                    self._bins = dict(
                        zip(("examples", "confidence", "accuracy"), bins, strict=True)
                    )
            found |= prefixed(prefixes[split], scores)
        return found


@dataclass
class HeldOut:
    """A site's own held-out examples, with its model averages on them.

    An ordinary split has a running average. For a large one, the site keeps the draws instead.
    """

    network: Network
    splits: dict[str, Examples]
    averages: list[ModelAverage | ChunkedAverage] = field(init=False)
    _draws: list[tuple[Tensor, Tensor]] = field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        self.averages = [
            ChunkedAverage(self.network, e.inputs, e.targets, lambda: self._draws)
            if is_large(self.network, e.inputs, e.targets)
            else ModelAverage(self.network, e.inputs, e.targets)
            for e in self.splits.values()
        ]

    def add(self, x: Tensor, statistics: Tensor) -> None:
        if any(isinstance(average, ChunkedAverage) for average in self.averages):
            self._draws.append((x.to("cpu", copy=True), statistics.to("cpu", copy=True)))
        for average in self.averages:
            if isinstance(average, ModelAverage) and len(average.inputs):
                average.add(x, statistics)

    def averages_of(self, x: Tensor, statistics: Tensor) -> list[ChunkedAverage]:
        return [
            ChunkedAverage.of_points(self.network, e.inputs, e.targets, x, statistics)
            for e in self.splits.values()
        ]


@task(FACTS, "A digest of its held-out rows", when="At each start", is_counted=False)
def held_out_digests(site: Site) -> dict[str, str]:
    splits = as_kind(HeldOut, site.held_out).splits
    return {name: examples.fingerprint() for name, examples in splits.items()}


@task()
def note_draw(site: Site, x: Tensor | None, statistics: Tensor) -> None:
    """Add a draw to the site's model averages on its held-out examples."""
    as_kind(HeldOut, site.held_out).add(site.draw(x), statistics)


@task(
    SUM,
    "Sums of scores on its held-out rows, by bin of confidence",
    when="Each point of the curves",
)
def score_sums(site: Site, logit_scale: float, *points: Tensor) -> Tensor:
    """Return a row of summed scores for each split, which begins with 1 if they are withheld.

    They score the draws so far; or, if `points` holds parameters and statistics, those alone.
    """
    held = as_kind(HeldOut, site.held_out)
    averages = held.averages_of(*points) if points else held.averages
    return torch.stack([_sums(site, average.scaled(logit_scale)) for average in averages])[
        None, None
    ]


@task(
    FACTS,
    "Its own scores on its test rows",
    when="Each point of the curves",
    is_counted=False,
    when_masked=False,
)
def scores_by_client(site: Site, logit_scale: float) -> ClientScores:
    held = as_kind(HeldOut, site.held_out)
    test, average = held.splits["test"], held.averages[0]
    if test.owners is None or not len(test):
        return {}
    found = average.scaled(logit_scale).scores_by_client(test.owners)
    return {name: own for name, own in found.items() if not site.withholds(int(own["examples"]))}


def _has_classes(network: Network) -> bool:
    return network.likelihood.classifies or isinstance(network.likelihood, Classifier)


def _sums(site: Site, average: ModelAverage | ChunkedAverage) -> Tensor:
    likelihood, count = average.network.likelihood, len(average.inputs)
    classifies = _has_classes(average.network)
    names = _OF_CLASSES if classifies else _OF_NUMBERS
    labels = count
    if isinstance(likelihood, Classifier) and average.targets is not None:
        labels = int(likelihood.is_scored(average.targets).sum())
    row = torch.zeros(1 + len(names) + 3 * BINS * classifies, dtype=torch.float64)
    if labels and site.withholds(min(count, labels)):
        return F.pad(row, (1, 0), value=1)
    if labels:
        scores = average.scores()
        means = [1, *(scores[name] ** (2 if name == "rmse" else 1) for name in names)]
        row[: len(means)] = labels * row.new_tensor(means)
    if labels and classifies:
        examples, *by_bin = average.tally().reliability()
        bins = torch.stack([examples, *(examples * mean for mean in by_bin)])
        row[-3 * BINS :] = (_without_few(site.policy, bins) if site.policy else bins).flatten()
    return F.pad(row, (1, 0))


def _without_few(policy: SitePolicy, bins: Tensor) -> Tensor:
    """Merge each bin that has too few examples into the nearest bin that is not empty."""
    while few := [index for index in range(BINS) if policy.is_few(float(bins[0, index]))]:
        others = [index for index in range(BINS) if bins[0, index] and index != few[0]]
        bins[:, min(others, key=lambda index: abs(index - few[0]))] += bins[:, few[0]]
        bins[:, few[0]] = 0
    return bins
