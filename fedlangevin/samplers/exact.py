"""The exact posterior of a small model, in about ten rounds."""

import logging
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.errors import InputError
from fedlangevin.federation.tasks import SUM, Site, task
from fedlangevin.federation.transport import Transport
from fedlangevin.randomness import derive, generator
from fedlangevin.samplers.adaptation.laplace import laplace, values_at
from fedlangevin.samplers.adaptation.proposals import (
    WALKERS,
    Proposal,
    Walkers,
    effective_size,
    pareto_k,
    pooled_trials,
)
from fedlangevin.samplers.runtime.federated import FederatedSampler, ServerState

log = logging.getLogger(__name__)

_TRIAL_POINTS, _BLOCK_POINTS, _MOST_TRIALS = 4000, 12_000, 14
_GOOD, _USABLE = 0.7, 0.3
"""The effective draws per point at which a proposal counts as good, and as usable."""
_WORST_TAIL = 0.7
_LEARNABLE = 50
"""Up to this many dimensions, refitting recovers even from a very poor first proposal."""


@dataclass(kw_only=True)
class ExactState(ServerState):
    """The server's state, which supplies the draws. All but x is in float64 on the host."""

    x: Tensor
    proposal: Proposal | None = None
    pareto_k: float = math.nan
    points: Tensor | None = None
    """The current points of the Metropolis chains, or else of the HMC walkers."""
    values: Tensor | None = None
    leap: float | None = None
    """The HMC walkers' leapfrog step, or None if they are not in use."""
    block: Tensor | None = None
    """The coming iterations' draws, with U after each: `[chains, iterations, d + 1]`."""


@dataclass(kw_only=True, eq=False)
class Exact(FederatedSampler[ExactState]):
    """The exact posterior of a small model, in about ten rounds.

    Independence Metropolis from a fitted proposal. Targets exp(−U) exactly.

    Newton's rounds give the mode and a normal approximation. Each further round returns U at
    thousands of the proposal's points, first to refit it and then, with it fixed, for a whole
    block of iterations. If the weights' Pareto k̂ stays above 0.7, or too few points count,
    whitened HMC makes the draws instead. It is for linear models.

    Example:
        sample(torch.nn.Linear(5, 3), clients, Exact(), warm_start=None)
    """

    burn_in_share = 0.0
    has_step = has_client_state = False

    def usual_iterations(self, dimension: int) -> int:
        return 3000

    def cost(self) -> Cost:
        raise InputError(
            "The exact sampler takes the rounds that its proposals need, usually 10 to 25. Leave "
            "out run.rounds and run.bytes, or name another sampler."
        )

    def server_start(self, x: Tensor) -> ExactState:
        return ExactState(statistics=self.plan.statistics, x=x)

    def server_prepare(self, state: ExactState, clients: Transport, x: Tensor) -> None:
        proposal, shares = Proposal.about(*laplace(clients, x[0, 0])), [0.0]
        trials = []
        for trial in range(_MOST_TRIALS):
            points, values = self.server_propose(clients, proposal, f"trial {trial}", _TRIAL_POINTS)
            weights = (-values - proposal.log_density(points)).softmax(0)
            shares.append(effective_size(weights) / _TRIAL_POINTS)
            state.proposal, state.pareto_k = proposal, pareto_k(weights)
            # The shape of a tail means little while no weight is large.
            has_light_tail = state.pareto_k <= _WORST_TAIL or weights.max() * _TRIAL_POINTS < 10
            is_stuck = trial >= 2 and shares[-1] < 1.1 * max(shares[:-1])
            is_usable = has_light_tail and shares[-1] >= _USABLE
            if is_usable and (shares[-1] >= _GOOD or is_stuck):
                break
            if trial and x.shape[2] > max(_LEARNABLE, max(shares) * _TRIAL_POINTS):
                break  # Too few points count to learn from.
            trials.append((proposal, points, values))
            proposal = proposal.refitted(*pooled_trials(trials))
        random = generator(self.seed, "exact start")
        if is_usable:
            first = random.choice(_TRIAL_POINTS, self.chains, p=weights.numpy())
            state.points, state.values = points[first], values[first]
            return
        log.warning(
            "The proposals do not fit this posterior (Pareto k is %.2f, and %.0f%% of their points "
            "count), so whitened HMC makes the draws. They are as exact, but take more rounds.",
            *(state.pareto_k, 100 * shares[-1]),
        )
        count = self.chains * math.ceil(WALKERS / self.chains)
        root = torch.linalg.cholesky(proposal.moments()[1])
        walkers = Walkers(clients, points[weights.topk(count).indices], root, len(root) ** -0.25)
        walkers.warm_up(random)
        state.points, state.leap = walkers.x, walkers.leap
        state.proposal = Proposal.about(walkers.x.mean(0), walkers.root)

    def server_update(self, state: ExactState, clients: Transport, steps: range) -> Tensor:
        index, place = divmod(steps[-1], self.block_length)
        if place == 0:
            fill = self.server_metropolis if state.leap is None else self.server_walk
            state.block = fill(state, clients, generator(self.seed, f"exact block {index}"), index)
        assert state.block is not None
        state.x = state.block[:, place, None, :-1].to(state.x)
        return state.x

    def server_propose(
        self, clients: Transport, proposal: Proposal, purpose: str, count: int
    ) -> tuple[Tensor, Tensor]:
        key = derive(self.seed, purpose)
        values = clients.sum(values_of_proposal, proposal, key, count)[0, 0].cpu()
        return proposal.points(key, count), values

    def server_metropolis(
        self, state: ExactState, clients: Transport, random: np.random.Generator, index: int
    ) -> Tensor:
        assert state.proposal is not None and state.points is not None and state.values is not None
        proposal, shape = state.proposal.on_host(), (self.block_length, self.chains)
        points, values = self.server_propose(clients, proposal, f"block {index}", math.prod(shape))
        points, values = (
            torch.cat([state.points.cpu(), points]),
            torch.cat([state.values.cpu(), values]),
        )
        log_weights = (-values - proposal.log_density(points)).numpy()
        at, path = np.arange(self.chains), []
        for step, threshold in enumerate(np.log(random.random(shape)), 1):
            offered = step * self.chains + np.arange(self.chains)
            at = np.where(threshold < log_weights[offered] - log_weights[at], offered, at)
            path.append(at)
        state.points, state.values = points[at], values[at]
        return torch.cat([points, values[:, None]], 1)[np.stack(path, 1)]

    def server_walk(
        self, state: ExactState, clients: Transport, random: np.random.Generator, index: int
    ) -> Tensor:
        """Return a block of draws by HMC: for each chain, its walkers' paths one after another."""
        assert state.proposal is not None and state.points is not None and state.leap is not None
        walkers = Walkers(clients, state.points.cpu(), state.proposal.roots[0].cpu(), state.leap)
        paths = []
        for _ in range(math.ceil(self.block_length * self.chains / len(walkers.x))):
            walkers.step(random)
            paths.append(torch.cat([walkers.x, walkers.u], 1))
        state.points = walkers.x
        return torch.stack(paths, 1).view(self.chains, -1, paths[0].shape[1])[
            :, : self.block_length
        ]

    @property
    def block_length(self) -> int:
        return math.ceil(_BLOCK_POINTS / self.chains)

    def potential_at(self, state: ExactState, iteration: int) -> Tensor:
        assert state.block is not None
        return state.block[:, iteration % self.block_length, -1].cpu()

    def curves(self, state: ExactState, iteration: int) -> dict[str, float]:
        return {}

    def results(self, state: ExactState) -> dict[str, float]:
        return {"pareto_k": state.pareto_k, "used_hmc": int(state.leap is not None)}


@task(SUM, "The loss at thousands of points", when="The exact sampler")
def values_of_proposal(site: Site, proposal: Proposal, key: int, count: int) -> Tensor:
    return values_at(site, proposal.points(key, count))[None, None]
