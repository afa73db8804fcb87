"""The Gaussian likelihood, for regression."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from fedlangevin.config.settings import NULL, POSITIVE, Rule, one_of, setting
from fedlangevin.errors import InputError
from fedlangevin.networks.likelihoods.base import Likelihood, Summaries, constants

_INTERVALS = (50, 90, 95)


@dataclass(frozen=True)
class Gaussian(Likelihood):
    """Each target is the model's output plus normal noise.

    Args:
        noise_std: A number, in the target's units. `"learned"` samples its logarithm, as the last
            parameter. For a noise of each output's own, give a list of numbers, or of `"learned"`.
            With `"predicted"`, the model's last dimension holds the means and then as many log
            standard deviations.

    Example:
        sample(model, clients, likelihood=Gaussian("learned"))
        sample(model_of_two_outputs, clients, likelihood=Gaussian([0.1, 3.0]))
    """

    name = "gaussian"

    noise_std: Any = setting(
        None,
        POSITIVE
        | one_of("learned", "predicted")
        | Rule(
            "a list of such numbers, or of learned",
            lambda v: (
                isinstance(v, list | tuple)
                and (set(map(str, v)) == {"learned"} or (bool(v) and all(map(POSITIVE.accepts, v))))
            ),
        )
        | NULL,
        "The noise: a number in the target's units, `learned`, a list of either for each output, "
        "or `predicted` by the model",
    )

    def __post_init__(self) -> None:
        if getattr(self.noise_std, "requires_grad", False):
            raise InputError('noise_std is a trainable tensor: give "learned" to sample it.')
        if hasattr(self.noise_std, "tolist"):
            vars(self)["noise_std"] = self.noise_std.squeeze().tolist()
        super().__post_init__()
        if self.noise_std is None:
            raise InputError(
                "likelihood=gaussian needs likelihood.noise_std: a number in the target's units, "
                "learned, or predicted."
            )
        if isinstance(self.noise_std, list):
            vars(self)["noise_std"] = tuple(self.noise_std)
        if self._each[0] == "learned":
            vars(self)["log_std"] = nn.Parameter(torch.zeros(len(self._each)))

    @property
    def _each(self) -> tuple[Any, ...]:
        return self.noise_std if isinstance(self.noise_std, tuple) else (self.noise_std,)

    @property
    def _is_one_number(self) -> bool:
        return isinstance(self.noise_std, int | float)

    @property
    def finds_its_noise(self) -> bool:
        return isinstance(self._each[0], str)

    @property
    def takes_parameters_by_row(self) -> bool:
        return type(self) is Gaussian

    def outputs_for(self, classes: int) -> int:
        return 2 if self.noise_std == "predicted" else len(self._each)

    def predicted(self, outputs: Tensor) -> Tensor:
        return outputs.chunk(2, -1)[0] if self.noise_std == "predicted" else outputs

    def _log_std(self, outputs: Tensor) -> Tensor:
        """Return the noise's log standard deviation, which broadcasts to `[examples, targets]`."""
        if self.noise_std == "predicted":
            return outputs.chunk(2, -1)[1].reshape(len(outputs), -1)
        count = len(self._each)
        if self.finds_its_noise:
            logs = vars(self)["log_std"].to(outputs).view(-1, count)
        else:
            logs = constants(outputs.dtype, outputs.device, *map(math.log, self._each))[None]
        return logs if count == 1 else logs.repeat(1, outputs[0].numel() // count)

    def _residuals(self, outputs: Tensor, targets: Tensor) -> Tensor:
        means = self.predicted(outputs)
        std = self.noise_std if self._is_one_number else self._log_std(outputs).exp()
        return (targets.reshape(means.shape) - means).reshape(len(outputs), -1) / std

    def nll(self, outputs: Tensor, targets: Tensor) -> Tensor:
        normaliser = self._log_std(outputs) + math.log(2 * math.pi) / 2
        return (self._residuals(outputs, targets).square() / 2 + normaliser).sum(1)

    def check(self, outputs: Tensor, targets: Tensor) -> None:
        if self.noise_std == "predicted" and outputs[0].numel() != 2 * targets[0].numel():
            raise InputError(
                "With noise_std='predicted' the model needs a mean and a log standard deviation "
                f"for each target, so {2 * targets[0].numel()} outputs and not "
                f"{outputs[0].numel()}. Change its last layer to match."
            )
        if len(self._each) not in (1, outputs.shape[-1] if outputs.ndim > 1 else 1):
            raise InputError(
                f"noise_std has {len(self._each)} entries, but the model's output has shape "
                f"{list(outputs.shape[1:])}: give one for each along its last dimension."
            )
        shapes = self.predicted(outputs).shape[1:], targets.shape[1:]
        given, wanted = ([n for n in shape if n > 1] for shape in shapes)
        # A flat vector has one order only. Other shapes could be paired in several ways.
        is_flattened = min(len(given), len(wanted)) == 1 and math.prod(given) == math.prod(wanted)
        if given != wanted and not is_flattened:
            raise InputError(
                f"The model gives shape {list(shapes[0])} an example, but a target has shape "
                f"{list(shapes[1])}. Change the model's last layer, or transpose the targets, to "
                "match."
            )

    def summarise(self, outputs: Tensor, targets: Tensor | None) -> Summaries:
        summaries = super().summarise(outputs, targets)
        if not self._is_one_number:
            means, variances = summaries["mean"], (2 * self._log_std(outputs)).exp()
            summaries["noise"] = variances.expand(len(means), means[0].numel()).reshape(means.shape)
        if targets is not None:
            summaries["quantile"] = torch.special.ndtr(self._residuals(outputs, targets))
        return summaries

    def uncertainty(self, averages: Summaries) -> dict[str, Tensor]:
        parts = super().uncertainty(averages)
        noise = self.noise_std**2 if self._is_one_number else averages["noise"]
        return parts | {"std": (parts["epistemic_std"].square() + noise).sqrt()}

    def score_terms(self, averages: Summaries, targets: Tensor) -> Summaries:
        return super().score_terms(averages, targets) | regression_terms(averages, targets)


def regression_terms(averages: Summaries, targets: Tensor) -> Summaries:
    terms = {"squared_error": (averages["mean"] - targets.reshape(averages["mean"].shape)).square()}
    for percent in _INTERVALS if "quantile" in averages else ():
        # A target is inside the mixture's central interval when its quantile is.
        terms[f"coverage_{percent}"] = (averages["quantile"] - 0.5).abs() <= percent / 200
    return {name: each.reshape(len(targets), -1).double().mean(1) for name, each in terms.items()}
