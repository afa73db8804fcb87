"""The prior, as the user states it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor, nn

from fedlangevin.config.settings import NULL, POSITIVE, Rule, Settings, one_of, setting
from fedlangevin.data.dataset import digest, refuse_not_finite
from fedlangevin.errors import InputError
from fedlangevin.networks.likelihoods.parameters import OF_LIKELIHOOD
from fedlangevin.networks.tensors import Layout, named_as
from fedlangevin.potentials.base import FlatPrior


@dataclass(frozen=True, eq=False)
class GaussianPrior(Settings):
    """Independent normals on the sampled parameters.

    Args:
        variance: A number; a mapping from patterns of parameter names, as in `{"*.bias": 1, "*":
            0.1}`, of which the first that matches counts; `"fan_in"`, which gives a weight 2/fan-in
            and a bias or a scale 1; `"auto"`, to choose on data that the clients hold out; or None,
            which leaves the prior to `KroneckerSGHMC`.
        mean: None for zero; a module or a `state_dict`; or `"start"`, for the weights before any
            training: those of `warm_start.file`, or else the model's own.

    Example:
        sample(pretrained, clients, prior=GaussianPrior(0.01, mean="start"))
    """

    section = "prior"

    variance: Any = setting(
        1.0,
        POSITIVE
        | one_of("fan_in", "auto")
        | NULL
        | Rule("a mapping from patterns of names to numbers", lambda v: hasattr(v, "items")),
        "[The prior's variance](samplers.md#the-prior): a number, `fan_in`, `auto`, or by pattern. "
        "`null` leaves the prior to `kronecker_sghmc`.",
    )
    mean: Any = setting(
        None,
        Rule(
            "null, start, or from Python a module or a state_dict",
            lambda v: (
                hasattr(v, "items") or hasattr(v, "state_dict") or str(v) in ("None", "start")
            ),
        ),
        "The prior's mean: zero, or `start` for the weights before any training",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.variance is None and self._weights() is not None:
            raise InputError("A prior with a mean needs a variance: give one.")
        for pattern, variance in (
            self.variance.items() if isinstance(self.variance, Mapping) else ()
        ):
            POSITIVE.check(f"prior.variance[{pattern!r}]", variance)

    def to_json(self) -> dict[str, Any]:
        """Describe the prior: patterns as a list, since order counts, and weights as a digest."""
        variance = self.variance
        variance = (
            [list(item) for item in variance.items()] if isinstance(variance, Mapping) else variance
        )
        weights = self._weights()
        mean = self.mean if weights is None else digest(*map(torch.as_tensor, weights.values()))
        return {"variance": variance, "mean": mean}

    def flat(self, layout: Layout, start: Tensor) -> FlatPrior:
        """Return the prior for this layout, on the device of `start`. `auto` is 1 until chosen."""
        mean = start.clone() if isinstance(self.mean, str) else None
        if (weights := self._weights()) is not None:
            mean = self._given_mean(weights, layout).to(start)
        if self.variance is None:
            return FlatPrior(0.0)
        if not isinstance(self.variance, Mapping) and self.variance != "fan_in":
            return FlatPrior(1.0 if self.variance == "auto" else 1 / self.variance, mean)
        variances = self._variances(layout)
        precisions = {
            n: start.new_full(shape, 1 / variances[n]) for n, shape in layout.shapes.items()
        }
        return FlatPrior(layout.flatten(precisions).to(start), mean)

    def _weights(self) -> Mapping[str, Tensor] | None:
        weights = self.mean.state_dict() if isinstance(self.mean, nn.Module) else self.mean
        return weights if isinstance(weights, Mapping) else None

    def _variances(self, layout: Layout) -> dict[str, float]:
        if self.variance == "fan_in":
            shapes = layout.shapes.items()
            return {n: 2 / math.prod(shape[1:]) if len(shape) > 1 else 1.0 for n, shape in shapes}
        first = {
            name: next((p for p in self.variance if p == name or fnmatchcase(name, str(p))), None)
            for name in layout.shapes
        }
        if unmatched := [name for name, pattern in first.items() if pattern is None]:
            raise InputError(
                f"No pattern of prior.variance matches the parameter {unmatched[0]!r}: add one, or "
                "end with '*'."
            )
        if idle := [pattern for pattern in self.variance if pattern not in (*first.values(), "*")]:
            raise InputError(
                f"The pattern {idle[0]!r} of prior.variance is the first match of no sampled "
                f"parameter. Move it up, or correct it: names look like {next(iter(first))!r}."
            )
        return {name: self.variance[pattern] for name, pattern in first.items()}

    @staticmethod
    def _given_mean(weights: Mapping[str, Tensor], layout: Layout) -> Tensor:
        means, weights = {}, named_as(layout.shapes, weights)
        for name, shape in layout.shapes.items():
            absent = torch.zeros(shape) if name.startswith(OF_LIKELIHOOD) else None
            if (given := weights.get(name, absent)) is None or tuple(given.shape) != shape:
                raise InputError(
                    f"The prior's mean has no {name!r} of shape {list(shape)}: give weights of the "
                    "model that is sampled."
                )
            means[name] = torch.as_tensor(given)
        refuse_not_finite(layout.flatten(means), "The prior's mean")
        return layout.flatten(means)
