"""The model average on held-out data."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fedlangevin.data.dataset import Examples
from fedlangevin.metrics import classification
from fedlangevin.models.linear import Linear
from fedlangevin.potentials.likelihoods import Categorical
from fedlangevin.potentials.network import NetworkPotential
from fedlangevin.potentials.predictor import ModelAverage
from fedlangevin.randomness import generator
from fedlangevin.runs.evaluation.base import Evaluator
from fedlangevin.runs.evaluation.reference import Reference
from fedlangevin.runs.storage.files import Tensors, prefixed, under

_POTENTIAL_EXAMPLES = 2048
"""A network's trace of U is estimated on a fixed sample of this size."""
_TRACED_PREDICTIONS = 16
_CURVES = {"test": "average/", "validation": "validation/"}
_PREFIXES = {"test": "", "validation": "validation_"}


def scores_against(average: ModelAverage, reference: Reference | None) -> dict[str, float]:
    """The scores on the targets and, with a reference, the comparison with its predictions."""
    if reference is None:
        return average.scores()
    return average.scores() | reference.compare(average.prediction())


class PredictionEvaluator(Evaluator):
    def __init__(
        self, potential: NetworkPotential, held_out: dict[str, Examples], seed: int
    ) -> None:
        self.potential, self.predictor = potential, potential.predictor
        self.held_out = {name: part.to(potential.device) for name, part in held_out.items()}
        self.reference: Reference | None = None
        self._is_linear = isinstance(self.predictor.model.module, Linear)
        self._classifies = isinstance(self.predictor.likelihood, Categorical)
        self._averages = self._new_averages()
        self._latest: dict[str, float] = {}
        training = potential.data.examples
        rows = generator(seed, "trace").permutation(len(training))[:_POTENTIAL_EXAMPLES]
        self._sample = training if self._is_linear else training[rows]

    def baseline(self, x: Tensor, statistics: Tensor) -> dict[str, float]:
        averages = self._new_averages()
        for average in averages.values():
            average.add(x, statistics)
        return prefixed("warm_start_", self._flat_scores(averages))

    def add(self, x: Tensor, statistics: Tensor) -> Tensors:
        likelihood = self.predictor.likelihood
        for name, average in self._averages.items():
            alone = average.add(x, statistics)
            if name == "test":
                assert average.targets is not None
                self._latest = likelihood.scores(alone[0], average.targets)
        outputs = [
            self.predictor.outputs(point, own, self._sample.inputs)
            for point, own in zip(x, statistics, strict=True)
        ]
        targets = self._sample.targets.cpu()
        losses = torch.stack([likelihood.nll(own, targets) for own in outputs])
        prior = x.cpu().double().square().sum(1) * self.potential.prior_precision / 2
        traces = {"potential": losses.mean(1) * sum(self.potential.sizes) + prior}
        if not self._is_linear:
            traces["log_likelihood"] = -losses[:, torch.arange(_TRACED_PREDICTIONS) % len(targets)]
        return traces

    def curves(self) -> dict[str, float]:
        curves = prefixed("latest_draw/", self._latest)
        for name, average in self._averages.items():
            if average.count:
                curves |= prefixed(_CURVES[name], self._scores(name, average))
        return curves

    def results(self, stored: Callable[[str], Tensor]) -> dict[str, float]:
        results = self._flat_scores(self._averages)
        if self._is_linear and "test" in self.held_out:
            draws = stored("x").flatten(0, 1)
            if self._classifies:
                at_mean = self._new_averages()["test"]
                at_mean.add(draws.mean(0, keepdim=True), draws.new_zeros(1, 0))
                results["posterior_mean_accuracy"] = at_mean.scores()["accuracy"]
            if self.reference is not None:
                results |= self.reference.compare_draws(draws, stored("potential").flatten())
                if len(self.potential.local) < self.potential.clients:
                    results.pop("hpd_error", None)  # This rank's U is of its own clients only.
        return results

    def predictions(self) -> Tensor | None:
        test = self._averages.get("test")
        return test.prediction() if test is not None and test.count else None

    def reliability(self) -> dict[str, list[float]] | None:
        probabilities = self.predictions()
        if probabilities is None or not self._classifies:
            return None
        bins = classification.reliability(probabilities, self.held_out["test"].targets)
        return {name: values.tolist() for name, values in bins._asdict().items()}

    def save(self) -> tuple[Tensors, Any]:
        tensors: Tensors = {}
        for name, average in self._averages.items():
            tensors |= prefixed(f"{name}.", average.sums)
        counts = {name: average.count for name, average in self._averages.items()}
        return tensors, {"counts": counts, "latest": self._latest}

    def restore(self, tensors: Tensors, numbers: Any) -> None:
        self._latest = numbers["latest"]
        for name, average in self._averages.items():
            average.sums, average.count = under(f"{name}.", tensors), numbers["counts"][name]

    def _new_averages(self) -> dict[str, ModelAverage]:
        return {
            name: ModelAverage(self.predictor, part.inputs, part.targets)
            for name, part in self.held_out.items()
        }

    def _scores(self, name: str, average: ModelAverage) -> dict[str, float]:
        return scores_against(average, self.reference if name == "test" else None)

    def _flat_scores(self, averages: dict[str, ModelAverage]) -> dict[str, float]:
        scores: dict[str, float] = {}
        for name, average in averages.items():
            scores |= prefixed(_PREFIXES[name], self._scores(name, average))
        return scores
