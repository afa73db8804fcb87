"""Scores of clients that have each trained alone: a draw is then one client's model."""

from collections.abc import Callable, Iterable, Sequence
from statistics import fmean
from typing import Any

from torch import Tensor

from fedlangevin.records import Tensors
from fedlangevin.runs.evaluation.by_client import ClientScores
from fedlangevin.runs.evaluation.predictions import PredictionEvaluator


class AloneEvaluator(PredictionEvaluator):
    """Scores each client's model by itself, on all the held-out data and on that client's own."""

    def __init__(self, *arguments: Any, names: Sequence[str]) -> None:
        super().__init__(*arguments)
        self._names = names
        self._on_all: list[dict[str, float]] = []
        self._on_own: ClientScores = {}
        self._test_keys: list[str] = []

    def add(self, x: Tensor, statistics: Tensor, potential: Tensor | None) -> Tensors:
        self._score_alone(x, statistics)
        return super().add(x, statistics, potential)

    def _score_alone(self, x: Tensor, statistics: Tensor) -> None:
        name = self._names[len(self._on_all)]
        averages = {
            split: average.scaled(self.logit_scale)
            for split, average in self._averages_of(x, statistics).items()
        }
        self._on_all.append(self._flat_scores(averages))
        self._test_keys = list(averages["test"].scores()) if "test" in averages else []
        if (test := self.held_out.get("test")) is not None and test.owners is not None:
            scores = averages["test"].scores_by_client(test.owners)
            self._on_own |= {name: scores[name]} if name in scores else {}

    def results(self, stored: Callable[[str], Tensor]) -> dict[str, float]:
        return self._means()

    def _means(self) -> dict[str, float]:
        return {key: fmean(one[key] for one in self._on_all) for key in self._on_all[0]}

    def curves(self) -> dict[str, float]:
        if not self._test_keys:
            return {}
        means = self._means()
        return {f"average/{key}": means[key] for key in self._test_keys}

    def by_client(self) -> ClientScores:
        return self._on_own

    def reliability(self) -> None:
        """Return None, since no one model made the predictions."""

    def restore(
        self, tensors: Tensors, numbers: Any, draws: Iterable[tuple[Tensor, Tensor]]
    ) -> None:
        super().restore(tensors, numbers, ())
        for draw in draws:
            self._score_alone(*draw)
