"""What a run gains from its chains: the held-out NLL that half of them would have given."""

from torch import Tensor

from fedlangevin.networks.average import ModelAverage
from fedlangevin.records import Tensors, prefixed, under


class Halves:
    """The model averages of the first and of the last half of the chains.

    They are summed from the predictions that the whole average has made, so they cost no pass.
    """

    def __init__(self, whole: ModelAverage) -> None:
        self._whole = whole
        self._averages = [ModelAverage(whole.network, whole.inputs, whole.targets) for _ in "12"]

    def add(self, draws: Tensor, statistics: Tensor) -> ModelAverage:
        """Add one draw of every chain to the whole and to its half, and return the first alone.

        An odd number of chains leaves the middle one out of both halves.
        """
        size = len(draws) // 2
        for chain, summaries in enumerate(self._whole.each(draws, statistics)):
            self._whole.include(summaries)
            if chain < size or chain >= len(draws) - size:
                self._averages[chain >= size].include(summaries)
            if not chain:
                first = self._whole.of(summaries)
        return first

    def averages(self) -> list[ModelAverage]:
        """Return the halves under the whole average's logit scale. One chain has none."""
        return [half.scaled(self._whole.logit_scale) for half in self._averages if half.count]

    def save(self) -> tuple[Tensors, int]:
        first, last = self._averages
        return prefixed("first.", first.sums) | prefixed("last.", last.sums), first.count

    def restore(self, tensors: Tensors, count: int) -> None:
        for name, average in zip(("first.", "last."), self._averages, strict=True):
            average.sums, average.count = under(name, tensors), count
