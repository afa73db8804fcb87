"""What every likelihood does. A new one is a subclass with `nll`, and whatever else it can do."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from fedlangevin.config.settings import Settings
from fedlangevin.errors import InputError
from fedlangevin.networks.likelihoods.tally import Tally

Summaries = dict[str, Tensor]
_ABILITIES = ("nll", "summarise", "prediction", "uncertainty", "scores")


class Likelihood(Settings, ABC):
    """The base of all likelihoods, of which a subclass need define only `nll`.

    By default it predicts the mean of the model's outputs, and scores the targets' log-density.
    """

    section = "likelihood"
    name: ClassVar[str] = "custom"
    classifies = False
    """Whether each example has one class, and it predicts a probability for each class."""
    closed_form: ClassVar[str | None] = None
    """The name under which engines know the gradient of the class that sets this."""
    built_in: ClassVar[dict[str, type["Likelihood"]]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls) and cls.__module__.startswith(__package__):
            Likelihood.built_in[cls.name] = cls

    @property
    def formula(self) -> str | None:
        """The `closed_form` that engines may use in place of `nll`, or None.

        A subclass inherits none, since no trial can prove that its `nll` is the same function.
        """
        return None if "nll" in vars(self) else vars(type(self)).get("closed_form")

    @property
    def scales_logits(self) -> bool:
        """Whether a run may fit a scale on the logits of its model average."""
        return self.classifies

    @property
    def takes_parameters_by_row(self) -> bool:
        """Whether its own parameters may differ between examples, so that one call serves all."""
        return False

    def labels_of(self, targets: Tensor) -> Tensor:
        """Return the targets at the places of the outputs that predict them."""
        return targets

    def outputs_for(self, classes: int) -> int:
        """Return how many outputs a built-in model needs. For a regression, `classes` is 0."""
        return classes or 1

    @abstractmethod
    def nll(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Return the negative log-likelihood of each example, `[examples]`."""

    def placed(self, dtype: torch.dtype, device: torch.device) -> "Likelihood":
        """Return the same likelihood, for a model of this type on this device."""
        return self

    def suited_to(self, outputs: Tensor, targets: Tensor) -> "Likelihood":
        """Return, before sampling, the form of this likelihood that suits such outputs."""
        return self

    def check(self, outputs: Tensor, targets: Tensor) -> None:
        """Refuse outputs (of a few examples) that do not fit the targets (of all)."""
        losses = self.nll(outputs, targets[: len(outputs)])
        if losses.shape != (len(outputs),):
            raise InputError(
                f"The likelihood gave shape {list(losses.shape)} for {len(outputs)} examples. "
                "It must give one negative log-likelihood for each example, or for each element of "
                "the targets (reduction='none'), with no broadcast between outputs and targets."
            )

    def summarise(self, outputs: Tensor, targets: Tensor | None) -> Summaries:
        """Return one draw's quantities to average over draws, by name.

        A name that starts with `log_` holds logarithms, and gets the log of the mean of their
        exponentials.
        """
        predicted = self.predicted(outputs)
        summaries = {"mean": predicted, "square": predicted.square()}
        if targets is not None:
            summaries["log_density"] = -self.nll(outputs, targets)
        return summaries

    def predicted(self, outputs: Tensor) -> Tensor:
        """Return what one draw predicts from these outputs."""
        return outputs

    def prediction(self, averages: Summaries) -> Tensor:
        return averages["mean"]

    def uncertainty(self, averages: Summaries) -> dict[str, Tensor]:
        spread = (averages["square"] - averages["mean"].square()).clamp(min=0).sqrt()
        return {"mean": averages["mean"], "epistemic_std": spread}

    def scores(self, averages: Summaries, targets: Tensor) -> dict[str, float]:
        return Tally(self.score_terms(averages, targets)).scores()

    def score_terms(self, averages: Summaries, targets: Tensor) -> Summaries:
        """Return the terms of a `Tally`: each example's numbers, from which the scores follow."""
        return {"nll": -averages["log_density"]}

    @property
    def has_own_scores(self) -> bool:
        """Whether a subclass has replaced `scores`, which then needs a whole set's averages."""
        return getattr(self.scores, "__func__", None) is not Likelihood.scores

    def to_json(self) -> dict[str, Any]:
        """Describe the likelihood for a run folder.

        A folder holds no code, so of a user's subclass it notes only which methods were replaced.
        """
        kind: Any = next((k for k in type(self).__mro__ if k in self.built_in.values()), Likelihood)
        names = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        replaced = [
            ability
            for ability in _ABILITIES
            if ability in vars(self) or getattr(type(self), ability) is not getattr(kind, ability)
        ]
        described = {"name": kind.name} | {name: getattr(self, name) for name in names}
        return described | ({"replaced": replaced} if replaced else {})

    def as_it_ran(self, described: dict[str, Any]) -> "Likelihood":
        """Return this likelihood with what `suited_to` found, from a stored run's `to_json`."""
        return self


@functools.lru_cache(64)
def constants(dtype: torch.dtype, device: torch.device, *values: float) -> Tensor:
    """Return these values as a cached tensor: a copy at every step would stall the host."""
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype).to(device)
