"""How a model's outputs explain the targets, and how its draws' predictions are averaged."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fedlangevin import settings
from fedlangevin.errors import InputError
from fedlangevin.metrics import classification

Summaries = dict[str, Tensor]


class Likelihood(ABC):
    @abstractmethod
    def nll(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The negative log-likelihood of each example, `[examples]`."""

    def placed(self, dtype: torch.dtype, device: torch.device) -> "Likelihood":
        """The same likelihood, for a model of this type on this device."""
        return self

    def check(self, outputs: Tensor, targets: Tensor) -> None:
        """Refuse outputs (of a few examples) that do not fit the targets (of all)."""
        losses = self.nll(outputs, targets[: len(outputs)])
        if losses.shape != (len(outputs),):
            raise InputError(
                f"The likelihood gave shape {list(losses.shape)} for {len(outputs)} examples. "
                "It must give one negative log-likelihood an example (reduction='none')."
            )

    def summarise(self, outputs: Tensor, targets: Tensor | None) -> Summaries:
        """What to average over draws. A name that starts with `log_` is averaged under the log."""
        summaries = {"mean": outputs, "square": outputs.square()}
        if targets is not None:
            summaries["log_density"] = -self.nll(outputs, targets)
        return summaries

    def prediction(self, averages: Summaries) -> Tensor:
        return averages["mean"]

    def uncertainty(self, averages: Summaries) -> dict[str, Tensor]:
        spread = (averages["square"] - averages["mean"].square()).clamp(min=0).sqrt()
        return {"mean": averages["mean"], "epistemic_std": spread}

    def scores(self, averages: Summaries, targets: Tensor) -> dict[str, float]:
        return {"nll": -float(averages["log_density"].mean())}

    @abstractmethod
    def to_json(self) -> dict[str, Any]: ...


class Categorical(Likelihood):
    """The outputs are logits, and the targets are class numbers."""

    def nll(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return torch.nn.functional.cross_entropy(outputs, targets, reduction="none")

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

    def summarise(self, outputs: Tensor, targets: Tensor | None) -> Summaries:
        log_probabilities = outputs.log_softmax(1)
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
        return classification.scores(averages["log_probabilities"], targets)

    def to_json(self) -> dict[str, Any]:
        return {"name": "categorical"}


@dataclass(frozen=True)
class Gaussian(Likelihood):
    """Regression: each target is the model's output plus noise of a known standard deviation."""

    noise_std: float

    def __post_init__(self) -> None:
        settings.check(likelihood={"noise_std": self.noise_std or 0})

    def _residuals(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (targets.reshape(outputs.shape) - outputs).reshape(len(outputs), -1) / self.noise_std

    def nll(self, outputs: Tensor, targets: Tensor) -> Tensor:
        normaliser = math.log(self.noise_std * math.sqrt(2 * math.pi))
        return (self._residuals(outputs, targets).square() / 2 + normaliser).sum(1)

    def check(self, outputs: Tensor, targets: Tensor) -> None:
        if outputs[0].numel() != targets[0].numel():
            raise InputError(
                f"The model gives {outputs[0].numel()} numbers an example, but a target has "
                f"{targets[0].numel()}. Change the model's last layer to match."
            )

    def summarise(self, outputs: Tensor, targets: Tensor | None) -> Summaries:
        summaries = super().summarise(outputs, targets)
        if targets is not None:
            summaries["quantile"] = torch.special.ndtr(self._residuals(outputs, targets))
        return summaries

    def uncertainty(self, averages: Summaries) -> dict[str, Tensor]:
        parts = super().uncertainty(averages)
        return parts | {"std": (parts["epistemic_std"].square() + self.noise_std**2).sqrt()}

    def scores(self, averages: Summaries, targets: Tensor) -> dict[str, float]:
        errors = averages["mean"] - targets.reshape(averages["mean"].shape)
        # A target is inside the mixture's central 95% interval when its quantile is.
        covered = (averages["quantile"] - 0.5).abs() <= 0.95 / 2
        return super().scores(averages, targets) | {
            "rmse": float(errors.square().mean().sqrt()),
            "coverage_95": float(covered.double().mean()),
        }

    def to_json(self) -> dict[str, Any]:
        return {"name": "gaussian", "noise_std": self.noise_std}


@dataclass(frozen=True)
class Custom(Likelihood):
    """The user's function from outputs and targets to each example's negative log-likelihood."""

    function: Callable[[Tensor, Tensor], Tensor] | None
    dtype: torch.dtype = torch.float32
    device: torch.device | None = None

    def placed(self, dtype: torch.dtype, device: torch.device) -> "Custom":
        """It may hold tensors of its own, so it is called as in training, also for scores."""
        function = self.function
        if isinstance(function, torch.nn.Module):
            function = copy.deepcopy(function).to(device)
        return Custom(function, dtype, device)

    def nll(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if self.function is None:
            raise InputError(
                "This run used its own likelihood, which a run folder does not hold. "
                "Pass it again: load_run(path, likelihood=...)."
            )
        targets = targets.to(self.device, self.dtype if targets.is_floating_point() else None)
        return self.function(outputs.to(self.device, self.dtype), targets).to(outputs)

    def to_json(self) -> dict[str, Any]:
        return {"name": "custom"}


def as_likelihood(given: Likelihood | Callable[[Tensor, Tensor], Tensor]) -> Likelihood:
    return given if isinstance(given, Likelihood) else Custom(given)


def from_json(description: dict[str, Any]) -> Likelihood:
    if description["name"] == "gaussian":
        return Gaussian(description["noise_std"])
    return Categorical() if description["name"] == "categorical" else Custom(None)
