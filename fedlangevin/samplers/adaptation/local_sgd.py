"""SGD on every client, at step b·h_k, with rounds in between: the federated warm start."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.federation.messages import Message, values_of
from fedlangevin.federation.tasks import SUM, task
from fedlangevin.federation.transport import Transport
from fedlangevin.potentials.base import Potential
from fedlangevin.samplers.runtime.differences import AnchoredChains, Centre
from fedlangevin.samplers.runtime.federated import ServerState, only_from
from fedlangevin.samplers.runtime.normalisation import estimate_statistics, follow_statistics
from fedlangevin.samplers.sgd import SGD, SGDState

_OFFSET_GAIN = 0.4
"""The share of a client's drift that one round moves into the offset of its gradient."""


@dataclass(kw_only=True, eq=False)
class LocalSGD(SGD):
    """Local SGD with momentum, in which a round averages both x and v (Yu, Jin and Yang, 2019).

    Batch normalisation uses statistics that all clients share, which follow the server's point. A
    client's own would erase what tells its classes from the others'.
    """

    local_steps: int = 5

    pools_data = False
    scales_out = True

    def training(self, state: SGDState, potential: Potential) -> Potential:
        return potential.given(potential.prior, state.shared_statistics)

    @task()
    def client_share(self, state: SGDState, potential: Potential, statistics: Tensor) -> None:
        state.shared_statistics = statistics

    @task(SUM, "The weights and their momentum", when="Each round of plain local SGD")
    def client_phase(
        self, state: SGDState, potential: Potential, present: list[int] | None
    ) -> Tensor:
        return only_from(present, torch.cat(self._phase(state), 2), potential.local)

    @task()
    def client_set_phase(self, state: SGDState, potential: Potential, phase: Tensor) -> None:
        parts = self._phase(state)
        for part, average in zip(parts, phase.chunk(len(parts), 2), strict=True):
            part.copy_(average)

    def server_prepare(self, state: ServerState, clients: Transport, x: Tensor) -> None:
        if state.statistics.numel():
            state.statistics = estimate_statistics(clients, x, state.statistics, self.seed)
            clients.tell(self.client_share, state.statistics)

    def server_update(self, state: ServerState, clients: Transport, steps: range) -> Tensor | None:
        x = super().server_update(state, clients, steps)
        if x is not None and state.statistics.numel() and steps.stop < self.length.iterations:
            batch = self.batch_size, self.seed, steps.stop
            state.statistics = follow_statistics(clients, x, state.statistics, *batch)
            clients.tell(self.client_share, state.statistics)
        return x

    def server_average(self, state: ServerState, clients: Transport, k: int) -> Tensor:
        with clients.only(present := self.plan.present(k)):
            phase = clients.sum(self.client_phase, present)
        phase /= self.plan.clients if present is None else len(present)
        clients.tell(self.client_set_phase, phase)
        return phase.chunk(2 if self.momentum else 1, 2)[0]

    def is_round(self, iteration: int) -> bool:
        return (iteration + 1) % self.local_steps == 0 or super().is_round(iteration)

    def cost(self) -> Cost:
        each = Cost(1) + self._sent_each_round()
        if not self.plan.statistics.numel():
            return self.round_count() * each
        # The statistics take a round for each layer at both ends, and one after each average.
        measuring = Cost(1) + self.plan.vectors(1) + self.plan.statistics_sent(7)
        layers = sum(len(shape) == 1 for shape in self.plan.shapes.values()) // 2
        return self.round_count() * (each + measuring) + 2 * layers * measuring

    def _sent_each_round(self) -> Cost:
        return self.plan.vectors(4 if self.momentum else 2)

    def _phase(self, state: SGDState) -> list[Tensor]:
        """Return the clients' points and, with momentum, their velocities."""
        velocity = [state.optimizer.state[state.x]["momentum_buffer"]] if self.momentum else []
        return [state.x, *velocity]


@dataclass(kw_only=True)
class QuantisedSGDState(AnchoredChains, SGDState):
    offset: Tensor
    """The offset c^i to each client's gradient, which counters its drift."""
    lead: Tensor
    """The clients' copy of the server's velocity u."""


@dataclass(kw_only=True)
class QuantisedSGDServerState(Centre):
    server_lead: Tensor


@dataclass(kw_only=True, eq=False)
class QuantisedLocalSGD(LocalSGD):
    """Local SGD in which a round sends each client's move in `bits` a number.

    v is never sent. It and an offset c^i to the gradient counter the client's drift, as in
    `FedSGHMC`.

    With m the mean move, the server's momentum μ (Hsu, Qi and Brown, 2019) then makes u ← μ(u + m)
    and x ← x + u. Both sides work that out, so only m travels.
    """

    bits: int = 4
    server_momentum: float = 0.0

    def client_start(self, potential: Potential, x: Tensor) -> QuantisedSGDState:
        learners = super().client_start(potential, x)
        offset, lead = torch.zeros_like(learners.x), torch.zeros_like(x)
        return QuantisedSGDState(**vars(learners), anchor=x, offset=offset, lead=lead)

    @task(SUM, "How far its weights have moved, rounded", is_vector=True)
    def client_move(self, state: QuantisedSGDState, potential: Potential) -> Message:
        moved = state.send(self.bits)
        self.counter_drift(state, values_of(moved))
        return moved

    @task()
    def client_follow(self, state: QuantisedSGDState, potential: Potential, mean: Message) -> None:
        state.receive(mean)
        self.counter_drift(state, -values_of(mean))
        if self.server_momentum:
            state.receive(state.lead.add_(values_of(mean)).mul_(self.server_momentum))

    def counter_drift(self, state: QuantisedSGDState, part: Tensor) -> None:
        """Correct c^i and v for one part of the drift: the client's move, or minus the mean's."""
        reach = state.optimizer.param_groups[0]["lr"] * self.local_steps
        state.offset.add_(part, alpha=_OFFSET_GAIN * 2 / (reach * (self.local_steps + 1)))
        if self.momentum:
            state.optimizer.state[state.x]["momentum_buffer"].add_(part, alpha=1 / reach)

    def _sent_each_round(self) -> Cost:
        return self.plan.vectors(1, self.bits) + self.plan.vectors(1, max(self.bits, 8))

    def server_start(self, x: Tensor) -> QuantisedSGDServerState:
        return QuantisedSGDServerState(
            statistics=self.plan.statistics, centre=x, announced=x, server_lead=torch.zeros_like(x)
        )

    def server_average(self, state: ServerState, clients: Transport, k: int) -> Tensor:
        assert isinstance(state, QuantisedSGDServerState)
        state.centre = state.centre + clients.mean(self.client_move)
        clients.tell(self.client_follow, mean := state.announce(max(self.bits, 8)))
        if self.server_momentum:
            lead = state.server_lead.add_(values_of(mean)).mul_(self.server_momentum)
            state.centre, state.announced = state.centre + lead, state.announced + lead
        return state.centre
