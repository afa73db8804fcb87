"""The categorical likelihood: one class for each example, or for each of its pixels or tokens."""

import copy
import logging
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from fedlangevin import metrics
from fedlangevin.config.settings import NOT_NEGATIVE
from fedlangevin.errors import InputError
from fedlangevin.networks.likelihoods.base import Likelihood, Summaries, constants

log = logging.getLogger(__name__)

_MANY_LOGITS = 2**20


class Classifier(Likelihood):
    """A likelihood that predicts and scores from log-probabilities, `[examples, classes, ...]`."""

    classifies = True

    def of_several_labels(self) -> "Classifier":
        """Return a copy for examples with no single class, such as images labelled by pixel."""
        several = copy.copy(self)
        several.classifies = False
        return several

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
        logs = averages.get("log_probabilities", probabilities)
        entropy = torch.special.entr(logs.exp() if logs.ndim > 2 else probabilities).sum(1)
        # A scale on the average changes nothing in how far the draws disagree.
        unscaled = averages.get("log_unscaled")
        total = entropy if unscaled is None else torch.special.entr(unscaled.exp()).sum(1)
        return {
            "probabilities": probabilities,
            "entropy": entropy,
            "mutual_information": (total - averages["entropy"]).clamp(min=0),
        }

    def score_terms(self, averages: Summaries, targets: Tensor) -> Summaries:
        targets = self.labels_of(targets)
        rows = averages["log_probabilities"].detach().movedim(1, -1).flatten(0, -2)
        is_scored = self.is_scored(targets.flatten().long())
        labels, classes = targets.flatten().where(is_scored, 0), rows.shape[1]
        if len(labels) != len(rows):
            raise InputError(
                f"{len(labels):,} labels do not fit {len(rows):,} predictions: give one class "
                "number for each."
            )
        if (is_odd := (labels < 0) | (labels >= classes)).any():
            raise InputError(
                f"The label {labels[is_odd][0]:g} is none of the {classes} classes: number them "
                "from 0."
            )
        terms = metrics.label_terms(rows, labels.long()) | {"is_scored": is_scored}
        return {name: values.view(len(targets), -1) for name, values in terms.items()}

    def is_scored(self, labels: Tensor) -> Tensor:
        return torch.ones_like(labels, dtype=torch.bool)


class Categorical(Classifier):
    """The outputs are logits, and the targets are class numbers: one an example, pixel or token.

    Args:
        class_weights: A factor on the log-likelihood of each class's examples. Scores have none.
        ignore_index: A target that counts neither in the likelihood nor in the scores.
        class_dim: Where the logits lie: 1 as for pixels, or -1 as for tokens. Needed only if the
            shapes allow both. Predictions have the outputs' shape.

    Example:
        sample(model, clients, likelihood=Categorical(ignore_index=-100))
    """

    name = "categorical"
    closed_form = "cross_entropy"
    # Private defaults serve a subclass that skips the constructor or uses the public names itself.
    _weights: list[float] | None = None
    _ignored: int | None = None
    _class_dim: int | None = None

    def __init__(
        self,
        *,
        class_weights: Sequence[float] | Tensor | None = None,
        ignore_index: int | None = None,
        class_dim: int | None = None,
    ) -> None:
        self._weights = None if class_weights is None else list(map(float, class_weights))
        self._ignored, self._class_dim = ignore_index, class_dim
        for weight in self._weights or ():
            NOT_NEGATIVE.check("class_weights", weight)
        if class_dim not in (None, 1, -1):
            raise InputError(f"class_dim={class_dim} is not valid: give 1 or -1.")

    @property
    def formula(self) -> str | None:
        return None if self._options() else super().formula

    def nll(self, outputs: Tensor, targets: Tensor) -> Tensor:
        targets = self.labels_of(targets)
        # Many tokens are scored as rows, which spares a transposed copy of their logits.
        as_rows = self._class_dim == -1 and outputs.shape[:-1] == targets.shape
        as_rows = as_rows and outputs.numel() > _MANY_LOGITS
        as_rows = as_rows and (self.scales_logits or not outputs.requires_grad)
        losses = torch.nn.functional.cross_entropy(
            outputs.flatten(0, -2) if as_rows else self._classes_first(outputs),
            targets.flatten() if as_rows else targets,
            None
            if self._weights is None
            else constants(outputs.dtype, outputs.device, *self._weights),
            ignore_index=-100 if self._ignored is None else self._ignored,
            reduction="none",
        )
        losses = losses.view(targets.shape) if as_rows else losses
        return losses.flatten(1).sum(1) if losses.ndim > 1 else losses

    def score_terms(self, averages: Summaries, targets: Tensor) -> Summaries:
        terms = super().score_terms(averages, targets)
        return terms | ({"perplexity": terms["nll"]} if self._class_dim == -1 else {})

    def log_probabilities(self, outputs: Tensor) -> Tensor:
        # Normalising first spares a transposed copy of every token's logits.
        return self._classes_first(outputs.log_softmax(self._class_dim or 1))

    def prediction(self, averages: Summaries) -> Tensor:
        return super().prediction(averages).movedim(1, self._class_dim or 1)

    def is_scored(self, labels: Tensor) -> Tensor:
        return super().is_scored(labels) if self._ignored is None else labels != self._ignored

    def suited_to(self, outputs: Tensor, targets: Tensor) -> Likelihood:
        suited: Any = self
        if targets.ndim > 1 or self._ignored is not None:
            suited = self.of_several_labels()
            suited._class_dim = self._find_class_dim(outputs, targets)
        if type(self).summarise is Classifier.summarise:
            require_logits(suited._classes_first(outputs))
        Likelihood.check(suited, outputs[: len(targets)], targets)
        return suited

    def check(self, outputs: Tensor, targets: Tensor) -> None:
        if targets.is_floating_point() or (targets.ndim > 1 and outputs.ndim != targets.ndim + 1):
            raise InputError(
                "A categorical likelihood needs one whole class number an example, but the targets "
                f"are {targets.dtype} of shape {list(targets.shape)}. {_advice(outputs, targets)}"
            )
        if outputs[0].numel() == 1:
            raise InputError(f"The model gives one output an example. {_advice(outputs, targets)}")
        if not len(labels := (aligned := self.labels_of(targets))[self.is_scored(aligned)]):
            raise InputError("Every target is the ignore_index: give some labels.")
        low, high, classes = int(labels.min()), int(labels.max()), 0
        if outputs.ndim == targets.ndim + 1:
            classes = outputs.shape[self._find_class_dim(outputs, targets)]
        if low < 0 or high >= classes or classes < 2:
            raise InputError(
                f"The labels run from {low} to {high}, but the model's output for an example has "
                f"shape {list(outputs.shape[1:])}. Number the classes from 0, and give the model "
                "one logit for each; or name a label that stands for none as ignore_index."
            )
        if self._weights is not None and len(self._weights) != classes:
            raise InputError(f"class_weights has {len(self._weights)} numbers: give {classes}.")

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | self._options()

    def as_it_ran(self, described: dict[str, Any]) -> Likelihood:
        again = copy.copy(self)
        again._class_dim, again._ignored = described.get("class_dim"), described.get("ignore_index")
        return again

    def _options(self) -> dict[str, Any]:
        names = ("class_weights", "ignore_index", "class_dim")
        values = (self._weights, self._ignored, self._class_dim)
        return {name: v for name, v in zip(names, values, strict=True) if v is not None}

    def _classes_first(self, outputs: Tensor) -> Tensor:
        return outputs.movedim(-1, 1) if self._class_dim == -1 else outputs

    def _find_class_dim(self, outputs: Tensor, targets: Tensor) -> int:
        if targets.ndim == 1:
            return 1
        dims = [self._class_dim] if self._class_dim else [1, -1]
        fitting = [d for d in dims if outputs.movedim(d, 1).shape[2:] == targets.shape[1:]]
        if len(fitting) != 1:
            raise InputError(
                f"Outputs of shape {list(outputs.shape[1:])} fit targets of shape "
                f"{list(targets.shape[1:])} in {len(fitting)} ways. Make the shapes match, and say "
                "where the logits lie: Categorical(class_dim=1), or class_dim=-1."
            )
        return fitting[0]


def _advice(outputs: Tensor, targets: Tensor) -> str:
    """Return advice for targets that are not class numbers as they stand."""
    are_binary, count = ((targets == 0) | (targets == 1)).all(), outputs[0].numel()
    are_classes = count > 1 and torch.isin(targets.double(), torch.arange(count).double()).all()
    if are_classes and targets[0].numel() == 1:
        return "Give them flat and whole, as targets.flatten().long()."
    if are_binary and targets.ndim == 2 and count > 1 and (targets.sum(1) == 1).all():
        return "For one-hot targets, give targets.argmax(1)."
    if are_binary:
        return "For a logit that stands for yes or no, use the Bernoulli likelihood."
    return "For regression, use the Gaussian likelihood; for classes, give one logit for each."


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
