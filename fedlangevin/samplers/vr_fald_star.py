"""FALD with control variates (Plassier, Durmus and Moulines, 2023)."""

from dataclasses import dataclass

from torch import Tensor

from fedlangevin.potentials.batches import Batch
from fedlangevin.randomness import derive
from fedlangevin.samplers.fald import FALD


@dataclass(kw_only=True, eq=False)
class VRFALDStar(FALD):
    """FALD with the gradient G^i = ĝ^i(X^i) − ĝ^i(Y) + C, both estimates on the same batch.

    With probability q_c, Y ← mean_j X^j and C ← mean_j ∇U^j(Y), from the next iteration on.
    Targets exp(−U/T), without the bias that comes from the differences between clients.
    """

    q_c: float | str = "auto"

    copies_per_client = 5

    def setup(self) -> None:
        super().setup()
        by_batch = self.potential.batch_share(self.batch_size)
        self.refresh_probability = by_batch if self.q_c == "auto" else float(self.q_c)

    def prepare(self) -> None:
        self.refresh(self.x[:, :1].clone(), key=-1)

    def gradient(self, batch: Batch) -> Tensor:
        gradient = self.potential.gradient(self.x, batch)
        gradient.sub_(self.potential.gradient(self.y, batch)).add_(self.c)
        if self.shared("refreshes").coin(self.iteration, self.refresh_probability):
            self.refresh(self.mean(self.x), key=self.iteration)
        return gradient

    def refresh(self, y: Tensor, key: int) -> None:
        gradients = self.potential.full_gradient(y, derive(self.seed, "refresh", key))
        self.y, self.c = y, self.mean(gradients)

    def mean(self, messages: Tensor) -> Tensor:
        return self.federation.sum(messages) / self.potential.clients

    def summary(self) -> dict[str, float]:
        return {"q_c": self.refresh_probability}
