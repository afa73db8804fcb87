"""Federated averaging Langevin dynamics (Deng et al., 2021; Plassier et al., 2023)."""

import math
from dataclasses import dataclass

from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.config.settings import PROBABILITY, SHARE, one_of, setting
from fedlangevin.federation.tasks import SUM, task
from fedlangevin.federation.transport import Transport
from fedlangevin.kernels.steps import Move
from fedlangevin.optim import Langevin
from fedlangevin.potentials.base import Batch, Potential
from fedlangevin.potentials.expressions import Gradient, Noise, g_hat
from fedlangevin.samplers.runtime.base import LangevinSampler, MiniBatched
from fedlangevin.samplers.runtime.federated import (
    FederatedSampler,
    LocalChains,
    ServerState,
    only_from,
)


@dataclass(kw_only=True, eq=False)
class FALD(FederatedSampler[ServerState], MiniBatched, LangevinSampler):
    """Federated averaging Langevin dynamics: local Langevin steps, which a server now and then
    averages (Deng et al., 2021). Client i of b has the point X^i and the batch gradient ĝ^i.

    X^i ← X^i − γ ĝ^i(X^i) + √(2γT) (√(τ/b) Z + √(1−τ) Z^i), with γ = b·h.

    Then, with probability p_c, X^i ← mean_j X^j. That mean targets exp(−U/T), with a bias that
    grows with γ/p_c and with the differences between clients. With `participation`, the mean is
    over m of the clients, drawn anew for each round, and the Z^i shrink by √(m/b) to match.

    Example:
        sample(model, clients, FALD(p_c=0.1, temperature=0.1))
    """

    p_c: float = setting(0.05, PROBABILITY, "The probability of a round")
    tau: float = setting(1.0, SHARE, "The share of the noise that clients have in common (τ)")
    schedule: str = setting(
        "random",
        one_of("random", "periodic"),
        "When rounds fall: `random`, or `periodic` for one every 1/p_c steps",
    )
    participation: float = setting(
        1.0, PROBABILITY, "The [share of clients](algorithms.md#partial-participation) in a round"
    )

    copies_per_client = 4

    def client_start(self, potential: Potential, x: Tensor) -> LocalChains:
        x = self.on_every_client(x)
        # A subclass that computes its own gradients steps this optimizer, through `move`.
        optimizer = Langevin([x], self.plan.clients * self.h, self.temperature)
        return LocalChains(x=x, optimizer=optimizer, batches=self.batches_of(potential))

    @task(when_private=True)
    def client_update(self, state: LocalChains, potential: Potential, steps: range) -> None:
        X, b, T = state.x, self.plan.clients, self.temperature
        for k in steps:
            gamma = b * self.step_size_at(k)
            G, Z = self.gradient_estimate(state), Noise(self.local_noise(k, X))
            step = -gamma * G + math.sqrt(2 * gamma * T) * Z
            state.loss = self.local_step(state, potential, step.move(), state.batches(k))

    def gradient_estimate(self, state: LocalChains) -> Gradient:
        """Return the paper's G^i."""
        return g_hat(state.x)

    def local_noise(self, k: int, x: Tensor) -> Tensor:
        """Return √(τ/b) Z + √(1−τ) Z^i, without drawing a term whose factor is 0."""
        if self.private_share == 1:
            return self.private("noise").normal_like(k, x)
        Z = self.shared("noise").normal_like(k, x).mul_(math.sqrt(self.tau / self.plan.clients))
        if self.tau == 1:
            return Z
        Z_i = self.private("noise").normal_like(k, x)
        return Z_i.mul_(math.sqrt(self.private_share)).add_(Z)

    def local_step(
        self, state: LocalChains, potential: Potential, move: Move, batch: Batch
    ) -> Tensor | None:
        """Compute the step's gradients on this batch, and take it. Return the batch's loss."""
        return potential.descend(move, batch)

    def server_update(self, state: ServerState, clients: Transport, steps: range) -> Tensor | None:
        self.server_order(clients, steps)
        if not self.is_round(steps[-1]):
            return None
        average = self.server_mean(clients, steps[-1])
        with clients.only(self.taking_part(steps.stop)):
            clients.tell(self.client_restart, average)
        return average

    def server_order(self, clients: Transport, steps: range) -> None:
        with clients.only(self.taking_part(steps.start)):
            clients.tell(self.client_update, steps)

    def server_mean(self, clients: Transport, k: int) -> Tensor:
        if (chosen := self.taking_part(k)) is None:
            return clients.mean(self.client_position)
        with clients.only(chosen):
            total = clients.sum(self.client_position_among, chosen)
        return total.div_(len(clients.in_time(chosen) or chosen))

    @task(
        SUM,
        "The weights, if it is among those chosen",
        when="Each round that it is in",
        is_vector=True,
        when_private=True,
        when_masked=False,
    )
    def client_position_among(
        self, state: LocalChains, potential: Potential, chosen: list[int]
    ) -> Tensor:
        return only_from(chosen, state.x, potential.local)

    def taking_part(self, k: int) -> list[int] | None:
        """Return the clients that work between the rounds around iteration k; None for everyone."""
        if self.participants == self.plan.clients and self.plan.availability == 1:
            return None
        began = 1 + next(filter(self.is_round, range(k - 1, -1, -1)), -1)
        if self.plan.availability < 1:
            return self.plan.present(began)
        order = self.shared("participation").uniform(began, self.plan.clients)[0].argsort()
        return sorted(order[: self.participants].tolist())

    @property
    def participants(self) -> int:
        """The number m of clients in a round: all, if a subclass redefines `participation`."""
        is_ours = "rule" in self.__dataclass_fields__["participation"].metadata
        return (
            max(1, round(self.participation * self.plan.clients)) if is_ours else self.plan.clients
        )

    @property
    def private_share(self) -> float:
        return (1 - self.tau) * (self.participants / self.plan.clients)

    @property
    def needs_two_sides(self) -> bool:
        return self.is_private or self.taking_part(0) is not None

    @property
    def tolerates_absence(self) -> bool:
        """True if all noise is shared. A client's own must be scaled to the number who answer."""
        return self.tau == 1 and self.participants == self.plan.clients

    def cost(self) -> Cost:
        rounds = self.round_count()
        return Cost(rounds) + self.plan.vectors(2 * rounds * self.participants / self.plan.clients)

    def unmaskable(self) -> str | None:
        return None if self.participation == 1 else "A participation below 1"

    def is_round(self, iteration: int) -> bool:
        if self.schedule == "periodic":
            return (iteration + 1) % round(1 / self.p_c) == 0
        return self.shared("rounds").coin(iteration, self.p_c)

    def round_rate(self) -> float:
        return self.p_c
