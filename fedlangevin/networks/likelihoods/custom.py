"""A user's function as a likelihood, and any likelihood back from a run folder."""

import copy
import inspect
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import torch
import torch.nn.functional as F
from torch import Tensor

from fedlangevin.errors import InputError
from fedlangevin.networks.likelihoods import links
from fedlangevin.networks.likelihoods.base import Likelihood
from fedlangevin.networks.likelihoods.categorical import Classifier
from fedlangevin.networks.likelihoods.distributions import (
    DistributionClassifier,
    DistributionLikelihood,
    gives_a_distribution,
)
from fedlangevin.networks.likelihoods.next_token import NextToken
from fedlangevin.networks.likelihoods.several import OfMembers
from fedlangevin.networks.outputs import Members
from fedlangevin.networks.tensors import constants_following

log = logging.getLogger(__name__)

LikelihoodLike = Likelihood | links.Loss | Callable[[Tensor], torch.distributions.Distribution]


@dataclass(frozen=True)
class Custom(Likelihood):
    """A function from outputs and targets to each example's negative log-likelihood."""

    function: Callable[..., Any]
    link: str | None = None
    dtype: torch.dtype = torch.float32
    device: torch.device | None = None
    member: str | None = field(default=None, kw_only=True)
    """Which of several outputs holds the logits."""

    def placed(self, dtype: torch.dtype, device: torch.device) -> "Custom":
        """Return a copy that calls the function in this type and on this device, even for scores.

        The function may hold tensors of its own, so it is always called as it is in training.
        """
        function = self.function
        if isinstance(function, torch.nn.Module):
            function = copy.deepcopy(function).to(device)
        return replace(self, function=function, dtype=dtype, device=device)

    @torch.no_grad()
    def suited_to(self, outputs: Tensor, targets: Tensor) -> "Custom":
        sample = targets[torch.arange(len(outputs)) % len(targets)]
        together = again = halves = torch.zeros(())
        with suppress(ValueError):  # The trial outputs may not be a valid scale or rate.
            together, again, halves = (
                torch.cat([*map(self.nll, outputs.chunk(parts), sample.chunk(parts))])
                for parts in (1, 1, 2)
            )
        if torch.equal(together, again) and not torch.allclose(together, halves, 1e-3, 1e-5):
            raise InputError(
                "The likelihood of an example depends on the others in its batch. If the outputs "
                f"{list(outputs.shape)} broadcast against the targets {list(sample.shape)}, give "
                "them one shape; and take no mean over examples."
            )
        member, link = self._find_link(outputs, targets)
        found = Custom(self.function, link, self.dtype, self.device, member=member)
        if link is None:
            has_few_values = len(targets.unique()) <= links.count_classes(outputs)
            log.log(
                logging.WARNING if has_few_values else logging.INFO,
                "With this likelihood, a prediction is the mean of the model's outputs, and no "
                "probability unless they are.",
            )
        elif links.are_class_numbers(targets, found.logits(outputs)):
            target = torch.zeros_like(targets[0])
            return CustomClassifier(
                self.function, link, self.dtype, self.device, target, member=member
            )
        return found

    def _find_link(self, outputs: Tensor, targets: Tensor) -> tuple[str | None, str | None]:
        """Return which of several outputs is the first to have a link, and that link."""
        if not isinstance(self.function, OfMembers) or len(self.function.members.shapes) == 1:
            return None, links.find_link(self.nll, outputs, targets)
        parts = self.function.members.split(outputs)
        for name, part in parts.items():

            def loss(values: Tensor, targets: Tensor, name: str = name) -> Tensor:
                columns = [one.reshape(len(one), -1) for one in (parts | {name: values}).values()]
                return self.nll(torch.cat(columns, 1), targets)

            if (link := links.find_link(loss, part, targets)) in links.LINKS:
                log.info("Predictions are the probabilities that %s gives.", name)
                return name, link
        return None, None

    def logits(self, outputs: Tensor) -> Tensor:
        if self.member is None or not isinstance(self.function, OfMembers):
            return outputs
        return self.function.members.split(outputs)[self.member]

    def nll(self, outputs: Tensor, targets: Tensor) -> Tensor:
        targets = targets.to(self.device, self.dtype if targets.is_floating_point() else None)
        with constants_following(self.device):
            losses = self.function(outputs.to(self.device, self.dtype), targets).to(outputs)
        # Sum losses that have the targets' own shape, but not a table that broadcasting has made.
        is_elementwise = losses.ndim > 1 and losses.shape == targets.shape
        return losses.flatten(1).sum(1) if is_elementwise else losses

    def predicted(self, outputs: Tensor) -> Tensor:
        return outputs if self.link is None else links.LINKS[self.link](self.logits(outputs))

    def to_json(self) -> dict[str, Any]:
        return {"name": "custom", "link": self.link} | (
            {"member": self.member} if self.member else {}
        )


@dataclass(frozen=True)
class CustomClassifier(Classifier, Custom):
    """A user's loss whose target is one class number for each example."""

    target: Tensor = field(default_factory=lambda: torch.tensor(0))
    """An example of a target, of the shape and type that the function takes."""

    def log_probabilities(self, outputs: Tensor) -> Tensor:
        outputs = self.logits(outputs)
        if self.link == links.BY_THE_LOSS:
            classes = links.count_classes(outputs)
            outputs = links.class_log_probabilities(self.nll, outputs, self.target, classes)
        elif self.link == "sigmoid":
            outputs = F.pad(outputs.reshape(-1, 1), (1, 0))
        return outputs.reshape(len(outputs), -1).log_softmax(1)

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"target": self.target.tolist()}


def of_its_kind(likelihood: Likelihood, outputs: Tensor) -> Likelihood:
    """Return a `DistributionLikelihood` likelihood if the user's function gives a distribution.

    Only a call can tell such a function from a loss. Any other likelihood is returned as it is.
    """
    if type(likelihood) is Custom and gives_a_distribution(
        likelihood.function, outputs.to(likelihood.device)
    ):
        return DistributionLikelihood(likelihood.function, likelihood.dtype, likelihood.device)
    return likelihood


def function_of(likelihood: Likelihood) -> Callable[..., Any] | None:
    """Return the user's function, or the `nll` of a subclass that defines nothing else."""
    if isinstance(likelihood, Custom | DistributionLikelihood):
        return likelihood.function
    is_plain = likelihood.to_json() == {"name": "custom", "replaced": ["nll"]}
    return (
        likelihood.nll if is_plain and type(likelihood).predicted is Likelihood.predicted else None
    )


def taking(
    likelihood: Likelihood, members: Members, dtype: torch.dtype, device: torch.device
) -> Likelihood:
    """Return the likelihood with a function that gets these members of the model's outputs."""
    if isinstance(likelihood, Custom | DistributionLikelihood):
        return replace(likelihood, function=OfMembers(likelihood.function, members))
    return Custom(OfMembers(likelihood.nll, members), None, dtype, device)


def suited(likelihood: Likelihood, outputs: Tensor, targets: Tensor) -> Likelihood:
    """Return the form of the likelihood that suits these outputs and targets.

    A classifier's subclass that replaces only `nll` may imply other probabilities than its
    parent's, and then predicts those.
    """
    likelihood = likelihood.suited_to(outputs, targets)
    if likelihood.classifies and likelihood.to_json().get("replaced") == ["nll"]:
        with torch.no_grad():
            if links.find_link(likelihood.nll, outputs, targets) == links.BY_THE_LOSS:
                return CustomClassifier(likelihood.nll, links.BY_THE_LOSS, outputs.dtype)
    return likelihood


def as_likelihood(given: LikelihoodLike) -> Likelihood:
    if isinstance(given, type) or not (isinstance(given, Likelihood) or callable(given)):
        raise InputError(
            f"likelihood={given!r} is not valid: give an instance, such as Categorical(), or a "
            "function of outputs and targets, or one from outputs to a distribution."
        )
    return given if isinstance(given, Likelihood) else Custom(given)


def from_json(described: dict[str, Any], given: LikelihoodLike | None = None) -> Likelihood:
    """Rebuild a stored run's likelihood. Whatever needs the user's code needs it `given` again."""
    settings = {k: v for k, v in described.items() if k not in ("name", "replaced")}
    if described["name"] == NextToken.name:  # It may have been given as a plain `Categorical`.
        given = None
    if isinstance(given, Likelihood):
        if "target" not in settings and not settings.get("link"):
            return given.as_it_ran(described)
        given = given.nll
    likelihood: Likelihood
    member = settings.get("member")
    if described["name"] == "distribution":
        return (DistributionClassifier if settings["of_classes"] else DistributionLikelihood)(
            given or _missing
        )
    if "target" in settings:
        target = torch.tensor(settings["target"])
        likelihood = CustomClassifier(
            given or _missing, settings["link"], target=target, member=member
        )
    elif given is not None or described["name"] not in Likelihood.built_in:
        likelihood = Custom(given or _missing, settings.get("link"), member=member)
    else:
        kind = Likelihood.built_in[described["name"]]
        taken = inspect.signature(kind).parameters
        likelihood = kind(**{name: value for name, value in settings.items() if name in taken})
    for ability in described.get("replaced", ()) if given is None else ():
        vars(likelihood)[ability] = _missing
    return likelihood


def _missing(*_: object) -> NoReturn:
    raise InputError(
        "This run used its own likelihood, which a run folder does not hold. "
        "Pass it again: load_run(path, likelihood=...)."
    )
