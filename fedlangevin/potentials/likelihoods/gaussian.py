"""Regression."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fedlangevin.errors import InputError
from fedlangevin.potentials.likelihoods.base import Likelihood, Summaries
from fedlangevin.settings import NULL, POSITIVE, setting


@dataclass(frozen=True)
class Gaussian(Likelihood):
    """Each target is the model's output plus noise of a known standard deviation."""

    name = "gaussian"

    noise_std: float = setting(None, POSITIVE | NULL, "In the target's units")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.noise_std is None:
            raise InputError(
                "likelihood=gaussian needs likelihood.noise_std, in the target's units."
            )

    def _residuals(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (targets.reshape(outputs.shape) - outputs).reshape(len(outputs), -1) / self.noise_std

    def nll(self, outputs: Tensor, targets: Tensor) -> Tensor:
        normaliser = math.log(self.noise_std * math.sqrt(2 * math.pi))
        return (self._residuals(outputs, targets).square() / 2 + normaliser).sum(1)

    def check(self, outputs: Tensor, targets: Tensor) -> None:
        given, wanted = ([n for n in part.shape[1:] if n > 1] for part in (outputs, targets))
        # A flat vector has one order only. Other shapes could be paired in several ways.
        is_flattened = min(len(given), len(wanted)) == 1 and math.prod(given) == math.prod(wanted)
        if given != wanted and not is_flattened:
            raise InputError(
                f"The model gives shape {list(outputs.shape[1:])} an example, but a target has "
                f"shape {list(targets.shape[1:])}. Change the model's last layer, or transpose the "
                "targets, to match."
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
