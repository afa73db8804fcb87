"""Federated averaging (McMahan et al., 2017), with the server's momentum (Hsu et al., 2019)."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from fedlangevin.devices import uploaded
from fedlangevin.federation.tasks import SUM, task
from fedlangevin.federation.transport import Transport
from fedlangevin.networks import validation
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.potentials.base import Batch, Potential
from fedlangevin.samplers.baselines import race
from fedlangevin.samplers.baselines.local_training import (
    Recipe,
    TrainingState,
    of_mean_loss,
    runs_of,
)
from fedlangevin.samplers.baselines.settings import BaselineSettings
from fedlangevin.samplers.runtime.federated import FederatedSampler, ServerState, only_from
from fedlangevin.samplers.sgd import sgd_move


@dataclass(kw_only=True)
class AveragingState(ServerState):
    """The server's models, `[models, 1, d]`: the chains, and in a race the rivals after them."""

    centre: Tensor
    server_velocity: Tensor
    server_control: Tensor | None = None
    """SCAFFOLD's c."""
    model_statistics: Tensor
    recipes: list[Recipe]
    logit_scale: float
    scores: dict[str, float] = field(default_factory=dict)


@dataclass(kw_only=True, eq=False)
class FedAvg(FederatedSampler[AveragingState], BaselineSettings):
    """Federated averaging, as a baseline with no posterior. Several chains are an ensemble.

    Each client starts at the server's x, and takes `local_steps` steps on its mean loss, to y^i.
    With the shares w^i of the clients' examples, and the server's momentum μ:

        Δ = Σ_i w^i (y^i − x);  u ← μu + Δ;  x ← x + Δ + μu

    `step_size` is the clients' peak rate, which falls linearly to zero. Unless it is given, the
    rate and the optimizer are chosen on examples that the clients hold out, and so is a scale on
    the logits. Batch normalisation uses each client's own batches, and the server averages their
    statistics on the round's last batch.

    Example:
        sample(model, clients, FedAvg(), rounds=50, chains=4)
    """

    # The clients.

    @task()
    def client_update(
        self, state: TrainingState, potential: Potential, steps: range, recipes: list[Recipe]
    ) -> None:
        for recipe, models in runs_of(recipes):
            y, prior = state.x[models], self.prior_of(recipe.optimizer)
            training = potential.given(prior, potential.statistics).for_training()
            for k in steps:
                batch = of_mean_loss(self.batch(state, potential, len(y), k))
                rate, offset = recipe.rate * self.rate_share(k), self.correction(state, models)
                if recipe.optimizer == "sgd":
                    velocity, longest = state.velocity[models], self.longest_gradient
                    move = sgd_move(y, velocity, rate, self.momentum, offset, longest)
                    loss = training.descend(move, batch)
                else:
                    gradient, loss = training.estimate(y, batch)
                    gradient = gradient if offset is None else gradient.add_(offset)
                    state.adamw_step(models, gradient, rate, self.decay_of("adamw"), k)
            if models.start == 0 and loss is not None:
                state.loss = loss * uploaded(potential.local_sizes, loss.dtype, loss.device)

    def correction(self, state: TrainingState, models: slice) -> Tensor | None:
        """Return what each client adds to its gradient."""
        return None

    @task(SUM, "How far its weights have moved, and its normalisation statistics")
    def client_reply(
        self,
        state: TrainingState,
        potential: Potential,
        k: int,
        recipes: list[Recipe],
        present: list[int] | None,
    ) -> Tensor:
        statistics = state.batch_statistics(potential, self.batch(state, potential, 1, k))
        moves = self.moves(state, potential, k, recipes, present)
        sizes = uploaded(potential.local_sizes, potential.dtype, potential.device)
        shares = sizes[:, None] / sum(self.plan.sizes)
        return only_from(present, torch.cat([*moves, statistics], 2).mul_(shares), potential.local)

    def moves(
        self,
        state: TrainingState,
        potential: Potential,
        k: int,
        recipes: list[Recipe],
        present: list[int] | None,
    ) -> list[Tensor]:
        """Return the vectors that each client sends in the round at iteration k."""
        return [state.x - state.received]

    @task()
    def client_receive(
        self, state: TrainingState, potential: Potential, x: Tensor, recipes: list[Recipe]
    ) -> None:
        state.received = x
        state.x.copy_(x)
        for recipe, models in runs_of(recipes):
            if recipe.optimizer == "sgd":  # AdamW's means go on from round to round.
                state.velocity[models] = 0

    @task(
        SUM, "Sums of the losses of the examples that it holds out", when="Twice", may_be_nan=True
    )
    def client_score(
        self, state: TrainingState, potential: Potential, statistics: Tensor
    ) -> Tensor:
        """Return `race.summed_losses` of the server's models, as `[models + 1, 1, scales]`."""
        assert state.split is not None and isinstance(potential, NetworkPotential)
        held_out, x = state.split.held_out, state.received[:, 0]
        held_out = held_out[:0] if len(held_out) < self.plan.least_cell else held_out
        return race.summed_losses(potential.network, held_out, x, statistics)[:, None]

    @task()
    def client_keep(self, state: TrainingState, potential: Potential, models: list[int]) -> None:
        state.keep(models)
        state.velocity.zero_()  # It may be that of another optimizer.

    def batch(self, state: TrainingState, potential: Potential, models: int, k: int) -> Batch:
        holds_out = k < self.held_out_rounds * self.local_steps
        if (models, holds_out) not in state.sources:
            source = state.split.training if holds_out and state.split else potential
            batches = source.reshuffled_batches(self.seed, models, self.batch_size)
            state.sources[models, holds_out] = batches
        return state.sources[models, holds_out](k)

    # The server.

    def server_update(
        self, state: AveragingState, clients: Transport, steps: range
    ) -> Tensor | None:
        clients.tell(self.client_update, steps, state.recipes)
        if not self.ends_stretch(k := steps[-1]):
            return None
        self.server_average(state, clients, k)
        if steps.stop == self.race_rounds * self.local_steps:
            self.end_race(state, clients)
        if steps.stop == self.held_out_rounds * self.local_steps and self.fits_scale:
            self.fit_scale(state, clients)
        state.statistics = state.model_statistics[: self.chains]
        return state.centre[: self.chains]

    def server_average(self, state: AveragingState, clients: Transport, k: int) -> None:
        with clients.only(present := self.plan.present(k)):
            total = clients.sum(self.client_reply, k, state.recipes, present)
        present = clients.in_time(present)
        sizes, d, mu = self.plan.sizes, self.plan.dimension, self.server_momentum
        share = 1 if present is None else sum(sizes[client] for client in present) / sum(sizes)
        delta = total[..., :d] / share
        state.server_velocity = mu * state.server_velocity + delta
        state.centre = state.centre + delta + mu * state.server_velocity
        state.model_statistics = total[:, 0, self.vectors_each_way * d :] / share
        self.server_correct(state, clients, total[..., d : 2 * d])
        clients.tell(self.client_receive, state.centre, state.recipes)

    def server_correct(self, state: AveragingState, clients: Transport, second: Tensor) -> None:
        """Take in the sum of the replies' second vectors, if they have any."""

    def held_out_losses(self, state: AveragingState, clients: Transport) -> Tensor:
        # The clients can score the models that they have just received while they train them.
        with clients.with_next_round():
            return clients.sum(self.client_score, state.model_statistics)[:, 0].cpu()

    def end_race(self, state: AveragingState, clients: Transport) -> None:
        losses = self.held_out_losses(state, clients)[:-1, validation.UNSCALED]
        kept = race.survivors(losses, self.chains)
        state.recipes = [state.recipes[kept[0]]] * self.chains
        for name, value in vars(state).items():
            if isinstance(value, Tensor) and name != "statistics":
                vars(state)[name] = value[kept]
        clients.tell(self.client_keep, kept)

    def fit_scale(self, state: AveragingState, clients: Transport) -> None:
        losses = self.held_out_losses(state, clients)[-1].nan_to_num(math.inf)
        index = int(validation.best_scale(losses)[1])
        state.logit_scale = float(validation.SCALES[index])
        state.scores["held_out_nll"] = float(losses[index]) / self.held_out_count

    # The start and the end.

    def with_rivals(self, of_chains: Tensor) -> Tensor:
        """Return the chains' rows, followed by a copy of the first for each rival recipe."""
        return torch.cat([of_chains, *[of_chains[:1]] * (len(self.candidates) - 1)])

    def client_start(self, potential: Potential, x: Tensor) -> TrainingState:
        received = self.with_rivals(x)
        own = self.on_every_client(received)
        state = TrainingState(x=own, received=received, velocity=torch.zeros_like(own))
        if self.held_out_count:
            assert isinstance(potential, NetworkPotential)
            state.split = validation.split(potential, self.seed)
        return state

    def server_start(self, x: Tensor) -> AveragingState:
        centre, statistics = self.with_rivals(x), self.plan.statistics.expand(self.chains, -1)
        return AveragingState(
            statistics=statistics,
            centre=centre,
            server_velocity=torch.zeros_like(centre),
            model_statistics=self.with_rivals(statistics),
            recipes=[self.candidates[0]] * (self.chains - 1) + self.candidates,
            logit_scale=1.0 if self.logit_scale == "auto" else float(self.logit_scale),
        )

    def stored(self, state: object) -> dict[str, object]:
        names = ("x", "received", "velocity", "squares", "control", "mean_control")
        return {name: getattr(state, name) for name in names}

    def is_round(self, iteration: int) -> bool:
        return self.ends_stretch(iteration)

    def stable_step_size(self, x: Tensor) -> float:
        return self.candidates[0].rate

    def logit_scale_of(self, state: AveragingState) -> float:
        return state.logit_scale

    def curves(self, state: AveragingState, iteration: int) -> dict[str, float]:
        return {"step_size": state.recipes[0].rate * self.rate_share(iteration)}

    def results(self, state: AveragingState) -> dict[str, float]:
        chosen = {"step_size": state.recipes[0].rate, "logit_scale": state.logit_scale}
        return chosen | {"local_steps": self.local_steps} | state.scores

    def notes(self, state: AveragingState) -> list[str]:
        recipe = state.recipes[0]
        said = (
            f"The clients took {self.local_steps} steps at a time, with "
            f"{'SGD' if recipe.optimizer == 'sgd' else 'AdamW'} at a peak rate of {recipe.rate:g}"
        )
        if self.race_rounds:
            said += (
                f", the best of {len(self.candidates)} on {self.held_out_count:,} held-out examples"
            )
        scaled = f"The logits are multiplied by {state.logit_scale:.2f}."
        return [f"{said}."] + [scaled] * (state.logit_scale != 1)
