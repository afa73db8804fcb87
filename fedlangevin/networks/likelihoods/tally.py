"""Scores as sums of a few numbers for each label, which is all that a large set need keep."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fedlangevin import metrics
from fedlangevin.records import Tensors


@dataclass(frozen=True)
class Tally:
    """The terms of a set's scores, each `[examples]` or `[examples, labels]`.

    Most scores are the means of their terms. `rmse` comes from `squared_error`, `ece` and `aurc`
    come from `confidence`, and `is_scored` marks the labels that count. The terms of
    `perplexity` are its logarithms.
    """

    terms: Tensors

    @classmethod
    def joined(cls, parts: Iterable["Tally"], examples: int) -> "Tally":
        """Join the tallies of a set's chunks, which cover so many examples."""
        terms: Tensors = {}
        first = 0
        for part in parts:
            part.put_into(terms, first, examples)
            first += len(part.terms["nll"])
        return cls(terms)

    def put_into(self, terms: Tensors, first: int, examples: int) -> None:
        """Copy the terms into those of the whole set, from this row on.

        Small tensors that outlive a chunk would keep the allocator from reusing its memory.
        """
        for name, values in self.terms.items():
            if name not in terms:
                terms[name] = values.new_empty(examples, *values.shape[1:])
            terms[name][first : first + len(values)] = values

    def scored(self) -> Tensors:
        """Return the terms of the labels that count, flat, with the row of each one's `example`."""
        nll = self.terms["nll"]
        rows = torch.arange(len(nll)).repeat_interleave(nll[0].numel())
        flat = {name: values.flatten() for name, values in self.terms.items()} | {"example": rows}
        is_scored = flat.pop("is_scored", slice(None))
        return {name: values[is_scored] for name, values in flat.items()}

    def scores(self) -> dict[str, float]:
        _, scores = self._by_group(torch.zeros(len(self.terms["nll"]), dtype=torch.long), 1)
        return {name: values[0] for name, values in scores.items()}

    def scores_by_client(self, owners: np.ndarray) -> dict[str, dict[str, float]]:
        """Return each client's count of `examples` and its scores, in order of first appearance.

        A client none of whose labels count has no scores.
        """
        names, groups = numbered_owners(owners)
        labels, scores = self._by_group(groups, len(names))
        return {
            name: {"examples": examples} | {k: v[place] for k, v in scores.items() if labels[place]}
            for place, (name, examples) in enumerate(
                zip(names, groups.bincount().tolist(), strict=True)
            )
        }

    def reliability(self) -> metrics.Reliability:
        terms = self.scored()
        return metrics.reliability_of(terms["confidence"], terms["accuracy"])

    def _by_group(self, groups: Tensor, count: int) -> tuple[list[int], dict[str, list[float]]]:
        """Return each group's number of labels that count, and each of its scores."""
        terms = self.scored()
        owners = groups[terms.pop("example")]
        sizes = owners.bincount(minlength=count)

        def mean(values: Tensor) -> Tensor:
            return owners.bincount(values.double(), count).double() / sizes

        scores: Tensors = {}
        for name, values in terms.items():
            if name == "squared_error":
                scores["rmse"] = mean(values).sqrt()
            elif name == "perplexity":
                scores[name] = mean(values).exp()
            elif name == "confidence":
                cells = owners * metrics.BINS + metrics.bin_of(values)
                gaps = cells.bincount(values - terms["accuracy"], count * metrics.BINS)
                scores["ece"] = gaps.double().view(count, -1).abs().sum(1) / sizes
            else:
                scores[name] = mean(values)
        if "confidence" in terms:
            order, risks = metrics.risks_of(terms["confidence"], terms["accuracy"], owners)
            in_place = torch.empty_like(risks).index_copy_(0, order, risks)
            scores["aurc"] = mean(in_place).masked_fill(scores["accuracy"].isnan(), math.nan)
        return sizes.tolist(), {name: values.tolist() for name, values in scores.items()}


def numbered_owners(owners: np.ndarray) -> tuple[list[str], Tensor]:
    """Return the clients' names in order of first appearance, and each example's place in them."""
    places: dict[str, int] = {}
    numbers = [places.setdefault(name, len(places)) for name in owners.tolist()]
    return list(places), torch.tensor(numbers)
