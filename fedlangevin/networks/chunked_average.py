"""The model average on a set of any size: chunk after chunk, each with all the draws."""

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedlangevin.networks.average import ModelAverage
from fedlangevin.networks.chunks import chunks, count_outputs, require_room
from fedlangevin.networks.likelihoods.base import Summaries
from fedlangevin.networks.likelihoods.categorical import Classifier
from fedlangevin.networks.likelihoods.tally import Tally
from fedlangevin.networks.network import Network
from fedlangevin.networks.outputs import MOST_OUTPUTS
from fedlangevin.records import Tensors

DrawSource = Callable[[], Iterable[tuple[Tensor, Tensor]]]
"""Gives the draws anew at each call, each `[chains, d]` with its normalisation statistics."""

_OUTPUTS_FOR_A_TARGET = 4
"""Outputs that outnumber their targets by no more than this take about the data's own memory."""
_COPIES_OF_A_WHOLE = 6
"""How many tensors of all outputs' size an undivided average holds while it adds a draw."""


def is_large(network: Network, inputs: Any, targets: Tensor) -> bool:
    """Whether a set is scored in chunks. If it is too large to be whole, and must be, refuse it."""
    count = count_outputs(network, inputs)
    if count <= max(MOST_OUTPUTS, _OUTPUTS_FOR_A_TARGET * targets.numel()):
        return False
    if network.likelihood.has_own_scores:
        require_room(
            _COPIES_OF_A_WHOLE * count,
            f"Your likelihood's own `scores` needs all {len(targets):,} predictions at once, which",
            "Score fewer examples, or leave that method out.",
        )
    return not network.likelihood.has_own_scores


class _NarrowAverage(ModelAverage):
    """A classifier's average for scores alone: in the model's own precision, with no entropy."""

    def _summarise(self, x: Tensor, statistics: Tensor) -> Summaries:
        dtype = torch.promote_types(self.network.model.dtype, torch.float32)
        outputs = self.network.outputs(x, statistics, self.inputs, dtype)
        with self.network.likelihood_at(x) as likelihood:
            assert isinstance(likelihood, Classifier)
            return {"log_probabilities": likelihood.log_probabilities(outputs)}


class ChunkedAverage:
    """A model average that keeps the draws, or a way to read them, and none of their predictions.

    Whatever is asked of it costs a pass over the draws. A set that is one chunk is computed once,
    and gives exactly what a `ModelAverage` does.
    """

    def __init__(
        self, network: Network, inputs: Any, targets: Tensor | None, draws: DrawSource
    ) -> None:
        self.network, self.inputs, self.targets, self.draws = network, inputs, targets, draws
        self.logit_scale: float | Tensor = 1.0
        self._whole: list[ModelAverage] = []
        self._tally: Tally | None = None

    @classmethod
    def of_points(
        cls, network: Network, inputs: Any, targets: Tensor | None, x: Tensor, statistics: Tensor
    ) -> "ChunkedAverage":
        return cls(network, inputs, targets, lambda: [(x, statistics)])

    def scaled(self, logit_scale: float | Tensor) -> "ChunkedAverage":
        """Return this average under another logit scale: one number, or one for each row."""
        other = copy.copy(self)
        other.logit_scale, other._tally = logit_scale, None
        return other

    def empty_parts(self, for_scores: bool = False) -> Iterator[tuple[slice, ModelAverage]]:
        """Yield each chunk's rows, and its model average before any draw is added."""
        network, targets, likelihood = self.network, self.targets, self.network.likelihood
        cuts = chunks(network, self.inputs)
        if for_scores and targets is not None and not is_large(network, self.inputs, targets):
            cuts, for_scores = iter([(slice(None), self.inputs)]), False
        is_plain = getattr(likelihood.summarise, "__func__", None) is Classifier.summarise
        kind = _NarrowAverage if for_scores and is_plain else ModelAverage
        for rows, inputs in cuts:
            yield rows, kind(network, inputs, None if targets is None else targets[rows])

    def parts(self, for_scores: bool = False) -> Iterator[tuple[slice, ModelAverage]]:
        """Yield each chunk's rows and its model average. `for_scores` may leave out the entropy."""
        if self._whole:
            yield slice(None), self._whole[0].scaled(self.logit_scale)
            return
        for rows, part in self.empty_parts(for_scores):
            for x, statistics in self.draws():
                part.add(x, statistics)
            if rows == slice(None) and type(part) is ModelAverage:
                self._whole.append(part)
            scale = self.logit_scale
            yield rows, part.scaled(scale[rows] if isinstance(scale, Tensor) else scale)

    def gathered(self, function: Callable[[ModelAverage], Tensors]) -> Tensors:
        """Return what the function makes of each chunk's average, with a row for each example."""
        found: Tensors = {}
        for rows, part in self.parts():
            if rows == slice(None):
                return function(part)
            for name, values in function(part).items():
                if name not in found:
                    found[name] = values.new_empty(len(self.inputs), *values.shape[1:])
                found[name][rows] = values
        return found

    def prediction(self) -> Tensor:
        self.require_room()
        return self.gathered(lambda part: {"": part.prediction()})[""]

    def uncertainty(self) -> Tensors:
        self.require_room(1 if isinstance(self.network.likelihood, Classifier) else 3)
        return self.gathered(lambda part: self.network.likelihood.uncertainty(part.averages()))

    def require_room(self, copies: int = 1) -> None:
        """Refuse a result with so many numbers for each output, if it could not be held."""
        require_room(
            copies * count_outputs(self.network, self.inputs),
            f"The predictions for {len(self.inputs):,} inputs",
            "Predict for fewer inputs at a time. Scoring takes a set of any size.",
        )

    def tally(self) -> Tally:
        if self._tally is None:
            each = (part.tally() for _, part in self.parts(for_scores=True))
            self._tally = Tally.joined(each, len(self.inputs))
        return self._tally

    def scores(self) -> dict[str, float]:
        return self._scored().scores()

    def scores_by_client(self, owners: np.ndarray) -> dict[str, dict[str, float]]:
        return self._scored().scores_by_client(owners)

    def _scored(self) -> ModelAverage | Tally:
        if self.network.likelihood.has_own_scores:
            return next(self.parts(for_scores=True))[1]
        return self.tally()
