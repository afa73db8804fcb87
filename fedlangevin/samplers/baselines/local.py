"""Each client trains alone: the baseline that shows what federation adds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.federation.tasks import EACH, SUM, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.potentials.base import Potential
from fedlangevin.samplers.baselines import race
from fedlangevin.samplers.baselines.fedavg import AveragingState, FedAvg
from fedlangevin.samplers.baselines.local_training import TrainingState


@dataclass(kw_only=True, eq=False)
class LocalOnly(FedAvg):
    """Each client trains a model on its own data, as in `FedAvg` but with no round.

    The run's scores are the means over the clients of each model's scores on all the test data.
    Those under `clients_` are of each model on its own client's test data. The draws are the
    clients' models, in their order, so `predict` averages them. Choosing one rate for all, and
    fetching the models to score them, count as monitoring.

    Example:
        sample(model, clients, LocalOnly(), test=test).metrics["nll"]
    """

    keeps_clients_apart = True
    scales_out = False

    def server_update(
        self, state: AveragingState, clients: Transport, steps: range
    ) -> Tensor | None:
        with clients.charging(clients.monitoring):
            super().server_update(state, clients, steps)
            if not self.is_round(steps[-1]):
                return None
            models = clients.gather(self.client_model, steps[-1])
        x, state.statistics = models.tensor_split([self.plan.dimension], 2)
        return x

    def server_average(self, state: AveragingState, clients: Transport, k: int) -> None:
        """Average nothing."""

    def held_out_losses(self, state: AveragingState, clients: Transport) -> Tensor:
        return clients.sum(self.client_score_alone).sum(1).cpu()

    @task(EACH, "Its own model", when="Once, after training alone", under_policy=False)
    def client_model(self, state: TrainingState, potential: Potential, k: int) -> Tensor:
        statistics = state.batch_statistics(potential, self.batch(state, potential, 1, k))
        return torch.cat([state.x, statistics], 2)

    @task(
        SUM,
        "Its own model's losses on the examples that it holds out",
        when="Twice, when training alone",
        may_be_nan=True,
        under_policy=False,
    )
    def client_score_alone(self, state: TrainingState, potential: Potential) -> Tensor:
        assert state.split is not None and isinstance(potential, NetworkPotential)
        statistics = state.batch_statistics(potential, self.batch(state, potential, 1, 0))
        held_out = race.by_client(state.split.held_out, self.plan.sizes, potential.local)
        each = zip(held_out, state.x.unbind(1), statistics.unbind(1), strict=True)
        return torch.stack([race.summed_losses(potential.network, *own) for own in each], 1)

    def is_round(self, iteration: int) -> bool:
        return iteration + 1 == self.length.iterations

    def needs_server(self, iteration: int) -> bool:
        return self.ends_stretch(iteration)

    def cost(self) -> Cost:
        return Cost()

    def _affordable_rounds(self) -> int:
        """Return the number of stretches of training, between which the rate can be chosen."""
        return 20

    def unmaskable(self) -> str | None:
        return "Training alone"

    def notes(self, state: AveragingState) -> list[str]:
        said = "The scores are of each client's model alone. `predict` averages all their models."
        return [*super().notes(state), said]
