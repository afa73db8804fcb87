"""Scoring the model average on held-out data, and its baselines before and after calibration."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from fedlangevin import metrics
from fedlangevin.data.dataset import Examples
from fedlangevin.networks.average import ModelAverage
from fedlangevin.networks.network import Network
from fedlangevin.records import Tensors, prefixed, under
from fedlangevin.runs.evaluation.base import Evaluator
from fedlangevin.runs.evaluation.by_client import ClientScores
from fedlangevin.runs.evaluation.halves import Halves
from fedlangevin.runs.evaluation.reference import Reference
from fedlangevin.runs.evaluation.traces import Trace


def fit_temperature(average: ModelAverage, rows: slice = slice(None)) -> float:
    """Return the τ for which softmax(log p / τ) of the averaged p predicts these rows best."""
    from scipy.optimize import minimize_scalar

    assert average.targets is not None
    logits = average.averages()["log_probabilities"][rows]
    labels = average.targets.flatten().long()[rows]

    def loss(log_temperature: float) -> float:
        return float(torch.nn.functional.cross_entropy(logits / math.exp(log_temperature), labels))

    # Bounded, since on a few rows that are all predicted correctly the best τ is 0.
    return math.exp(minimize_scalar(loss, bounds=(-1.0, 3.0), method="bounded").x)


def temperatures(test: ModelAverage, validation: ModelAverage | None) -> Tensor:
    """Return a calibration temperature for each test row, never fitted on that row.

    It is fitted on the validation split, or else on the other half of the test rows.
    """
    each = torch.ones(len(test.inputs), 1, dtype=torch.float64)
    if validation is not None:
        return each * fit_temperature(validation)
    for half in (0, 1) if len(each) > 1 else ():
        each[half::2] = fit_temperature(test, slice(1 - half, None, 2))
    return each


CURVES = {"test": "average/", "validation": "validation/"}
PREFIXES = {"test": "", "validation": "validation_"}


def scores_against(average: ModelAverage, reference: Reference | None) -> dict[str, float]:
    """Return the scores on the targets and, with a reference, the comparison with it."""
    if reference is None:
        return average.scores()
    return average.scores() | reference.compare(average.prediction())


class PredictionEvaluator(Evaluator):
    def __init__(
        self,
        network: Network,
        held_out: dict[str, Examples],
        trace: Trace,
        reference: Reference | None,
    ) -> None:
        self.trace, self.reference = trace, reference
        self._latest: dict[str, float] = {}
        self.logit_scale = 1.0
        self.use(network, held_out)

    def use(self, network: Network, held_out: dict[str, Examples]) -> None:
        """Start new model averages, with this network on these held-out examples."""
        self.network = network
        self.held_out = {name: part.to(network.device) for name, part in held_out.items()}
        self._averages = self._new_averages()
        # Validation data comes first, since the user may choose the number of chains by this.
        splits = [name for name in ("validation", "test") if name in self._averages]
        splits = [] if network.has_coefficients else splits[:1]
        self._halves: dict[str, Halves] = {name: Halves(self._averages[name]) for name in splits}

    def use_logit_scale(self, scale: float) -> None:
        self.logit_scale = scale
        for average in self._averages.values():
            average.logit_scale = scale

    def baseline(self, prefix: str, x: Tensor, statistics: Tensor) -> dict[str, float]:
        averages = self._new_averages()
        for average in averages.values():
            average.add(x, statistics)
        scores = prefixed(prefix, self._flat_scores(averages))
        if (
            "test" in averages
            and self.network.likelihood.classifies
            and not self.network.has_coefficients
        ):
            each = temperatures(averages["test"], averages.get("validation"))
            calibrated = self._scores("test", averages["test"].scaled(1 / each))
            scores |= prefixed(f"scaled_{prefix}", calibrated | {"temperature": float(each.mean())})
        return scores

    def test_scores(self, x: Tensor, statistics: Tensor) -> dict[str, float]:
        if (average := self._new_averages().get("test")) is None:
            return {}
        average.add(x, statistics)
        return self._scores("test", average)

    def add(self, x: Tensor, statistics: Tensor, potential: Tensor | None) -> Tensors:
        likelihood = self.network.likelihood
        for name, average in self._averages.items():
            alone = average.add(x, statistics)
            if name in self._halves:
                self._halves[name].add(alone)
            if name == "test":
                assert average.targets is not None
                self._latest = likelihood.scores(alone[0], average.targets)
        return self.trace(x, statistics) if potential is None else {"potential": potential}

    def curves(self) -> dict[str, float]:
        curves = prefixed("latest_draw/", self._latest)
        for name, average in self._averages.items():
            if average.count:
                curves |= prefixed(CURVES[name], self._scores(name, average))
        return curves

    def results(self, stored: Callable[[str], Tensor]) -> dict[str, float]:
        results = self._flat_scores(self._averages)
        for name, halves in self._halves.items():
            if (nll := halves.nll()) is not None:
                results[f"half_chains_{PREFIXES[name]}nll"] = nll
        if self.logit_scale != 1:
            unscaled = {name: average.scaled(1.0) for name, average in self._averages.items()}
            results |= prefixed("unscaled_", self._flat_scores(unscaled))
        if self.network.has_coefficients and "test" in self.held_out:
            draws = stored("x").flatten(0, 1)
            if self.network.likelihood.classifies:
                at_mean = self._new_averages()["test"]
                at_mean.add(draws.mean(0, keepdim=True), draws.new_zeros(1, 0))
                results["posterior_mean_accuracy"] = at_mean.scores()["accuracy"]
            if self.reference is not None:
                results |= self.reference.compare_draws(draws, stored("potential").flatten())
        return results

    def by_client(self) -> ClientScores:
        test = self.held_out.get("test")
        if test is None or test.owners is None or not self._averages["test"].count:
            return {}
        return self._averages["test"].scores_by_client(test.owners)

    def predictions(self) -> Tensor | None:
        test = self._averages.get("test")
        return test.prediction() if test is not None and test.count else None

    def reliability(self) -> dict[str, list[float]] | None:
        probabilities = self.predictions()
        if probabilities is None or not self.network.likelihood.classifies:
            return None
        bins = metrics.reliability(probabilities, self.held_out["test"].targets.flatten())
        return {name: values.tolist() for name, values in bins._asdict().items()}

    def save(self) -> tuple[Tensors, Any]:
        tensors: Tensors = {}
        for name, average in self._averages.items():
            tensors |= prefixed(f"{name}.", average.sums)
        link = self.network.likelihood.to_json().get("link")
        counts = {name: average.count for name, average in self._averages.items()}
        for name, halves in self._halves.items():
            sums, counts[f"halves.{name}"] = halves.save()
            tensors |= prefixed(f"halves.{name}.", sums)
        return tensors, {"counts": counts, "latest": self._latest, "link": link}

    def restore(
        self, tensors: Tensors, numbers: Any, draws: Iterable[tuple[Tensor, Tensor]]
    ) -> None:
        self._latest, likelihood = numbers["latest"], self.network.likelihood
        for name, halves in list(self._halves.items()):
            if (count := numbers["counts"].get(f"halves.{name}")) is not None:
                halves.restore(under(f"halves.{name}.", tensors), count)
            elif any(numbers["counts"].values()):  # An earlier release's draws are in no half.
                del self._halves[name]
        if numbers.get("link") == likelihood.to_json().get("link"):
            for name, average in self._averages.items():
                average.sums, average.count = under(f"{name}.", tensors), numbers["counts"][name]
        else:  # The stored sums are of a classifier's logits.
            for x, statistics in draws:
                for average in self._averages.values():
                    average.add(x, statistics)

    def _new_averages(self) -> dict[str, ModelAverage]:
        return {
            name: ModelAverage(self.network, part.inputs, part.targets)
            for name, part in self.held_out.items()
        }

    def _scores(self, name: str, average: ModelAverage) -> dict[str, float]:
        return scores_against(average, self.reference if name == "test" else None)

    def _flat_scores(self, averages: dict[str, ModelAverage]) -> dict[str, float]:
        scores: dict[str, float] = {}
        for name, average in averages.items():
            scores |= prefixed(PREFIXES[name], self._scores(name, average))
        return scores
