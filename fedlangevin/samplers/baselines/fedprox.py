"""FedProx (Li et al., 2020)."""

from dataclasses import dataclass

from torch import Tensor

from fedlangevin.config.settings import NOT_NEGATIVE, setting
from fedlangevin.samplers.baselines.fedavg import FedAvg
from fedlangevin.samplers.baselines.local_training import TrainingState


@dataclass(kw_only=True, eq=False)
class FedProx(FedAvg):
    """`FedAvg` in which each client is pulled back to the server's weights (Li et al., 2020).

    A client at y, in a round that began at x, has the gradient g^i(y) + μ (y − x).

    Example:
        sample(model, clients, FedProx(mu=0.1), rounds=50)
    """

    mu: float = setting(0.01, NOT_NEGATIVE, "The strength of the pull to the server's weights (μ)")

    def correction(self, state: TrainingState, models: slice) -> Tensor:
        y, x = state.x[models], state.received[models]
        return (y - x).mul_(self.mu)
