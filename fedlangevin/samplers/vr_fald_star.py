"""FALD with control variates (Plassier, Durmus and Moulines, 2023)."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.config.settings import AUTO, PROBABILITY, setting
from fedlangevin.federation.tasks import SUM, task
from fedlangevin.federation.transport import Transport
from fedlangevin.potentials.base import Potential, batch_share
from fedlangevin.potentials.expressions import Gradient, g_hat
from fedlangevin.randomness import derive
from fedlangevin.samplers.fald import FALD
from fedlangevin.samplers.runtime.federated import LocalChains, ServerState


@dataclass(kw_only=True)
class VRFALDClientState(LocalChains):
    y: Tensor
    c: Tensor


@dataclass(kw_only=True, eq=False)
class VRFALDStar(FALD):
    """FALD with control variates against the clients' drift (Plassier, Durmus and Moulines, 2023).

    FALD with the gradient G^i = ĝ^i(X^i) − ĝ^i(Y) + C, both estimates on the same batch.

    With probability q_c, the step ends with Y ← mean_j X^j, of the X^j that it began with, and
    C ← mean_j ∇U^j(Y). Targets exp(−U/T), without the bias from the clients' differences.

    Example:
        sample(model, clients, VRFALDStar(p_c=0.1, q_c=0.01))
    """

    q_c: float | str = setting(
        "auto", PROBABILITY | AUTO, "The probability of a refresh; `auto` is about once an epoch"
    )

    copies_per_client = 5

    def client_start(self, potential: Potential, x: Tensor) -> VRFALDClientState:
        chains = super().client_start(potential, x)
        return VRFALDClientState(**vars(chains), y=x.clone(), c=torch.zeros_like(x))

    def gradient_estimate(self, state: LocalChains) -> Gradient:
        assert isinstance(state, VRFALDClientState)
        return g_hat(state.x) - g_hat(state.y) + state.c

    @task()
    def client_set_y(self, state: VRFALDClientState, potential: Potential, y: Tensor) -> None:
        state.y = y

    @task(SUM, "The gradient on all its data", when="Each refresh of VR-FALD\\*", is_vector=True)
    def client_gradient_at_y(
        self, state: VRFALDClientState, potential: Potential, k: int
    ) -> Tensor:
        return potential.full_gradient(state.y, derive(self.seed, "refresh", k))

    @task()
    def client_set_c(self, state: VRFALDClientState, potential: Potential, c: Tensor) -> None:
        state.c = c

    def server_prepare(self, state: ServerState, clients: Transport, x: Tensor) -> None:
        self.server_refresh_c(clients, -1)

    def server_update(self, state: ServerState, clients: Transport, steps: range) -> Tensor | None:
        if not self.refreshes(steps[-1]):
            return super().server_update(state, clients, steps)
        self.server_order(clients, steps[:-1])
        y = self.server_mean(clients, steps[-1])
        average = super().server_update(state, clients, steps[-1:])
        clients.tell(self.client_set_y, y)
        self.server_refresh_c(clients, steps[-1])
        return average

    def server_refresh_c(self, clients: Transport, k: int) -> None:
        clients.tell(self.client_set_c, clients.mean(self.client_gradient_at_y, k))

    @cached_property
    def refresh_probability(self) -> float:
        by_batch = batch_share(self.plan.sizes, self.batch_size)
        return by_batch if self.q_c == "auto" else float(self.q_c)

    def refreshes(self, iteration: int) -> bool:
        return self.shared("refreshes").coin(iteration, self.refresh_probability)

    def needs_server(self, iteration: int) -> bool:
        return self.refreshes(iteration) or self.is_round(iteration)

    @property
    def tolerates_absence(self) -> bool:
        """False, since C is the mean of every client's gradient."""
        return False

    def cost(self) -> Cost:
        """FALD's, and a round for the first C, and at each refresh one for Y and one for C."""
        more = 1 + 2 * sum(map(self.refreshes, range(self.length.iterations)))
        return super().cost() + Cost(more) + self.plan.vectors(2 * more)

    def passes(self) -> float:
        return 2 * super().passes() + 1 + self.length.iterations * self.refresh_probability

    def summary(self) -> dict[str, float]:
        return {"q_c": self.refresh_probability}
