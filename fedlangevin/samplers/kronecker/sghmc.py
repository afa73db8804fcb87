"""One gradient a round from every client, and SGHMC in a Kronecker metric at the server."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.config.settings import (
    AUTO,
    BITS,
    COUNT,
    EDITION,
    Length,
    setting,
)
from fedlangevin.errors import InputError
from fedlangevin.federation.messages import Message, values_of
from fedlangevin.federation.tasks import SUM, task
from fedlangevin.federation.transport import Transport
from fedlangevin.optim import KroneckerLangevin
from fedlangevin.optim.kronecker_factors import numbers_held
from fedlangevin.optim.kronecker_metric import PerChain
from fedlangevin.potentials.base import Batch, Potential
from fedlangevin.randomness import generator
from fedlangevin.samplers.kronecker import rules, tuning
from fedlangevin.samplers.kronecker.base import KroneckerSampler
from fedlangevin.samplers.kronecker.sghmc_state import SGHMCClientState, SGHMCServerState
from fedlangevin.samplers.runtime.differences import bits_for, take_rounded
from fedlangevin.samplers.runtime.plan import Plan


@dataclass(kw_only=True, eq=False)
class KroneckerSGHMC(KroneckerSampler[SGHMCServerState]):
    """The default sampler for networks. Its burn-in trains the model, so it needs no warm start.

    In each round every client, or a random share of hundreds, sends one gradient at the server's
    point. Their sum ĝ has no drift, however the data is split. With h = (1−β) `step_size`, the
    server takes

        V ← βV − h (P[ĝ] + λ (X − X₀)) + √(2(1−β) h T) P^½[Z];  X ← X + V

    X₀ is the start, or 0 if the weights are still as torch drew them.
    Burn-in learns the metric P of `KroneckerLangevin`, and then freezes it. The chain then targets
    exp(−U/T) as h goes to 0. A draw is X − V/2, which is exact for a normal posterior.

    Given a prior, it samples that posterior, at T = 1 and λ = 0. Otherwise the decay is the prior:
    normal about X₀ with precision λP⁻¹, which depends on the data and so is empirical Bayes. Then
    λ, T and a scale on a classifier's logits are chosen on examples that the clients hold out for
    most of burn-in. The run's `metrics` say what was chosen. A regression on fewer than 4,096
    parameters has the prior N(X₀, 1) instead. Either prior is that for standardised data, so raw
    inputs and targets need no scaling.

    A run that names no sampler has `edition=2`. Its steps and decay follow each tensor's role, and
    the boundary at 4,096 parameters is a gradual one.

    Example:
        posterior = sample(model, clients, KroneckerSGHMC(), prior_variance=1.0)
    """

    clients_per_round: int = setting(
        "auto", COUNT | AUTO, "The clients that a round asks; `auto` is all, or some of hundreds"
    )
    bits: int | str = setting(
        "auto", BITS, "[Bits sent](samplers.md#fewer-bytes) for each number of a gradient"
    )

    edition: int = setting(
        1,
        EDITION,
        "The [rules](samplers.md#editions-of-the-rules) for `auto`; 2 if no sampler is named",
    )

    added_later = ("trained", "edition")
    copies_per_client = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.edition == 1 and self.trained != "auto":
            raise InputError("sampler.trained belongs to the newer rules: add sampler.edition=2.")

    def bind(self, plan: Plan) -> None:
        super().bind(plan)
        if self.clients_per_round == "auto":
            self.clients_per_round = rules.clients_a_round(plan.sizes, plan.dimension)
        self.clients_per_round = asked = min(self.clients_per_round, plan.clients)
        if self.batch_size == "auto":
            self.batch_size = rules.batch_size(
                plan.sizes,
                plan.dimension,
                asked,
                self.edition,
                tunes_temperature=not self.holds_temperature,
            )
        self.inclusion_probabilities = rules.inclusion_probabilities(plan.sizes, asked)
        self.asks_all = asked == plan.clients and plan.availability == 1
        self.round_share = rules.round_share(plan.sizes, self.batch_size, asked)
        # A client that is seldom asked keeps no remainder of its rounding, so it rounds finely.
        self.message_bits = max(bits_for(self.bits, plan.dimension), 0 if self.asks_all else 8)
        self.bits_down = self.message_bits if self.edition > 1 else max(self.message_bits, 8)
        self.bind_tuner(plan, self.round_share, shortest_burn_in=40)

    # A round.

    @task(SUM, "The gradient on a batch, rounded if the model is large", is_vector=True)
    def client_gradient(
        self,
        state: SGHMCClientState,
        potential: Potential,
        k: int,
        asked: list[int] | None,
        statistics: Tensor,
    ) -> Message:
        batches = state.batches
        if state.split is not None and k <= self.tuner.last_held_out:
            assert state.split_batches is not None
            potential, batches = state.split.training, state.split_batches
        else:
            state.split = state.split_batches = None
        potential, x = potential.given(potential.prior, statistics), state.weights(state.point)
        if asked is None:
            gradient, state.loss = potential.estimate(x, batches(k))
        elif own := [client for client in asked if client in potential.local]:
            places = torch.tensor(own).to(potential.device) - potential.local.start
            gradient = potential.gradient_of_some(x, batches, k, places)
            # Dividing by each client's chance of answering leaves the sum without bias.
            chances = self.inclusion_probabilities[own] * self.plan.chance_of_presence
            gradient /= gradient.new_tensor(chances)[:, None]
        else:
            gradient = torch.zeros_like(x)
        if state.point_units is not None:
            gradient = state.point_units.gradient(gradient)
        if state.unsent is not None:
            gradient = state.unsent.add_(gradient)
        return (
            gradient if self.message_bits == 32 else take_rounded(gradient, None, self.message_bits)
        )

    def server_update(self, state: SGHMCServerState, clients: Transport, steps: range) -> Tensor:
        k, optimizer, burn_in = steps[-1], state.optimizer, self.length.burn_in
        optimizer.param_groups[0].update(self.schedule(state, k))
        optimizer.noise = lambda x: self.shared("noise").normal_like(k, x)
        asked = self.asked_at(k)
        statistics = state.present_statistics(clients)
        with clients.only(asked):
            gradient = clients.sum(self.client_gradient, k, asked, statistics)
        if clients.late:  # The others' examples stand in for those of a late site.
            sizes = [self.plan.sizes[c] for c in asked or range(self.plan.clients)]
            gradient *= sum(sizes) / (sum(sizes) - sum(self.plan.sizes[c] for c in clients.late))
        if state.virtual_batch is not None:
            gradient += state.through_statistics(gradient, self.plan.prior)
        if self.tuner.unit_precision:
            gradient = gradient + self.tuner.unit_precision * optimizer.offset(state.centre)
        state.centre.grad = gradient
        optimizer.step()
        state.centre.grad = None
        move = state.announce(self.bits_down)
        clients.tell(self.client_follow, move)
        state.draw = state.announced - values_of(move) / 2
        if state.virtual_batch is not None:
            state.statistics = (statistics + state.present_statistics(clients)) / 2
        if k < burn_in and self.holds_out:
            draw = state.draw, state.statistics
            if self.tuner.observe(
                state.tuning, clients, k, draw, state.announced, state.is_trained
            ):
                self.apply_tuning(state)
        if k >= burn_in and (k - burn_in + 1) % self.length.thinning == 0:
            state.kinetic_sum = state.kinetic_sum + optimizer.kinetic_temperatures(state.centre)
            state.kinetic_count += 1
        return state.weights(state.draw)

    def asked_at(self, k: int) -> list[int] | None:
        """Return the clients that are chosen for this round and answer it, or None for all."""
        if self.asks_all:
            return None
        chosen = rules.chosen(self.inclusion_probabilities, generator(self.seed, f"round {k}"))
        present = self.plan.present(k)
        return chosen if present is None else sorted({*chosen} & {*present})

    @task()
    def client_follow(self, state: SGHMCClientState, potential: Potential, move: Message) -> None:
        state.last_move = values_of(move)
        state.point = state.point + state.last_move

    # Burn-in.

    def schedule(self, state: SGHMCServerState, k: int) -> dict[str, PerChain | None]:
        """Return the optimizer's settings at iteration k."""
        progress = (k + 1) / max(1, self.length.burn_in)
        limit: dict[str, float | None]
        if self.holds_temperature:
            factor = rules.rate_at_fixed_temperature(progress)
            limit = {"heat": rules.heat_limit(self.round_share), "slack": rules.slack(progress)}
        else:
            factor, limit = rules.cooling_rate(progress), {"heat": None}
        return {"lr": state.rates * factor, "is_frozen": progress > 1, **limit}

    def apply_tuning(self, state: SGHMCServerState) -> None:
        """Give the optimizer each chain's decay and temperature, and the rate that suits them."""
        state.rates, decays, temperatures = self.by_chain(state)
        state.optimizer.param_groups[0].update(weight_decay=decays, temperature=temperatures)

    # The start and the end.

    def client_start(self, potential: Potential, x: Tensor) -> SGHMCClientState:
        state = SGHMCClientState(
            point=x,
            last_move=torch.zeros_like(x),
            unsent=self.on_every_client(x).zero_() if self.stores_each_client else None,
            batches=self.training_batches(potential),
        )
        self.hold_out(state, potential)
        return state

    @property
    def stores_each_client(self) -> bool:
        """All that a client keeps of its own is what rounding has left of its gradients."""
        return self.message_bits < 32 and self.asks_all

    def clients_at_work(self) -> int:
        return self.clients_per_round

    def batches_of(self, potential: Potential) -> Callable[..., Batch]:
        """Return batches in passes, over which their errors cancel, unless clients skip rounds."""
        draw = potential.reshuffled_batches if self.asks_all else potential.batches
        return draw(self.seed, self.chains, self.batch_size)

    def stored(self, state: object) -> dict[str, object]:
        names = ("point", "last_move", "unsent", "point_units")
        return {name: getattr(state, name) for name in names}

    def server_start(self, x: Tensor) -> SGHMCServerState:
        state = self.first_state(x)
        group = {
            "params": [x],
            "shapes": self.shapes,
            "lr_multipliers": [role.lr_multiplier for role in state.roles],
            "decay_multipliers": [role.decay_multiplier for role in state.roles],
            "decay_to_zero": self.decay_to_zero(state.roles),
            "are_diagonal": [role.is_diagonal for role in state.roles],
        }
        state = SGHMCServerState(
            **vars(state),
            optimizer=KroneckerLangevin([group], self.h, self.momentum),
            kinetic_sum=x.new_zeros(len(self.shapes)),
        )
        self.apply_tuning(state)
        return state

    def stable_step_size(self, x: Tensor) -> float:
        return rules.RATE

    def usual_length(self, asked: Length, sizes: Sequence[int], dimension: int) -> Length:
        iterations = asked.iterations or rules.rounds(sizes, dimension, self.edition)
        points = round(rules.between(60, 200, rules.smallness(dimension, self.edition)))
        thinning, burn_in = asked.thinning or max(1, iterations // points), asked.burn_in
        if burn_in is None:
            burn_in = rules.burn_in(iterations, sizes, dimension, self.edition)
        return replace(asked, iterations=iterations, burn_in=burn_in, thinning=thinning)

    def announcement(self) -> str | None:
        if self.edition > 1:
            return None
        return (
            "A named KroneckerSGHMC keeps edition 1 of its rules. With sampler.edition=2 it has "
            "those of the default, which suit more kinds of network."
        )

    def cost(self) -> Cost:
        plan, share = self.plan, self.clients_per_round / self.plan.clients
        up = plan.vectors(share, self.message_bits) + plan.statistics_sent(share)
        each = Cost(1) + up + plan.vectors(1, self.bits_down)
        return self.length.iterations * each + self.cost_of_adapting()

    def passes(self) -> float:
        return self.length.iterations * self.round_share

    def server_numbers(self) -> int:
        kept = 14 + tuning.POINTS_A_WINDOW * 2 * self.holds_out
        return kept * self.plan.dimension + sum(map(numbers_held, self.shapes))

    def notes(self, state: SGHMCServerState) -> list[str]:
        notes = super().notes(state)
        if not self.holds_temperature and self.round_share < 1:
            notes.append("The batches' noise adds to T: see the kinetic temperatures.")
        return notes

    def curves(self, state: SGHMCServerState, iteration: int) -> dict[str, float]:
        rate = torch.as_tensor(self.schedule(state, iteration)["lr"]).mean()
        return {"step_size": float(rate)} | state.kinetic_temperatures(self.plan)

    def results(self, state: SGHMCServerState) -> dict[str, float]:
        chosen = {"clients_per_round": self.clients_per_round}
        return super().results(state) | chosen | state.kinetic_temperatures(self.plan)
