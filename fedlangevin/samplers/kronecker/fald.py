"""Local steps in a Kronecker metric: the sampler for a budget of few rounds."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from fedlangevin.federation.messages import Message, values_of
from fedlangevin.federation.tasks import SUM, task
from fedlangevin.federation.transport import Transport
from fedlangevin.optim.kronecker_metric import KroneckerMetric, PerChain, by_entry, over_clients
from fedlangevin.potentials.base import Potential
from fedlangevin.samplers.kronecker import label_skew
from fedlangevin.samplers.kronecker.base import ChainSettings
from fedlangevin.samplers.kronecker.fald_schedule import LocalSchedule
from fedlangevin.samplers.kronecker.local_steps import LocalState, metric_of
from fedlangevin.samplers.kronecker.roles import Role
from fedlangevin.samplers.kronecker.state import KroneckerServerState
from fedlangevin.samplers.runtime.differences import compressed, take_rounded
from fedlangevin.samplers.runtime.federated import only_from

_SENT = ("Q", "R", "p", "precision", "bound")
"""The parts of a metric that a client needs. A basis has its stack's number after its name."""


@dataclass(kw_only=True)
class FALDServerState(KroneckerServerState):
    server_velocity: Tensor
    control_mean: Tensor
    """h̄. The clients know it as `announced_control`."""
    announced_control: Tensor
    server_metrics: dict[str, Tensor] = field(default_factory=dict)
    server_metric: KroneckerMetric | None = None
    """A view of `server_metrics`, which are what a checkpoint holds."""
    metric_steps: int = 0


@dataclass(kw_only=True, eq=False)
class KroneckerFALD(LocalSchedule[FALDServerState]):
    """The sampler for a network when rounds are few. Its burn-in trains the model.

    Each client takes several steps between rounds, along its gradient less a control variate:

        G^i = b ĝ^i(X^i) − h^i + h̄
        at a round:  X^i ← mean_j X^j;  h^i ← h^i + α (the round's mean of b ĝ^i − h^i)

    In burn-in, a step is the orthogonalised mean of G^i, as in Muon, and the server adds momentum.
    Meanwhile the server learns the metric P of `KroneckerLangevin`, which it sends and freezes.
    The steps are then those of FALD with momentum, with one Z for all clients:

        V^i ← βV^i − h (P[G^i] + λ (X^i − X₀)) + √(2(1−β) h T) P^½[Z];  X^i ← X^i + V^i

    with h = (1−β) `step_size`. The mean at a round is a draw, and targets exp(−U/T) as h goes
    to 0. The prior, the temperature and the scale on the logits are chosen as in `KroneckerSGHMC`.

    Example:
        sample(model, clients, KroneckerFALD(), rounds=50)
    """

    copies_per_client = 12

    # The clients.

    @task()
    def client_update(
        self,
        state: LocalState,
        potential: Potential,
        steps: range,
        rate: PerChain,
        decay: PerChain,
        temperature: PerChain,
    ) -> None:
        X, V, beta = state.x, state.velocity, self.momentum
        offset, decays = (
            state.mean_control - state.control,
            over_clients(decay) * state.decay_multipliers,
        )
        for k in steps:
            a = rate * self.rate_share(k)
            G = self.scaled_gradient(state, potential, k)
            state.gradient_sum += G
            G += offset
            pull = (X - state.prior_centre).mul_(decays)
            if state.metrics is None:
                V.lerp_(G, 1 - beta)
                X -= state.orthogonal_direction(G, self.shapes, k).add_(pull).mul_(over_clients(a))
            else:
                h = (1 - beta) * a
                spread = over_clients((2 * (1 - beta) * h * temperature) ** 0.5)
                Z = self.shared("noise").normal_like(k, X) * spread
                X += V.mul_(beta).add_(state.langevin_kick(G, Z, pull, h, self.shapes))

    def scaled_gradient(self, state: LocalState, potential: Potential, k: int) -> Tensor:
        """Return b ĝ^i, whose mean over the clients estimates ∇U."""
        batches = state.batches
        if state.split and state.split_batches and self.round_of(k) <= self.tuner.last_held_out:
            potential = state.split.training.given(potential.prior, potential.statistics)
            batches = state.split_batches
        gradient = state.gradient(potential, batches(k)).mul_(self.plan.clients)
        if precision := self.tuner.unit_precision:
            gradient += precision * (state.x - state.prior_centre)
        return gradient

    @task(SUM, "How far its weights have moved, and its mean gradient, both rounded")
    def client_reply(
        self,
        state: LocalState,
        potential: Potential,
        steps: int,
        alpha: float,
        present: list[int] | None,
    ) -> Message:
        """Return the chains' moves, and under them the changes of their h^i."""
        change = (state.gradient_sum / steps - state.control).mul_(alpha)
        unsent = only_from(present, torch.cat([state.x - state.point, change]), potential.local)
        sent = take_rounded(unsent, None, self.message_bits)
        # What rounding leaves out stays in the point and the control, and so goes later.
        torch.add(state.point, unsent[: self.chains], out=state.x)
        state.control += values_of(sent)[self.chains :]
        return sent

    @task()
    def client_follow(
        self,
        state: LocalState,
        potential: Potential,
        move: Message,
        change: Message,
        present: list[int] | None,
    ) -> None:
        if present is not None:  # The steps of a client that missed the round are lost.
            state.x.copy_(state.point + only_from(present, state.x - state.point, potential.local))
        state.x += values_of(move)
        state.gradient_sum.zero_()
        state.point = state.point + values_of(move)
        state.mean_control = state.mean_control + values_of(change)

    @task()
    def client_take_metric(
        self, state: LocalState, potential: Potential, metrics: dict[str, Tensor]
    ) -> None:
        if state.metrics is None:  # It held the mean gradient, and is a velocity from now on.
            state.velocity.zero_()
        state.metrics, state.metric, state.directions = metrics, None, None

    @task()
    def client_prepare(
        self,
        state: LocalState,
        potential: Potential,
        roles: list[Role],
        statistics: Tensor,
        virtual_inputs: Tensor | None,
    ) -> None:
        state.roles, state.fixed_statistics = roles, statistics
        state.batch_inputs = None if virtual_inputs is None else virtual_inputs[0, 0]
        to_zero = by_entry(self.decay_to_zero(roles), self.shapes, state.x)
        state.prior_centre = state.point * (1 - to_zero)
        multipliers = [role.decay_multiplier for role in roles]
        state.decay_multipliers = by_entry(multipliers, self.shapes, state.x)

    # The server.

    def server_update(
        self, state: FALDServerState, clients: Transport, steps: range
    ) -> Tensor | None:
        clients.tell(self.client_update, steps, *self.by_chain(state))
        if not self.is_round(k := steps[-1]):
            return None
        gradient, number = self.server_average(state, clients, k), self.round_of(k)
        state.draw, state.statistics = state.announced, state.present_statistics(clients)
        if self.holds_out and number < self.burn_in_rounds:
            draw = state.draw, state.statistics
            self.tuner.observe(
                state.tuning, clients, number, draw, state.announced, state.is_trained
            )
        if self.learns_metric(number):
            metric = self.learn_metric(state, gradient)
            if number == self.metric_rounds[0]:
                state.tuning.ease_raised_decay()
            if number in self.metric_rounds:
                clients.tell(self.client_take_metric, self.finished(state, metric, k))
        return state.weights(state.draw)

    def server_average(self, state: FALDServerState, clients: Transport, k: int) -> Tensor:
        """Run the round at iteration k. Return its estimate of ∇U, the mean over its steps."""
        b, number = self.plan.clients, self.round_of(k)
        alpha = label_skew.control_rate(self.plan.label_skew, 1 / self.p_c)
        with clients.only(present := self.plan.present(k)):
            total = clients.sum(self.client_reply, self.steps_in(number), alpha, present)
        present = clients.in_time(present)
        (moves, changes), answers = total.chunk(2), b if present is None else len(present)
        gradient = state.control_mean + changes / (alpha * answers)
        mu = self.server_momentum if number <= self.metric_rounds[0] else 0
        state.server_velocity = mu * state.server_velocity + moves / answers
        state.centre = state.centre + moves / answers + mu * state.server_velocity
        state.control_mean = state.control_mean + changes / b
        change = compressed(state.control_mean - state.announced_control, self.message_bits)
        state.announced_control = state.announced_control + values_of(change)
        clients.tell(self.client_follow, state.announce(self.message_bits), change, present)
        return gradient

    def by_chain(self, state: KroneckerServerState) -> ChainSettings:
        usual = super().by_chain(state)
        share = label_skew.rate_share(self.plan.label_skew) if self.step_size == "auto" else 1
        return usual._replace(rate=usual.rate * share)

    def learn_metric(self, state: FALDServerState, gradient: Tensor) -> KroneckerMetric:
        """Show the metric a round's mean gradient, at the size of one client's on one batch."""
        state.metric_steps += 1
        if state.server_metric is None:
            state.server_metric = metric_of(
                self.shapes, state.roles, state.server_metrics, gradient
            )
        scaled = gradient * math.sqrt(self.plan.clients / self.p_c)
        state.server_metric.learn(scaled, state.metric_steps)
        return state.server_metric

    def finished(
        self, state: FALDServerState, metric: KroneckerMetric, k: int
    ) -> dict[str, Tensor]:
        """Make P from what the metric has learnt, and return it as a message."""
        rate, decay, temperature = self.by_chain(state)
        metric.set_preconditioner(temperature)
        if self.holds_temperature and self.temperature != 0:
            lr, has_decay = rate * self.rate_share(k), isinstance(decay, Tensor) or decay > 0
            metric.limit_heat(self.heat_limit, temperature, lr, 0, has_decay)
        metric.set_bound()
        return {
            name: part[:, None] for name, part in metric.state.items() if name.startswith(_SENT)
        }

    # The start and the end.

    def client_start(self, potential: Potential, x: Tensor) -> LocalState:
        own = self.on_every_client(x)
        state = LocalState(
            point=x,
            x=own,
            velocity=torch.zeros_like(own),
            control=torch.zeros_like(own),
            mean_control=torch.zeros_like(x),
            gradient_sum=torch.zeros_like(own),
            prior_centre=x,
            decay_multipliers=x.new_ones(()),
            fixed_statistics=potential.statistics,
            batches=self.training_batches(potential),
        )
        self.hold_out(state, potential)
        return state

    def stored(self, state: object) -> dict[str, object]:
        made_again = ("split", "split_batches", "measurer", "metric", "directions")
        return {k: v for k, v in super().stored(state).items() if k not in made_again}

    def server_start(self, x: Tensor) -> FALDServerState:
        return FALDServerState(
            **vars(self.first_state(x)),
            server_velocity=torch.zeros_like(x),
            control_mean=torch.zeros_like(x),
            announced_control=torch.zeros_like(x),
        )

    def server_prepare(self, state: FALDServerState, clients: Transport, x: Tensor) -> None:
        super().server_prepare(state, clients, x)
        inputs = None if state.virtual_inputs is None else state.virtual_inputs[None, None]
        clients.tell(self.client_prepare, state.roles, state.statistics, inputs)

    def curves(self, state: FALDServerState, iteration: int) -> dict[str, float]:
        rate = torch.as_tensor(self.by_chain(state).rate).mean()
        return {"step_size": float(rate) * self.rate_share(iteration)}

    def results(self, state: FALDServerState) -> dict[str, float]:
        chosen = {"p_c": self.p_c, "bits": self.message_bits, "label_skew": self.plan.label_skew}
        return super().results(state) | chosen
