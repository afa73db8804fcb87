"""Prediction sets with a guarantee, calibrated from the clients' counts (Lu et al., 2023)."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from fedlangevin.config.settings import number
from fedlangevin.data.dataset import Examples
from fedlangevin.errors import InputError
from fedlangevin.networks.average import ModelAverage
from fedlangevin.networks.likelihoods.categorical import Classifier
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
        self._stored, self.coverage, likelihood = stored, coverage, stored.network.likelihood
        self._classifies, self.threshold = likelihood.classifies, math.inf
        if isinstance(likelihood, Classifier) and not self._classifies:
            raise InputError("Conformal sets need one class for each example, or numbers.")
        parts = stored.labelled_clients(clients)
        examples, count = sum(map(len, parts.values())), len(parts)
        if (rank := math.ceil(coverage * (examples + count) - 1e-9)) > examples:
            raise InputError(
                f"{examples:,} examples on {count} client(s) can give a coverage of at most "
                f"{math.floor(1e4 * examples / (examples + count)) / 1e4:g}. For {coverage:g}, "
                f"give {math.ceil(count * coverage / (1 - coverage) - 1e-9):,} examples or more."
            )
        counts = sum(
            torch.bincount(torch.bucketize(scores, _EDGES), minlength=len(_EDGES) + 1)
            for _, scores in self._by_client(parts)
        )
        place = int(torch.searchsorted(torch.as_tensor(counts).cumsum(0), rank))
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
            For regression, the intervals `[examples, 2]`; or `[examples, outputs, 2]`, which hold
            for all outputs at once.
        """
        return self._sets(self._stored.average(self._stored.encode(inputs)))

    def evaluate_clients(self, clients: Mapping[Any, Any]) -> pd.DataFrame:
        """Measure the sets on other examples than those that calibrated them.

        Args:
            clients: Inputs with targets, for each client by name.

        Returns:
            A row for each client, with its `coverage` and the mean `size` of a set or an interval.
        """
        parts, rows = self._stored.labelled_clients(clients), []
        for sets, scores in self._by_client(parts):
            sizes = sets.sum(1) if self._classifies else sets.diff()
            rows.append([float(v.double().mean()) for v in (scores <= self.threshold, sizes)])
        return Table(rows, pd.Index(list(parts), name="client"), ["coverage", "size"])

    def _by_client(self, parts: dict[Any, Examples]) -> list[tuple[Tensor, Tensor]]:
        """Return each client's prediction sets, and the conformal scores of its targets."""
        found: list[tuple[Tensor, Tensor]] = []
        for average, sizes in self._stored.averages_of(list(parts.values())):
            assert average.targets is not None
            if self._classifies:
                labels = average.targets.long().view(-1, 1)
                scores = -average.averages()["log_probabilities"].gather(1, labels)
            else:
                mean, unit = self._mean_and_unit(average)
                scores = (average.targets.reshape(mean.shape) - mean).abs() / unit
            found += zip(self._sets(average).split(sizes), scores.amax(1).split(sizes), strict=True)
        return found

    def _sets(self, average: ModelAverage) -> Tensor:
        if self._classifies:
            return -average.averages()["log_probabilities"] <= self.threshold
        mean, unit = self._mean_and_unit(average)
        reach = self.threshold * unit
        return torch.stack([mean - reach, mean + reach], -1).squeeze(1)

    def _mean_and_unit(self, average: ModelAverage) -> tuple[Tensor, Tensor]:
        """Return the predictive mean and standard deviation; 1 if the likelihood gives none."""
        parts = average.network.likelihood.uncertainty(average.averages())
        mean = parts["mean"].reshape(len(parts["mean"]), -1)
        return mean, parts.get("std", torch.ones_like(mean)).reshape(mean.shape).clamp(min=1e-300)
