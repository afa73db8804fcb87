"""One gradient a round from every client, and SGHMC in a Kronecker metric at the server."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.config.settings import (
    AUTO,
    BELOW_ONE,
    BITS,
    COUNT,
    NOT_NEGATIVE,
    POSITIVE,
    TEMPERATURE,
    Length,
    setting,
)
from fedlangevin.federation.messages import Message, values_of
from fedlangevin.federation.tasks import SUM, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks import validation
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.networks.virtual_batch import suits_virtual_batch
from fedlangevin.optim import KroneckerLangevin
from fedlangevin.optim.kronecker_metric import PerChain, numbers_held
from fedlangevin.potentials.base import Batch, Potential
from fedlangevin.randomness import generator
from fedlangevin.samplers.kronecker import rules, tuning
from fedlangevin.samplers.kronecker.standardisation import Standardisation, standardisation_for
from fedlangevin.samplers.kronecker.state import KroneckerClientState, KroneckerServerState
from fedlangevin.samplers.kronecker.virtual_inputs import virtual_inputs
from fedlangevin.samplers.runtime.base import Plan
from fedlangevin.samplers.runtime.differences import SMALL_MODEL, bits_for, take_rounded
from fedlangevin.samplers.runtime.federated import FederatedSampler
from fedlangevin.samplers.runtime.normalisation import estimate_statistics


@dataclass(kw_only=True, eq=False)
class KroneckerSGHMC(FederatedSampler[KroneckerServerState]):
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

    Example:
        posterior = sample(model, clients, KroneckerSGHMC(), prior_variance=1.0)
    """

    temperature: float | str = setting("auto", NOT_NEGATIVE | AUTO, TEMPERATURE)
    decay: float | str = setting(
        "auto", NOT_NEGATIVE | AUTO, "The pull to the start (λ); `auto` is 0 under a given prior"
    )
    logit_scale: float | str = setting(
        "auto",
        POSITIVE | AUTO,
        "Multiplies the model average's logits; `auto` is 1 under a given prior or temperature",
    )
    momentum: float = setting(0.8, BELOW_ONE, "The share of the velocity that a step keeps (β)")
    batch_size: int = setting(
        "auto",
        COUNT | AUTO,
        "Examples in a client's batch; `auto` makes a round about a 32nd of the data",
    )
    clients_per_round: int = setting(
        "auto", COUNT | AUTO, "The clients that a round asks; `auto` is all, or some of hundreds"
    )
    bits: int | str = setting(
        "auto", BITS, "[Bits sent](samplers.md#fewer-bytes) for each number of a gradient"
    )

    copies_per_client = 3
    trains_itself = clients_hold_draws = True

    def bind(self, plan: Plan) -> None:
        super().bind(plan)
        if self.clients_per_round == "auto":
            self.clients_per_round = rules.clients_a_round(plan.sizes, plan.dimension)
        self.clients_per_round = asked = min(self.clients_per_round, plan.clients)
        if self.batch_size == "auto":
            self.batch_size = rules.batch_size(plan.sizes, plan.dimension, asked)
        self.inclusion_probabilities = rules.inclusion_probabilities(plan.sizes, asked)
        self.asks_all = asked == plan.clients and plan.availability == 1
        self.round_share = rules.round_share(plan.sizes, self.batch_size, asked)
        # A client that is seldom asked keeps no remainder of its rounding, so it rounds finely.
        self.message_bits = max(bits_for(self.bits, plan.dimension), 0 if self.asks_all else 8)
        self.shapes = list(plan.shapes.values()) or [[plan.dimension]]
        self.decay_time = rules.decay_time(self.round_share)
        self.has_unit_prior = self.decay == "auto" and rules.takes_unit_prior(plan)
        chosen = {name: getattr(self, name) for name in ("decay", "temperature", "logit_scale")}
        self.tuner = tuning.Tuner(
            plan=plan,
            given={name: value for name, value in chosen.items() if value != "auto"},
            decay_time=self.decay_time,
            has_unit_prior=self.has_unit_prior,
            may_run_cold=not self.holds_temperature,
            bits=self.message_bits,
        )
        self.holds_out = self.tuner.held_out_count > 0

    # A round.

    @task(SUM, "The gradient on a batch, rounded if the model is large", is_vector=True)
    def client_gradient(
        self,
        state: KroneckerClientState,
        potential: Potential,
        k: int,
        asked: list[int] | None,
        statistics: Tensor,
    ) -> Message:
        batches = state.batches
        if state.split is not None and k <= tuning.last_held_out(self.length.burn_in):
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

    def server_update(
        self, state: KroneckerServerState, clients: Transport, steps: range
    ) -> Tensor:
        k, optimizer, burn_in = steps[-1], state.optimizer, self.length.burn_in
        optimizer.param_groups[0].update(self.schedule(state, k))
        optimizer.noise = lambda x: self.shared("noise").normal_like(k, x)
        asked = self.asked_at(k)
        statistics = state.present_statistics(clients)
        with clients.only(asked):
            gradient = clients.sum(self.client_gradient, k, asked, statistics)
        if state.virtual_batch is not None:
            gradient += state.through_statistics(gradient, self.plan.prior)
        if self.has_unit_prior:
            gradient = gradient + optimizer.offset(state.centre)
        state.centre.grad = gradient
        optimizer.step()
        state.centre.grad = None
        move = state.announce(self.message_bits)
        clients.tell(self.client_follow, move)
        state.draw = state.announced - values_of(move) / 2
        if state.virtual_batch is not None:
            state.statistics = (statistics + state.present_statistics(clients)) / 2
        if k < burn_in and self.holds_out:
            draw = state.draw, state.statistics
            if self.tuner.observe(state.tuning, clients, k, draw, state.announced):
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
    def client_follow(
        self, state: KroneckerClientState, potential: Potential, move: Message
    ) -> None:
        state.last_move = values_of(move)
        state.point = state.point + state.last_move

    @task()
    def client_take_units(
        self, state: KroneckerClientState, potential: Potential, units: Standardisation
    ) -> None:
        state.point_units = units

    # Burn-in.

    def schedule(self, state: KroneckerServerState, k: int) -> dict[str, PerChain | None]:
        """Return the optimizer's settings at iteration k."""
        progress = (k + 1) / max(1, self.length.burn_in)
        limit: dict[str, float | None]
        if self.holds_temperature:
            factor = rules.rate_at_fixed_temperature(progress)
            limit = {"heat": rules.heat_limit(self.round_share), "slack": rules.slack(progress)}
        else:
            factor, limit = rules.cooling_rate(progress), {"heat": None}
        return {"lr": state.rates * factor, "is_frozen": progress > 1, **limit}

    def apply_tuning(self, state: KroneckerServerState) -> None:
        """Give the optimizer each chain's decay and temperature, and the rate that suits them."""

        def column(values: list[float]) -> Tensor | float:
            return values[0] if len(set(values)) == 1 else state.centre.new_tensor(values)[:, None]

        decays = state.tuning.by_chain("decay", self.chains)
        temperatures = state.tuning.by_chain("temperature", self.chains)
        # A stronger prior is a narrower one, so its steps are shorter.
        rates = [self.h / max(1, decay * rules.RATE * self.decay_time) for decay in decays]
        state.rates = column(rates) if self.step_size == "auto" else self.h
        state.optimizer.param_groups[0].update(
            weight_decay=column(decays), temperature=column(temperatures)
        )

    @property
    def holds_temperature(self) -> bool:
        """Whether the batches' noise must add little to T. Only a tuned classifier may run hot."""
        return self.plan.has_prior or self.temperature != "auto" or not self.plan.has_labels

    @property
    def standardises(self) -> bool:
        """Whether its steps and its prior may be those of standardised data, if the data is raw."""
        return not self.plan.has_prior

    # The start and the end.

    def client_start(self, potential: Potential, x: Tensor) -> KroneckerClientState:
        keeps_remainder = self.message_bits < 32 and self.asks_all
        state = KroneckerClientState(
            point=x,
            last_move=torch.zeros_like(x),
            unsent=self.on_every_client(x).zero_() if keeps_remainder else None,
            batches=self.batches_of(potential),
        )
        if self.holds_out:
            assert isinstance(potential, NetworkPotential)
            state.split = validation.split(potential, self.seed)
            state.split_batches = self.batches_of(state.split.training)
        return state

    def batches_of(self, potential: Potential) -> Callable[..., Batch]:
        """Return batches in passes, over which their errors cancel, unless clients skip rounds."""
        draw = potential.reshuffled_batches if self.asks_all else potential.batches
        return draw(self.seed, self.chains, self.batch_size)

    def stored(self, state: object) -> dict[str, object]:
        names = ("point", "last_move", "unsent", "point_units")
        return {name: getattr(state, name) for name in names}

    def server_start(self, x: Tensor) -> KroneckerServerState:
        multipliers = rules.lr_multipliers(self.shapes, x[0, 0], list(self.plan.shapes))
        self.has_default_init = not self.has_unit_prior and rules.has_default_init(
            self.shapes, x[0, 0]
        )
        group = {
            "params": [x],
            "shapes": self.shapes,
            "lr_multipliers": multipliers,
            "decays_to_zero": self.has_default_init,
        }
        state = KroneckerServerState(
            statistics=self.plan.statistics,
            centre=x,
            announced=x.clone(),
            draw=x.clone(),
            optimizer=KroneckerLangevin([group], self.h, self.momentum),
            tuning=self.tuner.first(),
            kinetic_sum=x.new_zeros(len(self.shapes)),
        )
        if self.holds_out and self.chains > 1:
            state.tuning.begin_trial("decay", "temperature")
        self.apply_tuning(state)
        return state

    def server_prepare(self, state: KroneckerServerState, clients: Transport, x: Tensor) -> None:
        # A trained layer depends on the statistics that it was trained with.
        is_normalised = state.statistics.numel() and suits_virtual_batch(clients.site.network)
        if is_normalised and rules.trained_count(self.shapes, x[0, 0]) == 0:
            state.virtual_inputs = virtual_inputs(clients, x, self.seed)
        if self.holds_out:
            self.tuner.score_start(state.tuning, clients, state.statistics)
        if self.standardises and (units := standardisation_for(clients, self.plan, x)) is not None:
            state.units = units
            clients.tell(self.client_take_units, units)
            if units.input_means is not None:  # The start's statistics were those of raw inputs.
                start = units.weights(x)
                state.statistics = estimate_statistics(clients, start, state.statistics, self.seed)

    def check(self) -> None:
        self.plan.check_logit_scale(self.logit_scale)

    def stable_step_size(self, x: Tensor) -> float:
        return rules.RATE

    def usual_chains(self, sizes: Sequence[int], dimension: int) -> int:
        return rules.chains(sizes, dimension)

    def usual_length(self, asked: Length, sizes: Sequence[int], dimension: int) -> Length:
        iterations = asked.iterations or rules.rounds(sizes, dimension)
        thinning = asked.thinning or max(1, iterations // (200 if dimension < SMALL_MODEL else 60))
        burn_in = rules.burn_in(iterations, dimension) if asked.burn_in is None else asked.burn_in
        return replace(asked, iterations=iterations, burn_in=burn_in, thinning=thinning)

    @property
    def tolerates_absence(self) -> bool:
        return True

    def cost(self) -> Cost:
        plan, share = self.plan, self.clients_per_round / self.plan.clients
        up = plan.vectors(share, self.message_bits) + plan.statistics_sent(share)
        each = Cost(1) + up + plan.vectors(1, max(self.message_bits, 8))
        return self.length.iterations * each + self.tuner.cost() + rules.cost_of_preparing(plan)

    def passes(self) -> float:
        return self.length.iterations * self.round_share

    def server_numbers(self) -> int:
        kept = 11 + tuning.POINTS_A_WINDOW * 2 * self.holds_out
        return kept * self.plan.dimension + sum(map(numbers_held, self.shapes))

    def logit_scale_of(self, state: KroneckerServerState) -> float:
        return state.tuning.logit_scale

    def notes(self, state: KroneckerServerState) -> list[str]:
        notes = self.tuner.notes(state.tuning, self.has_default_init)
        if not self.holds_temperature and self.round_share < 1:
            notes.append("The batches' noise adds to T: see the kinetic temperatures.")
        return notes + state.notes()

    def curves(self, state: KroneckerServerState, iteration: int) -> dict[str, float]:
        rate = torch.as_tensor(self.schedule(state, iteration)["lr"]).mean()
        return {"step_size": float(rate)} | state.kinetic_temperatures(self.plan)

    def results(self, state: KroneckerServerState) -> dict[str, float]:
        chosen = {"decay": state.tuning.decay, "temperature": state.tuning.temperature}
        chosen |= {"logit_scale": self.logit_scale_of(state), "batch_size": self.batch_size}
        chosen["clients_per_round"] = self.clients_per_round
        chosen["step_size"] = float(torch.as_tensor(state.rates).mean())
        return chosen | state.tuning.scores | state.kinetic_temperatures(self.plan)
