"""A run folder's draws, and the predictions that they make."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedlangevin.data.dataset import Examples
from fedlangevin.errors import InputError
from fedlangevin.networks.average import ModelAverage
from fedlangevin.networks.chunked_average import ChunkedAverage
from fedlangevin.networks.engines.choice import EngineConfig
from fedlangevin.networks.likelihoods.categorical import Classifier
from fedlangevin.networks.network import Network
from fedlangevin.records import Tensors
from fedlangevin.runs import frozen_part
from fedlangevin.runs.reading import lost_metrics
from fedlangevin.runs.reading.stored_model import StoredModel, portable_engine
from fedlangevin.runs.storage import files


class StoredPosterior(StoredModel):
    @cached_property
    def metrics(self) -> dict[str, Any]:
        if (metrics := self.folder.metrics()) or self.record["status"] != "finished":
            return metrics
        return lost_metrics.from_the_draws(self.folder)

    def chunked(self, inputs: Any, targets: Tensor | None = None) -> ChunkedAverage:
        """Return the model average of all draws on a set of any size, with the run's scale."""
        average = ChunkedAverage(*self._prepared(inputs, targets), targets, self.draws)
        return average.scaled(self.logit_scale)

    def _prepared(self, inputs: Any, targets: Tensor | None) -> tuple[Network, Any]:
        """Check new examples, and return what must run for each draw, with its inputs."""
        network = self.network
        # The frozen weights are the user's, who may have changed them since.
        frozen_part.check(network.model, self.record)
        network.check(inputs, targets)
        if (cut := network.cut(inputs, len(inputs))) is not None:
            with suppress(InputError):
                asked = self.record["config"]["model"]["engine"]
                computing = EngineConfig(
                    portable_engine(asked, network.model.module), self.record["precision"]
                )
                tail = network.after(cut, None, computing)
                return tail, network.features(cut, inputs)
        return network, inputs

    def average(self, inputs: Any, targets: Tensor | None = None) -> ModelAverage:
        """Return the same average with every output in memory, for a set that is small."""
        average = ModelAverage(*self._prepared(inputs, targets), targets)
        for x, statistics in self.draws():
            average.add(x, statistics)
        return average.scaled(self.logit_scale)

    def scores_by_client(self, parts: list[Examples]) -> list[dict[str, float]]:
        """Return each part's scores, which are empty if none of its labels count.

        Parts that are tensors of one shape are joined, and share one pass over the draws.
        """
        likelihood, groups = self.network.likelihood, dict[Any, list[int]]()
        for place, part in enumerate(parts):
            if not isinstance(likelihood, Classifier) or likelihood.is_scored(part.targets).any():
                form = part.inputs.shape[1:] if isinstance(part.inputs, Tensor) else place
                groups.setdefault((form, part.targets.shape[1:]), []).append(place)
        if not groups:
            raise InputError("Every target is the ignore_index: give some labels.")
        found: dict[Any, dict[str, float]] = {}
        for places in groups.values():
            group = [parts[place] for place in places]
            joined = Examples.joined(group) if len(group) > 1 else group[0]
            owners = np.repeat(places, list(map(len, group)))
            found |= self.chunked(joined.inputs, joined.targets).scores_by_client(owners)
        return [found.get(place, {}) for place in range(len(parts))]

    def each_prediction(self, inputs: Any) -> Tensor:
        """Return each draw's own prediction, `[chains, draws, examples, ...]`."""
        average, likelihood = self.chunked(inputs), self.network.likelihood
        shape, found = self.read("potential").shape, None
        average.require_room(shape.numel())
        for rows, part in average.empty_parts():
            for index, draw in enumerate(islice(self.draws(), shape[1])):  # It may be running.
                for chain, own in enumerate(map(likelihood.prediction, part.each(*draw))):
                    if found is None:
                        found = own.new_empty(*shape, len(inputs), *own.shape[1:])
                    found[chain, index, rows] = own
        assert found is not None
        return found

    @property
    def logit_scale(self) -> float:
        return self.record.get("logit_scale", 1.0)

    def averages(self, inputs: Any, targets: Tensor | None = None) -> dict[str, ChunkedAverage]:
        """Return the model averages of the draws and the baselines, by their metrics' prefixes."""
        averages, metrics = {"": self.chunked(inputs, targets)}, self.metrics
        if averages[""].logit_scale != 1:
            averages["unscaled_"] = averages[""].scaled(1.0)
        trained = {"warm_start_": self.folder.start_file, "ensemble_": self.folder.ensemble_file}
        for prefix, path in trained.items():
            if path.exists():
                points, _ = files.read_tensors(path)
                averages[prefix] = ChunkedAverage.of_points(
                    averages[""].network,
                    averages[""].inputs,
                    targets,
                    points["x"],
                    points["statistics"],
                )
                if temperature := metrics.get(f"scaled_{prefix}temperature"):
                    averages[f"scaled_{prefix}"] = averages[prefix].scaled(1 / temperature)
        return averages

    def _shards(self) -> Iterator[tuple[Tensors, Tensor]]:
        """Yield each shard that has draws after burn-in, with a mask of those draws."""
        found = False
        for shard in self.folder.draws.shards(at_least=self._expected_draws()):
            is_after_burn_in = shard["iteration"][0] > self._burn_in
            if is_after_burn_in.any():
                found = True
                yield shard, is_after_burn_in
        if not found:
            cause = f"after iteration {self._burn_in}: lower the burn-in"
            if not self._burn_in:
                cause = f"yet, since the run is {self.record['status']}: resume it, or start again"
            raise InputError(f"{self.folder.path} has no draw {cause}.")

    def _expected_draws(self) -> int:
        return self.metrics.get("draws", 0) if self.record["status"] == "finished" else 0

    def draws(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each draw after burn-in, `[chains, d]`, with its normalisation statistics."""
        for shard, is_after_burn_in in self._shards():
            for x in shard["x"][:, is_after_burn_in].unbind(1):
                yield x, shard["statistics"]

    def each_draw(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield every draw with its normalisation statistics, one chain's draw at a time."""
        for x, statistics in self.draws():
            yield from zip(x, statistics.expand(len(x), -1), strict=True)

    @property
    def count(self) -> int:
        """The number of draws after burn-in, over all chains."""
        return self.read("potential").numel()

    def one(self, draw: int, chain: int) -> tuple[Tensor, Tensor]:
        """Return this draw of this chain, with its statistics."""
        chains, draws = self.read("potential").shape
        if not (-draws <= draw < draws and -chains <= chain < chains):
            raise InputError(
                f"There is no draw {draw} of chain {chain}: the run has {chains} chain(s) of "
                f"{draws} draws."
            )
        x, statistics = next(d for index, d in enumerate(self.draws()) if index == draw % draws)
        return x[chain], statistics[chain]

    def evenly(self, count: int) -> list[tuple[Tensor, Tensor]]:
        """Return `count` draws with their statistics, spread evenly over the chains and time."""
        chains, length = self.read("potential").shape
        spread = ((np.arange(count) + 0.5) * chains * length / count).astype(int)
        places = set((spread % length * chains + spread // length).tolist())
        return [(x.clone(), s) for index, (x, s) in enumerate(self.each_draw()) if index in places]

    def read(self, name: str) -> Tensor:
        """Return the draws (`x`) or a stored trace after burn-in, `[chains, draws, ...]`."""
        return torch.cat(
            [shard[name][:, is_after_burn_in] for shard, is_after_burn_in in self._shards()], 1
        )
