"""What the two Kronecker samplers share: their prior, their tuning and their preparations."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.config.settings import (
    AUTO,
    BELOW_ONE,
    COUNT,
    NOT_NEGATIVE,
    POSITIVE,
    TEMPERATURE,
    TRAINED,
    setting,
    values_of,
)
from fedlangevin.federation.tasks import as_kind, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks import validation
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.optim.kronecker_metric import PerChain
from fedlangevin.potentials.base import Batch, Potential
from fedlangevin.samplers.kronecker import roles, rules, tuning, wild_rows
from fedlangevin.samplers.kronecker.standardisation import Standardisation, standardisation_for
from fedlangevin.samplers.kronecker.state import KroneckerClientState, KroneckerServerState
from fedlangevin.samplers.kronecker.virtual_inputs import virtual_inputs
from fedlangevin.samplers.runtime.federated import FederatedSampler
from fedlangevin.samplers.runtime.normalisation import estimate_statistics
from fedlangevin.samplers.runtime.plan import Plan

log = logging.getLogger(__name__)

State = TypeVar("State", bound=KroneckerServerState)


class ChainSettings(NamedTuple):
    """The settings in which the chains differ during a trial."""

    rate: PerChain
    decay: PerChain
    temperature: PerChain


@dataclass(kw_only=True, eq=False)
class KroneckerSampler(FederatedSampler[State]):
    temperature: float | str = setting("auto", NOT_NEGATIVE | AUTO, TEMPERATURE)
    decay: float | str = setting(
        "auto",
        NOT_NEGATIVE | AUTO,
        "The weight decay (λ), which is the prior; `auto` is tuned, or 0 under a given prior",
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
        "Examples in a client's batch; `auto` [follows the data](samplers.md#the-sizes-of-the-run)",
    )
    trained: roles.Trained = setting(
        "auto",
        TRAINED,
        "Which weights are [already trained](samplers.md#a-model-that-is-already-trained)",
    )

    edition: int = field(default=2, init=False, repr=False)
    """The edition of the rules for what is `auto`."""
    message_bits: int = field(default=32, init=False, repr=False)

    trains_itself = clients_hold_draws = True

    @property
    def decay_share(self) -> float:
        """The sampler's first decay, as a share of the rule's."""
        return 1.0

    def bind_tuner(self, plan: Plan, step_share: float, shortest_burn_in: int) -> None:
        """Make the tuner, for a plan whose length is in rounds and steps that see this share."""
        self.shapes = list(plan.shapes.values()) or [[plan.dimension]]
        self.decay_time = rules.decay_time(step_share)
        chosen = {name: getattr(self, name) for name in ("decay", "temperature", "logit_scale")}
        first_decay, stride = rules.decay_search(plan, self.decay_time, self.edition)
        # Where the first decay may be far from the best, it takes two trials to get there.
        is_near = plan.has_labels and rules.smallness(plan.dimension, self.edition) < 1 / 2
        self.tuner = tuning.Tuner(
            plan=plan,
            given={name: value for name, value in chosen.items() if value != "auto"},
            first_decay=first_decay * self.decay_share,
            decay_stride=stride,
            unit_precision=rules.unit_precision(plan, self.edition) * (self.decay == "auto"),
            windows=tuning.LATE_WINDOWS if self.edition > 1 and is_near else tuning.EARLY_WINDOWS,
            shortest_burn_in=shortest_burn_in,
            may_run_cold=not self.holds_temperature,
            bits=self.message_bits,
        )
        self.holds_out = self.tuner.held_out_count > 0

    def check(self) -> None:
        self.plan.check_logit_scale(self.logit_scale)
        roles.check_patterns(self.plan, self.trained)

    @property
    def holds_temperature(self) -> bool:
        """Whether the batches' noise must add little to T. Only a tuned classifier may run hot."""
        return self.plan.has_prior or self.temperature != "auto" or not self.plan.has_labels

    @property
    def standardises(self) -> bool:
        """Whether its steps and its prior may be those of standardised data, if the data is raw."""
        return not self.plan.has_prior

    @property
    def tolerates_absence(self) -> bool:
        return True

    @property
    def measures_statistics(self) -> bool:
        return self.edition > 1

    def usual_chains(self, sizes: Sequence[int], dimension: int) -> int:
        return rules.chains(sizes, dimension, self.edition)

    # The start.

    def batches_of(self, potential: Potential) -> Callable[..., Batch]:
        """Return batches in passes, over which their errors cancel."""
        return potential.reshuffled_batches(self.seed, self.chains, self.batch_size)

    def training_batches(self, potential: Potential, warns: bool = True) -> Callable[..., Batch]:
        """Return the batches, without a table's wild rows where the posterior is ours to choose."""
        is_wild = wild_rows.mask_of(potential) if self.edition > 1 and self.standardises else None
        if is_wild is None:
            return self.batches_of(potential)
        # A site with a policy leaves out nobody, or at least its least cell.
        can_leave_out = self.plan.least_cell <= 1
        if warns:
            wild_rows.warn_of(is_wild, can_leave_out)
        if not can_leave_out:
            return self.batches_of(potential)
        whole = as_kind(NetworkPotential, potential)
        return wild_rows.batches_without(is_wild, whole, self.batches_of)

    def hold_out(self, state: KroneckerClientState, potential: Potential) -> None:
        if self.holds_out:
            state.split = validation.split(as_kind(NetworkPotential, potential), self.seed)
            state.split_batches = self.training_batches(state.split.training, warns=False)

    def first_state(self, x: Tensor) -> KroneckerServerState:
        """Return what the servers of both samplers hold at the start, x."""
        state = KroneckerServerState(
            statistics=self.plan.statistics,
            centre=x,
            announced=x.clone(),
            draw=x.clone(),
            roles=roles.roles_by_module(self.plan, x[0, 0], self.trained)
            if self.edition > 1
            else roles.roles_by_order(self.plan, x[0, 0]),
            tuning=self.tuner.first(),
        )
        if self.holds_out and self.chains > 1:
            state.tuning.begin_trial("decay", "temperature")
        return state

    def server_prepare(self, state: State, clients: Transport, x: Tensor) -> None:
        plan = self.plan
        left_out = list(plan.unusual_clients) if self.edition > 1 else None
        if self.edition > 1 and plan.shapes:
            log.info("%s", roles.described(state.roles))
        # A trained layer depends on the statistics that it was trained with.
        if plan.suits_virtual_batch and not any(role.is_trained for role in state.roles):
            state.virtual_inputs = virtual_inputs(clients, x, self.seed, left_out)
        if self.holds_out:
            self.tuner.score_start(state.tuning, clients, state.statistics)
        is_stale = (
            self.measures_statistics and plan.unmeasured_layers and state.virtual_inputs is None
        )
        if self.standardises and (
            units := standardisation_for(clients, plan, x, state.roles, left_out)
        ):
            state.units = units
            clients.tell(self.client_take_units, units)
            is_stale = is_stale or units.input_means is not None
        if is_stale:
            start = state.weights(x)
            state.statistics = estimate_statistics(clients, start, state.statistics, self.seed)

    @task()
    def client_take_units(
        self, state: KroneckerClientState, potential: Potential, units: Standardisation
    ) -> None:
        state.point_units = units

    def cost_of_adapting(self) -> Cost:
        """Return the most that the preparations and the tuning exchange.

        The sizes of the inputs take a round, and so do those of a regression's targets. A virtual
        batch takes two, and other statistics one for each layer.
        """
        plan = self.plan
        may_be_raw = self.standardises and len(self.shapes[0]) == 2
        rounds = may_be_raw + (self.standardises and not plan.has_labels)
        rounds += 2 if plan.suits_virtual_batch else plan.unmeasured_layers
        # Each asks at the start. The inputs' moments are never more numbers than the model has.
        sent = plan.vectors(rounds + bool(rounds) * 2 * self.edition / plan.chains)
        return Cost(rounds) + sent + self.tuner.cost()

    # Burn-in.

    def decay_to_zero(self, of_tensors: list[roles.Role]) -> list[bool]:
        """Return for each tensor whether its prior is centred on zero, rather than on its start."""
        return [role.decays_to_zero and self.tuner.unit_precision < 1 for role in of_tensors]

    def by_chain(self, state: KroneckerServerState) -> ChainSettings:
        """Return each chain's present decay and temperature, and the rate that suits them."""

        def column(values: list[float]) -> PerChain:
            return values[0] if len(set(values)) == 1 else state.centre.new_tensor(values)[:, None]

        decays = state.tuning.by_chain("decay", self.chains)
        temperatures = state.tuning.by_chain("temperature", self.chains)
        # A stronger prior is a narrower one, so its steps are shorter. But chains that overfit keep
        # theirs, since they have much to forget.
        strengths = [d / state.tuning.decay_raise * rules.RATE * self.decay_time for d in decays]
        rates = [self.h / max(1, strength) for strength in strengths]
        rate = column(rates) if self.step_size == "auto" else self.h
        return ChainSettings(rate, column(decays), column(temperatures))

    # The results.

    def logit_scale_of(self, state: State) -> float:
        return state.tuning.logit_scale

    def decisions(self, state: State) -> list[dict[str, object]]:
        return list(map(values_of, state.roles))

    def notes(self, state: State) -> list[str]:
        notes = self.tuner.notes(state.tuning, any(self.decay_to_zero(state.roles)))
        if self.edition > 1 and any(role.is_trained for role in state.roles):
            notes.append(roles.described(state.roles))
        return notes + state.notes()

    def results(self, state: State) -> dict[str, float]:
        chosen = {"decay": state.tuning.decay, "temperature": state.tuning.temperature}
        chosen |= {"logit_scale": self.logit_scale_of(state), "batch_size": self.batch_size}
        chosen["step_size"] = float(torch.as_tensor(self.by_chain(state).rate).mean())
        return chosen | state.tuning.scores
