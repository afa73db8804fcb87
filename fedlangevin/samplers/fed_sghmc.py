"""FALD with the momentum of SGHMC (Chen, Fox and Guestrin, 2014) and a diagonal preconditioner."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.config.settings import BITS, PROBABILITY, one_of, setting
from fedlangevin.federation.messages import Message, values_of
from fedlangevin.federation.tasks import SUM, task
from fedlangevin.federation.transport import Transport
from fedlangevin.potentials.base import Potential
from fedlangevin.samplers.runtime.differences import bits_for
from fedlangevin.samplers.runtime.momentum import MomentumSampler
from fedlangevin.samplers.runtime.momentum_state import MomentumClientState, MomentumServerState

_OFFSET_GAIN = 0.1


@dataclass(kw_only=True, eq=False)
class FedSGHMC(MomentumSampler):
    """FALD with momentum and a diagonal preconditioner. It needs fewer rounds than it takes steps.

    V^i ← βV^i − b h P (ĝ^i(X^i) + c^i) + √(2(1−β) h T P) Z;  X^i ← X^i + V^i, with Z shared.

    At a round, K steps after the last, a client that is D^i from the mean of X sets X^i to that
    mean, and V^i ← V^i − D^i/K. So V is never sent, and at K = 1 it is averaged exactly. With
    `step_size=auto`, c^i gathers the D^i until the client no longer drifts; otherwise it is 0. Both
    changes sum to zero over the clients. The mean targets exp(−U/T) as h goes to 0.

    Example:
        sample(model, clients, FedSGHMC(temperature="auto"), prior_variance="auto")
    """

    p_c: float = setting(0.2, PROBABILITY, "The share of iterations that are rounds")
    schedule: str = setting(
        "auto",
        one_of("auto", "random", "periodic"),
        "When rounds fall: `random`, or `periodic`, which `auto` is with an automatic step",
    )
    bits: int | str = setting(
        "auto",
        BITS,
        "[Bits sent](samplers.md#fewer-bytes) for each number of a client's move",
    )

    def server_average(self, state: MomentumServerState, clients: Transport, k: int) -> None:
        gap, state.last_round = k - state.last_round, k
        state.centre = state.centre + clients.mean(self.client_move, gap)
        clients.tell(self.client_follow, state.announce(max(self.message_bits, 8)), gap)

    @task(SUM, "How far its weights have moved, rounded", is_vector=True)
    def client_move(self, state: MomentumClientState, potential: Potential, gap: int) -> Message:
        moved = state.send(self.message_bits)
        self.counter_drift(state, values_of(moved), gap)
        return moved

    @task()
    def client_follow(
        self, state: MomentumClientState, potential: Potential, mean: Message, gap: int
    ) -> None:
        state.receive(mean)
        self.counter_drift(state, -values_of(mean), gap)

    def counter_drift(self, state: MomentumClientState, part: Tensor, gap: int) -> None:
        """Correct V^i and c^i for one part of D^i: the client's move, or minus the mean move."""
        state.optimizer.velocity(state.x).sub_(part, alpha=1 / gap)
        if self.tunes_itself:
            # A gradient that is off by g moves a client by about b h P g·K(K+1)/2.
            reach = self.plan.clients * self.h * gap * (gap + 1) / 2
            state.offset = torch.zeros_like(state.x) if state.offset is None else state.offset
            state.offset.addcdiv_(part, state.preconditioner, value=_OFFSET_GAIN / reach)

    @property
    def message_bits(self) -> int:
        is_plain = self.bits == "auto" and not self.tunes_itself
        return 32 if is_plain else bits_for(self.bits, self.plan.dimension)

    def cost(self) -> Cost:
        bits = self.message_bits
        each = Cost(1) + self.plan.vectors(1, bits) + self.plan.vectors(1, max(bits, 8))
        return self.round_count() * each + self.tuner.cost()

    def unmaskable(self) -> str | None:
        return "FedSGHMC's own tuning" if self.tunes_itself else None

    def is_round(self, iteration: int) -> bool:
        if self.schedule == "periodic" or (self.schedule == "auto" and self.tunes_itself):
            return (iteration + 1) % round(1 / self.p_c) == 0
        return self.shared("rounds").coin(iteration, self.p_c)

    def round_rate(self) -> float:
        return self.p_c
