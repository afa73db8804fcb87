"""A user's function from the model's outputs to a `torch.distributions` object."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, distributions
from torch.distributions import Distribution

from fedlangevin.errors import InputError, first_line
from fedlangevin.networks.likelihoods.base import Likelihood, Summaries
from fedlangevin.networks.likelihoods.categorical import Classifier
from fedlangevin.networks.likelihoods.gaussian import regression_terms
from fedlangevin.networks.tensors import constants_following
from fedlangevin.randomness import seeded_globally

_SIMULATIONS = 64
"""How many samples estimate a draw's mean and variance, where its distribution states none."""


@dataclass(frozen=True)
class DistributionLikelihood(Likelihood):
    """A likelihood from a function that returns a distribution. It predicts the draws' mixture."""

    function: Callable[..., Any]
    dtype: torch.dtype = torch.float32
    device: torch.device | None = None

    def placed(self, dtype: torch.dtype, device: torch.device) -> "DistributionLikelihood":
        function = self.function
        if isinstance(function, torch.nn.Module):
            function = copy.deepcopy(function).to(device)
        return replace(self, function=function, dtype=dtype, device=device)

    def law(self, outputs: Tensor) -> Any:
        with constants_following(self.device):
            return self.function(outputs.to(self.device, self.dtype))

    def nll(self, outputs: Tensor, targets: Tensor) -> Tensor:
        try:
            return self._nll(outputs, targets)
        except InputError:
            raise
        except ValueError:  # A chain has left the valid parameters, which is a divergence.
            return outputs.reshape(len(outputs), -1).sum(1) * math.nan

    def _nll(self, outputs: Tensor, targets: Tensor) -> Tensor:
        law = self.law(outputs)
        log_densities = law.log_prob(self._values(law, targets))
        return -log_densities.reshape(len(outputs), -1).sum(1).to(outputs)

    def _values(self, law: Distribution, targets: Tensor) -> Tensor:
        shape = law.batch_shape + law.event_shape
        given, wanted = ([n for n in s[1:] if n > 1] for s in (shape, targets.shape))
        if given != wanted or shape[:1] != targets.shape[:1]:
            raise InputError(
                f"The likelihood's distribution has shape {list(shape)}, and the targets "
                f"{list(targets.shape)}. Make them match, with a row for each example."
            )
        return targets.reshape(shape).to(self.device, self.dtype)

    def check(self, outputs: Tensor, targets: Tensor) -> None:
        for some in targets.split(1 + 2**22 // outputs[0].numel()):
            try:
                with _validating():
                    self._nll(outputs[torch.arange(len(some)) % len(outputs)], some)
            except InputError:
                raise
            except ValueError as error:
                raise InputError(
                    f"The likelihood's distribution refuses these values ({first_line(error)}). "
                    "Keep its parameters valid for any output, and the targets in its support."
                ) from error

    def suited_to(self, outputs: Tensor, targets: Tensor) -> Likelihood:
        if not isinstance(_plain(self.law(outputs[:1])), _OF_CLASSES):
            return self
        classifier = DistributionClassifier(self.function, self.dtype, self.device)
        vars(classifier)["classifies"] = targets[0].numel() == 1
        return classifier

    def summarise(self, outputs: Tensor, targets: Tensor | None) -> Summaries:
        law = self.law(outputs)
        mean, variance = (moment.to(outputs) for moment in _moments(law))
        summaries = {"mean": mean, "square": mean.square(), "noise": variance}
        if targets is not None:
            summaries["log_density"] = -self.nll(outputs, targets)
            with suppress(NotImplementedError):
                summaries["quantile"] = _plain(law).cdf(self._values(law, targets)).to(outputs)
        return summaries

    def uncertainty(self, averages: Summaries) -> dict[str, Tensor]:
        parts = super().uncertainty(averages)
        return parts | {"std": (parts["epistemic_std"].square() + averages["noise"]).sqrt()}

    def score_terms(self, averages: Summaries, targets: Tensor) -> Summaries:
        return super().score_terms(averages, targets) | regression_terms(averages, targets)

    def to_json(self) -> dict[str, Any]:
        return {"name": "distribution", "of_classes": isinstance(self, Classifier)}


@dataclass(frozen=True)
class DistributionClassifier(Classifier, DistributionLikelihood):
    """A categorical or Bernoulli distribution, which predicts as those likelihoods do."""

    def log_probabilities(self, outputs: Tensor) -> Tensor:
        law = _plain(self.law(outputs))
        logits = law.logits.to(outputs)
        if isinstance(law, distributions.Bernoulli):
            logits = F.logsigmoid(torch.stack([-logits, logits], -1))
        is_single = logits[0].numel() == logits.shape[-1]
        return logits.reshape(len(logits), -1) if is_single else logits.movedim(-1, 1)

    def prediction(self, averages: Summaries) -> Tensor:
        """Return the probabilities with the classes last, as `torch.distributions` has them."""
        return super().prediction(averages).movedim(1, -1)


_OF_CLASSES = (distributions.Categorical, distributions.Bernoulli)


def gives_a_distribution(function: Callable[..., Any], outputs: Tensor) -> bool:
    """Whether the function returns a distribution from outputs alone. A loss needs targets too."""
    try:
        with constants_following(outputs.device):
            return isinstance(function(outputs), Distribution)
    except ValueError as error:
        return "satisfy the constraint" in str(error)
    except (TypeError, AttributeError):
        return False


def _plain(law: Any) -> Any:
    return _plain(law.base_dist) if isinstance(law, distributions.Independent) else law


def _moments(law: Distribution) -> tuple[Tensor, Tensor]:
    with suppress(NotImplementedError):
        return law.mean, law.variance
    with seeded_globally(0):
        values = law.sample(torch.Size([_SIMULATIONS])).double()
    return values.mean(0), values.var(0)


@contextmanager
def _validating() -> Iterator[None]:
    """Turn on the argument checks of `torch.distributions` inside the context.

    One use of `torch.compile` or `torch.export` turns them off for the whole process.
    """
    before = Distribution._validate_args
    Distribution.set_default_validate_args(True)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)
