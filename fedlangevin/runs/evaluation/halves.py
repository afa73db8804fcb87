"""What a run gains from its chains: the held-out NLL that half of them would have given."""

import statistics

from fedlangevin.networks.average import ModelAverage
from fedlangevin.networks.likelihoods.base import Summaries
from fedlangevin.records import Tensors, prefixed, under


class Halves:
    """The model averages of the first and of the last half of the chains.

    They are summed from the predictions that the whole average has made, so they cost no pass.
    """

    def __init__(self, whole: ModelAverage) -> None:
        self._whole = whole
        self._averages = [ModelAverage(whole.network, whole.inputs, whole.targets) for _ in "12"]

    def add(self, by_chain: list[Summaries]) -> None:
        """Add the summaries of one draw of every chain. An odd number leaves the middle one out."""
        size = len(by_chain) // 2
        for average, chains in zip(self._averages, (by_chain, by_chain[::-1]), strict=True):
            for summaries in chains[:size]:
                average.include(summaries)

    def nll(self) -> float | None:
        """Return the mean of the halves' NLLs, under the whole average's logit scale."""
        if not self._averages[0].count:
            return None
        scale = self._whole.logit_scale
        return statistics.fmean(half.scaled(scale).scores()["nll"] for half in self._averages)

    def save(self) -> tuple[Tensors, int]:
        first, last = self._averages
        return prefixed("first.", first.sums) | prefixed("last.", last.sums), first.count

    def restore(self, tensors: Tensors, count: int) -> None:
        for name, average in zip(("first.", "last."), self._averages, strict=True):
            average.sums, average.count = under(name, tensors), count
