"""FALD with control variates (Plassier, Durmus and Moulines, 2023)."""

from dataclasses import dataclass

from torch import Tensor

from fedlangevin.potentials.batches import Batch
from fedlangevin.randomness import derive
from fedlangevin.samplers.fald import FALD


@dataclass(kw_only=True, eq=False)
class VRFALDStar(FALD):
    """FALD with the gradient G^i = ĝ^i(X^i) − ĝ^i(Y) + C, both estimates on the same batch.

    With probability q_c, the step ends with Y ← mean_j X^j, of the X^j that it began with, and
    C ← mean_j ∇U^j(Y). Targets exp(−U/T), without the bias from the clients' differences.
    """

    q_c: float | str = "auto"

    copies_per_client = 5

    def setup(self) -> None:
        super().setup()
        by_batch = self.potential.batch_share(self.batch_size)
        self.refresh_probability = by_batch if self.q_c == "auto" else float(self.q_c)

    def prepare(self) -> None:
        self.refresh(self.x[:, :1].clone(), key=-1)

    def step(self) -> None:
        refreshes = self.shared("refreshes").coin(self.iteration, self.refresh_probability)
        next_y = self.mean(self.x) if refreshes else None
        super().step()
        if next_y is not None:
            self.refresh(next_y, key=self.iteration)

    def gradient(self, batch: Batch) -> Tensor:
        at_x, at_y = self.potential.gradient(self.x, batch), self.potential.gradient(self.y, batch)
        return at_x.sub_(at_y).add_(self.c)

    def refresh(self, y: Tensor, key: int) -> None:
        gradients = self.potential.full_gradient(y, derive(self.seed, "refresh", key))
        self.y, self.c = y, self.mean(gradients)

    def mean(self, messages: Tensor) -> Tensor:
        return self.federation.sum(messages) / self.potential.clients

    def summary(self) -> dict[str, float]:
        return {"q_c": self.refresh_probability}
