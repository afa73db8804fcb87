"""SGD on every client, at step b·h_k, with rounds in between: the federated warm start."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fedlangevin.potentials.base import Potential
from fedlangevin.samplers.differences import AnchoredChains, Centre
from fedlangevin.samplers.federated import ServerState
from fedlangevin.samplers.normalisation import estimate_statistics, follow_statistics
from fedlangevin.samplers.sgd import SGD, Learners
from fedlangevin.transports.base import Transport
from fedlangevin.transports.messages import Message


@dataclass(kw_only=True, eq=False)
class LocalSGD(SGD):
    """A round averages both x and v (Yu, Jin and Yang, 2019).

    Batch normalisation uses statistics that all clients share, which follow the server's point. A
    client's own would erase what tells its classes from the others'.
    """

    local_steps: int = 5

    pools_data = False
    scales_out = True

    def training(self, state: Learners, potential: Potential) -> Potential:
        return potential.given(potential.prior, state.shared_statistics)

    def client_share(self, state: Learners, potential: Potential, statistics: Tensor) -> None:
        state.shared_statistics = statistics

    def client_phase(self, state: Learners, potential: Potential) -> Tensor:
        return torch.cat(self._phase(state), 2)

    def client_set_phase(self, state: Learners, potential: Potential, phase: Tensor) -> None:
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

    def server_average(self, state: ServerState, clients: Transport) -> Tensor:
        phase = clients.mean(self.client_phase)
        clients.tell(self.client_set_phase, phase)
        return phase.chunk(2 if self.momentum else 1, 2)[0]

    def is_round(self, iteration: int) -> bool:
        return (iteration + 1) % self.local_steps == 0 or super().is_round(iteration)

    def _phase(self, state: Learners) -> list[Tensor]:
        velocity = [state.optimizer.state[state.x]["momentum_buffer"]] if self.momentum else []
        return [state.x, *velocity]


@dataclass(kw_only=True)
class AnchoredLearners(AnchoredChains, Learners):
    pass


@dataclass(kw_only=True)
class OptimisingCentre(Centre):
    server_optimizer: torch.optim.Optimizer


@dataclass(kw_only=True, eq=False)
class FrugalLocalSGD(LocalSGD):
    """A round sends each client's move in `bits` a number, and v stays where it is.

    The server takes the mean move as a negative gradient, for momentum SGD of its own at rate 1
    (Hsu, Qi and Brown, 2019).
    """

    bits: int = 4
    server_momentum: float = 0.0

    def client_start(self, potential: Potential, x: Tensor) -> AnchoredLearners:
        return AnchoredLearners(**vars(super().client_start(potential, x)), anchor=x)

    def client_move(self, state: AnchoredLearners, potential: Potential) -> Message:
        return state.send(self.bits)

    def client_follow(self, state: AnchoredLearners, potential: Potential, change: Message) -> None:
        state.receive(change)

    def server_start(self, x: Tensor) -> OptimisingCentre:
        optimizer = torch.optim.SGD(
            [x], 1.0, self.server_momentum, nesterov=bool(self.server_momentum)
        )
        return OptimisingCentre(
            statistics=self.plan.statistics,
            centre=x,
            announced=x.clone(),
            server_optimizer=optimizer,
        )

    def server_average(self, state: Any, clients: Transport) -> Tensor:
        state.centre.grad = clients.mean(self.client_move).neg_()
        state.server_optimizer.step()
        clients.tell(self.client_follow, state.announce(self.bits))
        return state.centre
