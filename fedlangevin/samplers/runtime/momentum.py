"""What SGHMC and FedSGHMC share: the local step, and when the server tunes and measures."""

import math
from abc import abstractmethod
from dataclasses import dataclass

from torch import Tensor

from fedlangevin.config.settings import AUTO, BELOW_ONE, COUNT, FLAG, setting
from fedlangevin.errors import InputError
from fedlangevin.federation.tasks import task
from fedlangevin.federation.transport import Transport
from fedlangevin.optim import MomentumLangevin
from fedlangevin.potentials.base import Potential, batch_share
from fedlangevin.samplers.adaptation import kinetic, tuning
from fedlangevin.samplers.runtime.base import LangevinSampler
from fedlangevin.samplers.runtime.differences import SMALL_MODEL
from fedlangevin.samplers.runtime.federated import FederatedSampler
from fedlangevin.samplers.runtime.momentum_state import MomentumClientState, MomentumServerState
from fedlangevin.samplers.runtime.plan import Plan

_USUAL_MOMENTUM = 0.9
_SLACK = 200
"""Added to d in a kick's limit: in few dimensions, ordinary kicks pass the thermal speed."""


@dataclass(kw_only=True, eq=False)
class MomentumSampler(FederatedSampler[MomentumServerState], LangevinSampler):
    """The base of the samplers with momentum.

    With `step_size=auto`, burn-in finds h, β and P, and a gradient's kick to the velocity is
    clipped at the thermal speed.
    """

    momentum: float | str = setting(
        "auto",
        BELOW_ONE | AUTO,
        "The share of the velocity that a step keeps (β); `auto` is from 0.9 to 0.99",
    )
    precondition: bool | str = setting(
        "auto", FLAG | AUTO, "Whether burn-in learns P; `auto` is true with an automatic step"
    )
    batch_size: int = setting(
        "auto",
        COUNT | AUTO,
        "Examples in a client's batch; `auto` is from 128 for a small model down to 8",
    )

    burn_in_share = 0.25
    copies_per_client = 9

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tunes_itself and self.temperature == 0:
            raise InputError(
                "At sampler.temperature=0 no step can be tuned: give sampler.step_size."
            )

    def bind(self, plan: Plan) -> None:
        super().bind(plan)
        if self.batch_size == "auto":
            self.batch_size = max(8, min(128, 2**19 // plan.dimension)) * (
                8 if self.pools_data else 1
            )
        self.tuner = tuning.MomentumTuner(
            plan=plan,
            batch_size=self.batch_size,
            steps_a_round=1 / self.round_rate(),
            temperature=self.temperature,
            momentum=None if self.momentum == "auto" else float(self.momentum),
            step_scale=self.step_scale,
            tunes_step=self.tunes_itself,
            learns_p=self.tunes_itself if self.precondition == "auto" else bool(self.precondition),
        )

    @property
    def tunes_itself(self) -> bool:
        return self.step_size == "auto"

    def usual_iterations(self, dimension: int) -> int:
        return 15_000 if dimension < SMALL_MODEL else 4000

    def client_start(self, potential: Potential, x: Tensor) -> MomentumClientState:
        points = self.on_every_client(x)
        beta = _USUAL_MOMENTUM if self.momentum == "auto" else float(self.momentum)
        optimizer = MomentumLangevin([points], self.plan.clients * self.h, beta, self.temperature)
        batches = potential.batches(self.seed, self.chains, self.batch_size)
        return MomentumClientState(x=points, anchor=x, optimizer=optimizer, batches=batches)

    @task()
    def client_update(self, state: MomentumClientState, potential: Potential, steps: range) -> None:
        for k in steps:
            noise = self.shared("noise").normal_like(k, state.x).div_(math.sqrt(self.plan.clients))
            self._optimizer_at(state, k, noise)
            move = state.optimizer._move(state.x, state.optimizer.param_groups[0])
            move.squares, move.offset, move.longest = (
                state.squares,
                state.offset,
                self.max_gradient_norm,
            )
            state.loss = potential.descend(move, state.batches(k))
            if move.factors is not None and k >= self.length.burn_in:
                before = 0 if state.clipped is None else state.clipped
                state.clipped = (move.factors < 1).int() + before

    @property
    def max_gradient_norm(self) -> float | None:
        """The norm to which √P (ĝ + c) is clipped, or None if the step is not automatic.

        It holds the kick b h P (ĝ + c) to about √(hPT) in root mean square, so that no extreme
        batch throws the chain off.
        """
        freedom = self.plan.dimension + _SLACK
        thermal = math.sqrt(self.temperature * freedom / self.h) / self.plan.clients
        return thermal if self.tunes_itself else None

    def server_start(self, x: Tensor) -> MomentumServerState:
        sums = x.new_zeros(len(self.plan.layers))
        return MomentumServerState(
            statistics=self.plan.statistics,
            centre=x,
            announced=x,
            kinetic_sum=sums,
            scale=x.new_ones(len(x), 1, 1),
            step_backoff=x.new_ones(len(x), 1, 1),
            fallback=x,
        )

    def server_prepare(self, state: MomentumServerState, clients: Transport, x: Tensor) -> None:
        self.tuner.tune(state, clients, 0)

    def server_update(
        self, state: MomentumServerState, clients: Transport, steps: range
    ) -> Tensor | None:
        k = steps[-1]
        clients.tell(self.client_update, steps)
        if not self.is_round(k):
            return None
        self.server_average(state, clients, k)
        if k < self.length.burn_in:
            self.tuner.tune(state, clients, k + 1)
        elif self.momentum != 0:
            # A cycle's step falls faster than V can follow, so its end says nothing of T.
            is_cycle_s_end = self.step_schedule == "cyclical" and self.step_size_at(k) < self.h / 4
            if not is_cycle_s_end:
                kinetic.measure(state, clients, self.plan, k)
        return state.centre

    @abstractmethod
    def server_average(self, state: MomentumServerState, clients: Transport, k: int) -> None:
        """Bring `state.centre` up to date."""

    def is_draw(self, iteration: int) -> bool:
        """Whether the point may be a draw: under a cyclical step, only in a cycle's second half.

        The first half explores (Zhang et al., 2020).
        """
        return self.step_schedule != "cyclical" or iteration / self.step_period % 1 >= 0.5

    def passes(self) -> float:
        probes = tuning.GRADIENTS * self.tunes_itself
        return super().passes() + probes * batch_share(self.plan.sizes, self.batch_size)

    def curves(self, state: MomentumServerState, iteration: int) -> dict[str, float]:
        step = {"step_size": self.step_size_at(iteration) * float(state.scale.mean())}
        return step | kinetic.temperatures(state, self.plan)

    def results(self, state: MomentumServerState) -> dict[str, float]:
        results = {"step_size": self.h * float(state.scale.mean())} | kinetic.temperatures(
            state, self.plan
        )
        if self.tunes_itself:
            tuned = {"momentum": state.beta, "back_offs": int(-state.step_backoff.log2().sum())}
            results |= tuned | {"clipped_share": float(state.clipped_share)}
        return results
