"""One class for each example."""

import logging

import torch
from torch import Tensor

from fedlangevin.errors import InputError
from fedlangevin.metrics import classification
from fedlangevin.potentials.likelihoods.base import Likelihood, Summaries

log = logging.getLogger(__name__)


class Classifier(Likelihood):
    """Predictions, uncertainty and scores, from each draw's `log_probabilities`."""

    classifies = True

    def log_probabilities(self, outputs: Tensor) -> Tensor:
        return outputs.log_softmax(1)

    def summarise(self, outputs: Tensor, targets: Tensor | None) -> Summaries:
        log_probabilities = self.log_probabilities(outputs)
        entropy = torch.special.entr(log_probabilities.exp()).sum(1)
        return {"log_probabilities": log_probabilities, "entropy": entropy}

    def prediction(self, averages: Summaries) -> Tensor:
        return averages["log_probabilities"].exp()

    def uncertainty(self, averages: Summaries) -> dict[str, Tensor]:
        probabilities = self.prediction(averages)
        entropy = torch.special.entr(probabilities).sum(1)
        return {
            "probabilities": probabilities,
            "entropy": entropy,
            "mutual_information": (entropy - averages["entropy"]).clamp(min=0),
        }

    def scores(self, averages: Summaries, targets: Tensor) -> dict[str, float]:
        return classification.scores(averages["log_probabilities"], targets.flatten().long())


class Categorical(Classifier):
    """The outputs are logits, and the targets are class numbers."""

    name = "categorical"
    closed_form = "cross_entropy"

    def nll(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return torch.nn.functional.cross_entropy(outputs, targets, reduction="none")

    def suited_to(self, outputs: Tensor, targets: Tensor) -> Likelihood:
        if type(self).summarise is Classifier.summarise:
            require_logits(outputs)
        super().check(outputs[: len(targets)], targets)
        return self

    def check(self, outputs: Tensor, targets: Tensor) -> None:
        if targets.is_floating_point() or targets.ndim != 1:
            raise InputError(
                "A categorical likelihood needs one whole class number an example, but the targets "
                f"are {targets.dtype} of shape {list(targets.shape)}. For regression, use the "
                "Gaussian likelihood."
            )
        low, high = int(targets.min()), int(targets.max())
        if outputs.ndim != 2 or low < 0 or high >= outputs.shape[1] or outputs.shape[1] < 2:
            raise InputError(
                f"The labels run from {low} to {high}, but the model's output for an example has "
                f"shape {list(outputs.shape[1:])}. Number the classes from 0, and give the model "
                "one logit for each."
            )


def are_probabilities(values: Tensor, dim: int = 1) -> bool:
    return bool((values >= 0).all() and ((values.sum(dim) - 1).abs() < 1e-2).all())


def require_logits(outputs: Tensor, dim: int = 1) -> None:
    if outputs.shape[dim] > 1 and are_probabilities(outputs, dim):
        raise InputError(
            "The model gives probabilities, but the likelihood takes logits and would apply a "
            "second softmax. Remove the model's final Softmax."
        )
    if ((outputs >= 0) & (outputs <= 1)).all():
        log.warning(
            "The model's outputs stayed between 0 and 1, but the likelihood takes them as logits. "
            "If the model ends in a Sigmoid, remove it."
        )
