"""Scoring the model average on held-out data, and its baselines before and after calibration."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any

from torch import Tensor

from fedlangevin.data.dataset import Examples
from fedlangevin.networks.average import ModelAverage
from fedlangevin.networks.chunked_average import ChunkedAverage, is_large
from fedlangevin.networks.likelihoods.tally import Tally
from fedlangevin.networks.network import Network
from fedlangevin.records import Tensors, prefixed, under
from fedlangevin.runs.evaluation.base import Evaluator
from fedlangevin.runs.evaluation.by_client import ClientScores
from fedlangevin.runs.evaluation.halves import Halves
from fedlangevin.runs.evaluation.large_sets import GROWTH, Scored, score_draws
from fedlangevin.runs.evaluation.reference import Reference
from fedlangevin.runs.evaluation.temperature import temperatures
from fedlangevin.runs.evaluation.traces import Trace
from fedlangevin.runs.storage import files
from fedlangevin.runs.storage.folder import RunFolder

CURVES = {"test": "average/", "validation": "validation/"}
PREFIXES = {"test": "", "validation": "validation_"}


Scorable = ModelAverage | ChunkedAverage | Tally


def scores_against(average: Scorable, reference: Reference | None) -> dict[str, float]:
    """Return the scores on the targets and, with a reference, the comparison with it."""
    if reference is None:
        return average.scores()
    assert not isinstance(average, Tally)
    return average.scores() | reference.compare(average.prediction())


class PredictionEvaluator(Evaluator):
    """Keeps a running average on each ordinary set, and scores large ones from the stored draws."""

    def __init__(
        self,
        network: Network,
        held_out: dict[str, Examples],
        trace: Trace,
        reference: Reference | None,
    ) -> None:
        self.trace, self.reference = trace, reference
        self._latest: dict[str, float] = {}
        self.logit_scale = 1.0
        self._draws = self._scored_draws = 0
        self._large: dict[str, Scored] = {}
        """What is known of the large sets, if they were scored after the newest draw."""
        self.use(network, held_out)

    def use(self, network: Network, held_out: dict[str, Examples]) -> None:
        """Start new model averages, with this network on these held-out examples."""
        self.network = network
        self.held_out = {name: part.to(network.device) for name, part in held_out.items()}
        self._averages = {
            name: ModelAverage(network, part.inputs, part.targets)
            for name, part in self.held_out.items()
            # A reference is as large as the average, and is in memory already.
            if (name == "test" and self.reference is not None)
            or not is_large(network, part.inputs, part.targets)
        }
        # Validation data comes first, since the user may choose the number of chains by this.
        splits = [name for name in ("validation", "test") if name in self.held_out]
        self._halved = [] if network.has_coefficients else splits[:1]
        self._halves: dict[str, Halves] = {
            n: Halves(a) for n, a in self._averages.items() if n in self._halved
        }

    def use_folder(self, folder: RunFolder) -> None:
        self._folder = folder

    def use_logit_scale(self, scale: float) -> None:
        self.logit_scale = scale
        for average in self._averages.values():
            average.logit_scale = scale

    def baseline(self, prefix: str, x: Tensor, statistics: Tensor) -> dict[str, float]:
        averages = self._averages_of(x, statistics)
        scores = prefixed(prefix, self._flat_scores(averages))
        if (
            "test" in averages
            and self.network.likelihood.classifies
            and not self.network.has_coefficients
        ):
            each = temperatures(averages["test"], averages.get("validation"))
            calibrated = self._scores("test", averages["test"].scaled(1 / each))
            scores |= prefixed(f"scaled_{prefix}", calibrated | {"temperature": float(each.mean())})
        return scores

    def test_scores(self, x: Tensor, statistics: Tensor) -> dict[str, float]:
        average = self._averages_of(x, statistics).get("test")
        return {} if average is None else self._scores("test", average)

    def add(self, x: Tensor, statistics: Tensor, potential: Tensor | None) -> Tensors:
        self._draws, self._large = self._draws + 1, {}
        for name, average in self._averages.items():
            if name in self._halves:
                first = self._halves[name].add(x, statistics)
            else:
                first = average.of(next(average.each(x[:1], statistics[:1])))
                average.include(first.sums)
                average.add(x[1:], statistics.expand(len(x), -1)[1:])
            if name == "test":
                self._latest = first.scores()
        return self.trace(x, statistics) if potential is None else {"potential": potential}

    def catch_up(self) -> None:
        if self._large or not self._draws:
            return
        self._scored_draws = self._draws
        for name, part in self.held_out.items():
            if name not in self._averages:
                self._folder.draws.flush()
                each = self._folder.draws.each
                average = ChunkedAverage(self.network, part.inputs, part.targets, each)
                file = self._folder.predictions_file if name == "test" else None
                self._large[name] = score_draws(average.scaled(self.logit_scale), file)

    def _so_far(self) -> dict[str, ModelAverage | Tally]:
        """Return the average of all draws on each set whose scores are up to date."""
        known: dict[str, ModelAverage | Tally] = {n: s.whole for n, s in self._large.items()}
        known |= {name: average for name, average in self._averages.items() if average.count}
        return {name: known[name] for name in self.held_out if name in known}

    def curves(self) -> dict[str, float]:
        if self._draws >= GROWTH * self._scored_draws:
            self.catch_up()
        latest = self._large["test"].latest.scores() if "test" in self._large else self._latest
        curves = prefixed("latest_draw/", latest)
        for name, average in self._so_far().items():
            curves |= prefixed(CURVES[name], self._scores(name, average))
        return curves

    def results(self, stored: Callable[[str], Tensor]) -> dict[str, float]:
        self.catch_up()
        results = self._flat_scores(self._so_far())
        halved: dict[str, Sequence[Scorable]] = {n: h.averages() for n, h in self._halves.items()}
        halved |= {name: s.halves for name, s in self._large.items() if name in self._halved}
        for name, halves in halved.items():
            if halves:
                nll = fmean(half.scores()["nll"] for half in halves)
                results[f"half_chains_{PREFIXES[name]}nll"] = nll
        if self.logit_scale != 1:
            unscaled: dict[str, Scorable] = {n: a.scaled(1.0) for n, a in self._averages.items()}
            unscaled |= {name: scored.unscaled for name, scored in self._large.items()}
            results |= prefixed("unscaled_", self._flat_scores(unscaled))
        if self.network.has_coefficients and "test" in self.held_out:
            draws = stored("x").flatten(0, 1)
            if self.network.likelihood.classifies:
                mean = draws.mean(0, keepdim=True)
                at_mean = self._averages_of(mean, draws.new_zeros(1, 0))["test"]
                results["posterior_mean_accuracy"] = at_mean.scores()["accuracy"]
            if self.reference is not None:
                results |= self.reference.compare_draws(draws, stored("potential").flatten())
        return results

    def by_client(self) -> ClientScores:
        test, average = self.held_out.get("test"), self._so_far().get("test")
        if test is None or test.owners is None or average is None:
            return {}
        return average.scores_by_client(test.owners)

    def write_predictions(self) -> None:
        self.catch_up()  # A large set's are written as it is scored.
        if (test := self._averages.get("test")) is not None and test.count:
            files.write_array(self._folder.predictions_file, test.prediction().numpy())

    def test_tally(self) -> Tally | None:
        """Return the terms of the test scores, if they are up to date."""
        test = self._so_far().get("test")
        return test.tally() if isinstance(test, ModelAverage) else test

    def reliability(self) -> dict[str, list[float]] | None:
        if not self.network.likelihood.classifies or (tally := self.test_tally()) is None:
            return None
        return {name: values.tolist() for name, values in tally.reliability()._asdict().items()}

    def save(self) -> tuple[Tensors, Any]:
        tensors: Tensors = {}
        for name, average in self._averages.items():
            tensors |= prefixed(f"{name}.", average.sums)
        link = self.network.likelihood.to_json().get("link")
        counts = {name: average.count for name, average in self._averages.items()}
        for name, halves in self._halves.items():
            sums, counts[f"halves.{name}"] = halves.save()
            tensors |= prefixed(f"halves.{name}.", sums)
        numbers = {"counts": counts, "latest": self._latest, "link": link}
        return tensors, numbers | {"draws": [self._draws, self._scored_draws]}

    def restore(
        self, tensors: Tensors, numbers: Any, draws: Iterable[tuple[Tensor, Tensor]]
    ) -> None:
        self._latest, likelihood = numbers["latest"], self.network.likelihood
        # An earlier release did not count the draws. Any count but 0 has a large set scored.
        earlier = int(any(numbers["counts"].values())), 0
        self._draws, self._scored_draws = numbers.get("draws", earlier)
        for name, halves in list(self._halves.items()):
            if (count := numbers["counts"].get(f"halves.{name}")) is not None:
                halves.restore(under(f"halves.{name}.", tensors), count)
            elif any(numbers["counts"].values()):  # An earlier release's draws are in no half.
                del self._halves[name]
        if numbers.get("link") == likelihood.to_json().get("link"):
            for name, average in self._averages.items():
                average.sums, average.count = under(f"{name}.", tensors), numbers["counts"][name]
        else:  # The stored sums are of a classifier's logits.
            for x, statistics in draws:
                for average in self._averages.values():
                    average.add(x, statistics)

    def _averages_of(self, x: Tensor, statistics: Tensor) -> dict[str, ChunkedAverage]:
        return {
            name: ChunkedAverage.of_points(self.network, part.inputs, part.targets, x, statistics)
            for name, part in self.held_out.items()
        }

    def _scores(self, name: str, average: Scorable) -> dict[str, float]:
        return scores_against(average, self.reference if name == "test" else None)

    def _flat_scores(self, averages: Mapping[str, Scorable]) -> dict[str, float]:
        scores: dict[str, float] = {}
        for name, average in averages.items():
            scores |= prefixed(PREFIXES[name], self._scores(name, average))
        return scores
