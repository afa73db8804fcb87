"""Prediction sets with a guarantee, calibrated from the clients' counts (Lu et al., 2023)."""

import math
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from fedlangevin.config.settings import number
from fedlangevin.data.dataset import Examples
from fedlangevin.errors import InputError
from fedlangevin.networks.average import ModelAverage
from fedlangevin.networks.chunks import chunks
from fedlangevin.networks.heads import has_classes, scored
from fedlangevin.networks.likelihoods.bernoulli import Bernoulli
from fedlangevin.report.tables import Table
from fedlangevin.runs.reading.stored import StoredPosterior

_EDGES = torch.logspace(-16, 16, 2**16, dtype=torch.float64)
"""The thresholds below which a client counts its scores. Neighbours differ by 0.1%."""


class ConformalSets:
    """Sets of classes, or intervals, as `Run.conformal` returns them.

    Pick one of the b calibration clients, with a chance in proportion to its count of examples
    plus one, and then a new example of that client's. Its set holds its target with probability at
    least `coverage`, and at most about b/(n + b) more, for n examples in all. That probability is
    also over the calibration examples, which must be like the new ones and unused in training.
    Nothing is promised for one client, for one class, or for a client that took no part.

    Attributes:
        coverage: The probability that was asked for.
        threshold: The largest score in a set: −log p for a class, or for a number its distance
            from the mean in predictive standard deviations.

    Example:
        sets = run.conformal({"north": (x_north, y_north), "south": (x_south, y_south)})
        sets.predict(new_inputs)
    """

    def __init__(self, stored: StoredPosterior, clients: Any, coverage: float) -> None:
        number("a number in (0, 1), such as 0.9", lambda v: 0 < v < 1).check("coverage", coverage)
        self._stored, self.coverage = stored, coverage
        self._classifies, self.threshold = has_classes(stored.network.likelihood), math.inf
        parts = [part for part in self._labelled(clients).values() if len(part)]
        if not parts:
            raise InputError("Every target is the ignore_index: give some labels.")
        examples, count = sum(map(len, parts)), len(parts)
        if (rank := math.ceil(coverage * (examples + count) - 1e-9)) > examples:
            raise InputError(
                f"{examples:,} examples on {count} client(s) can give a coverage of at most "
                f"{math.floor(1e4 * examples / (examples + count)) / 1e4:g}. For {coverage:g}, "
                f"give {math.ceil(count * coverage / (1 - coverage) - 1e-9):,} examples or more."
            )
        counts = torch.zeros(len(_EDGES) + 1, dtype=torch.long)
        for scores, _ in self._by_client(parts):
            counts.index_add_(0, torch.bucketize(scores, _EDGES), counts.new_ones(len(scores)))
        place = int(torch.searchsorted(counts.cumsum(0), rank))
        self.threshold = float(_EDGES[place]) if place < len(_EDGES) else math.inf
        self._calibration = examples, count

    def __repr__(self) -> str:
        return (
            f"Conformal {'sets' if self._classifies else 'intervals'} that cover at least "
            "{:.4g}% of new examples from the mixture of these {} client(s), calibrated on {:,}."
        ).format(100 * self.coverage, *self._calibration[::-1])

    def predict(self, inputs: Any) -> Tensor:
        """Give each input's set.

        Args:
            inputs: As for `Run.predict`.

        Returns:
            A Boolean mask `[examples, classes]`, which is empty where no class is likely enough.
            With a label for each token or pixel it has the shape of `Run.predict`'s result. With
            several labels of yes or no it is `[examples, labels, 2]`, for no and for yes.
            For regression, the intervals `[examples, 2]`; or `[examples, outputs, 2]`. An example's
            sets or intervals hold for all its labels or outputs at once.
        """
        averages = self._averages(self._stored.encode(inputs))
        return torch.cat([self._sets(average) for _, average in averages])

    def evaluate_clients(self, clients: Mapping[Any, Any]) -> pd.DataFrame:
        """Measure the sets on other examples than those that calibrated them.

        Args:
            clients: Inputs with targets, for each client by name.

        Returns:
            A row for each client, with its `coverage` and the mean `size` of a set or an interval.
            A client whose labels are all ignored has NaN.
        """
        parts = self._labelled(clients)
        names = [name for name, part in parts.items() if len(part)]
        rows = dict.fromkeys(parts, (math.nan, math.nan))
        for name, (scores, sizes) in zip(
            names, self._by_client([parts[name] for name in names]), strict=True
        ):
            rows[name] = float((scores <= self.threshold).double().mean()), float(sizes.mean())
        return Table(list(rows.values()), pd.Index(list(rows), name="client"), ["coverage", "size"])

    def _labelled(self, clients: Any) -> dict[Any, Examples]:
        """Return each client's examples, less those whose labels are all ignored."""
        parts, likelihood = self._stored.labelled_clients(clients), self._stored.network.likelihood
        for name, part in parts.items():
            counts = (
                scored(likelihood, likelihood.labels_of(part.targets)).reshape(len(part), -1).any(1)
            )
            parts[name] = part if counts.all() else part[counts.numpy().nonzero()[0]]
        return parts

    def _averages(
        self, inputs: Any, targets: Tensor | None = None
    ) -> Iterator[tuple[slice, ModelAverage]]:
        self._stored.network.check(inputs, targets)
        for rows, chunk in chunks(self._stored.network, inputs):
            yield rows, self._stored.average(chunk)

    def _by_client(self, parts: list[Examples]) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the conformal score of each of a client's examples, and the size of its set.

        Parts that are tensors of one shape are joined, and share their passes over the draws.
        """

        def form(part: Examples) -> Any:
            is_tensor = isinstance(part.inputs, Tensor)
            return (part.inputs.shape[1:], part.targets.shape[1:]) if is_tensor else id(part)

        for _, alike in groupby(parts, form):
            group = list(alike)
            joined = Examples.joined(group) if len(group) > 1 else group[0]
            measure = self._of_classes if self._classifies else self._of_numbers
            found = [
                measure(average, joined.targets[rows])
                for rows, average in self._averages(joined.inputs, joined.targets)
            ]
            lengths = list(map(len, group))
            scores, sizes = (torch.cat(same).split(lengths) for same in zip(*found, strict=True))
            yield from zip(scores, sizes, strict=True)

    def _of_classes(self, average: ModelAverage, targets: Tensor) -> tuple[Tensor, Tensor]:
        logs = average.averages()["log_probabilities"]
        losses = -logs.reshape(*logs.shape[:2], -1)
        labels = average.network.likelihood.labels_of(targets).long().reshape(len(logs), 1, -1)
        counts = scored(average.network.likelihood, labels)
        labels = labels * counts
        if labels.min() < 0 or labels.max() >= logs.shape[1]:
            raise InputError(
                f"Conformal sets need labels from 0 to {logs.shape[1] - 1}. Leave out the examples "
                "with others, or sample with Categorical(ignore_index=...)."
            )
        scores = losses.gather(1, labels).where(counts, 0).amax((1, 2))
        sizes = ((losses <= self.threshold) & counts).sum((1, 2)).double() / counts.sum((1, 2))
        return scores, sizes

    def _of_numbers(self, average: ModelAverage, targets: Tensor) -> tuple[Tensor, Tensor]:
        mean, unit = self._mean_and_unit(average)
        if targets.numel() != mean.numel():
            raise InputError(
                "Conformal intervals need a target for each output. For a label for each token or "
                "pixel, sample with the Categorical likelihood."
            )
        scores = (targets.reshape(mean.shape) - mean).abs() / unit
        return scores.amax(1), 2 * self.threshold * unit.mean(1)

    def _sets(self, average: ModelAverage) -> Tensor:
        if self._classifies:
            sets = -average.averages()["log_probabilities"] <= self.threshold
            likelihood = average.network.likelihood
            is_last = (
                isinstance(likelihood, Bernoulli) or likelihood.to_json().get("class_dim") == -1
            )
            return sets.movedim(1, -1) if is_last else sets
        mean, unit = self._mean_and_unit(average)
        reach = self.threshold * unit
        return torch.stack([mean - reach, mean + reach], -1).squeeze(1)

    def _mean_and_unit(self, average: ModelAverage) -> tuple[Tensor, Tensor]:
        """Return the predictive mean and standard deviation; 1 if the likelihood gives none."""
        parts = average.network.likelihood.uncertainty(average.averages())
        mean = parts["mean"].reshape(len(parts["mean"]), -1)
        return mean, parts.get("std", torch.ones_like(mean)).reshape(mean.shape).clamp(min=1e-300)
