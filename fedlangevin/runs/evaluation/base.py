"""The interface through which a run scores its draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor

from fedlangevin.records import Tensors
from fedlangevin.runs.evaluation.by_client import ClientScores
from fedlangevin.runs.storage.folder import RunFolder
from fedlangevin.samplers import Sampler


class Evaluator(ABC):
    """Scores a run's draws, each `[chains, d]`, in memory that does not grow with their number."""

    def baseline(self, prefix: str, x: Tensor, statistics: Tensor) -> dict[str, float]:
        """Return the metrics of trained points as one ensemble, named with `prefix`."""
        return {}

    def test_scores(self, x: Tensor, statistics: Tensor) -> dict[str, float]:
        """Return the test scores of these points as one ensemble, for the curves before a draw."""
        return {}

    def use_logit_scale(self, scale: float) -> None:  # noqa: B027
        """From now on, multiply the logits of a classifier's model average by this."""

    def use_folder(self, folder: RunFolder) -> None:  # noqa: B027
        """Take the folder that has the draws so far, and that gets the predictions."""

    def catch_up(self) -> None:  # noqa: B027
        """Bring every score up to the newest draw. Those of large sets otherwise lag behind."""

    def observe(self, x: Tensor) -> None:  # noqa: B027
        """See a round after burn-in, whether or not thinning keeps it."""

    @abstractmethod
    def add(self, x: Tensor, statistics: Tensor, potential: Tensor | None) -> Tensors:
        """See a draw, and return the traces to store with it, each `[chains, ...]`.

        `potential` is U there, if the sampler knows it.
        """

    @abstractmethod
    def curves(self) -> dict[str, float]:
        """Return the metrics so far, under TensorBoard's tags."""

    @abstractmethod
    def results(self, stored: Callable[[str], Tensor]) -> dict[str, float]:
        """Return the final metrics. `stored` reads the draws (`x`) or a trace back from disk."""

    def exact_results(self, sampler: Sampler) -> dict[str, float]:
        """Return the metrics that this sampler would reach in an endless run, if they are known."""
        return {}

    def summaries(self, stored: Callable[[str], Tensor]) -> Tensors:
        """Return the summaries to store for later reading, which only the clients can compute."""
        return {}

    def by_client(self) -> ClientScores:
        """Return each client's test scores so far, if the test examples belong to clients."""
        return {}

    def write_predictions(self) -> None:  # noqa: B027
        """Write the average prediction on the test set into the folder, if there is one."""

    def reliability(self) -> dict[str, list[float]] | None:
        """Return the bins of the test set's reliability diagram, for a classifier."""
        return None

    @abstractmethod
    def save(self) -> tuple[Tensors, Any]: ...

    @abstractmethod
    def restore(
        self, tensors: Tensors, numbers: Any, draws: Iterable[tuple[Tensor, Tensor]]
    ) -> None:
        """Restore the state from `save`. `draws` are those already seen, with their statistics."""
