"""SCAFFOLD (Karimireddy et al., 2020)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedlangevin.config.settings import AUTO, BELOW_ONE, setting
from fedlangevin.devices import uploaded
from fedlangevin.federation.tasks import task
from fedlangevin.federation.transport import Transport
from fedlangevin.potentials.base import Potential
from fedlangevin.samplers.baselines.fedavg import AveragingState, FedAvg
from fedlangevin.samplers.baselines.local_training import Recipe, TrainingState
from fedlangevin.samplers.runtime.federated import only_from


@dataclass(kw_only=True, eq=False)
class Scaffold(FedAvg):
    """`FedAvg` with control variates against the clients' drift (Karimireddy et al., 2020).

    A client has the gradient g^i(y) − c^i + c. After K steps from x to y, it sets

        c^i ← c^i − c + (x − y)/(K·rate)

    and c is the mean of the c^i, weighted by size. With momentum or a falling rate, K·rate is the
    distance that a constant gradient of 1 would cover. A round has twice the bytes of `FedAvg`'s.

    Example:
        sample(model, clients, Scaffold(), rounds=50)
    """

    server_momentum: float = setting(
        "auto", BELOW_ONE | AUTO, "Nesterov's momentum on the clients' mean move; `auto` is 0.5"
    )

    copies_per_client = 8
    optimizers = ("sgd",)
    usual_server_momentum = 0.5
    vectors_each_way = 2

    def correction(self, state: TrainingState, models: slice) -> Tensor:
        assert state.control is not None and state.mean_control is not None
        return state.mean_control[models] - state.control[models]

    def moves(
        self,
        state: TrainingState,
        potential: Potential,
        k: int,
        recipes: list[Recipe],
        present: list[int] | None,
    ) -> list[Tensor]:
        assert state.control is not None and state.mean_control is not None
        x, y, c = state.received, state.x, state.mean_control
        distances = uploaded([one.rate * self._distance(k) for one in recipes], y.dtype, y.device)
        change = only_from(present, (x - y) / distances[:, None, None] - c, potential.local)
        state.control += change
        return [y - x, change]

    def _distance(self, k: int) -> float:
        """Return how far a gradient of 1 leads at a peak rate of 1, in the round that ends at k."""
        steps, beta = range(k - k % self.local_steps, k + 1), self.momentum
        velocities = ((1 - beta ** (count + 1)) / (1 - beta) for count in range(len(steps)))
        return sum(self.rate_share(step) * v for step, v in zip(steps, velocities, strict=True))

    def server_correct(self, state: AveragingState, clients: Transport, second: Tensor) -> None:
        before = state.server_control
        state.server_control = second.clone() if before is None else before + second
        clients.tell(self.client_receive_control, state.server_control)

    @task()
    def client_receive_control(self, state: TrainingState, potential: Potential, c: Tensor) -> None:
        state.mean_control = c

    def client_start(self, potential: Potential, x: Tensor) -> TrainingState:
        state = super().client_start(potential, x)
        state.control, state.mean_control = map(torch.zeros_like, (state.x, state.received))
        return state
