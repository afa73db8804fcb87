"""Federated SGLD with conducive gradients (El Mekkaoui et al., 2021)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fedlangevin.config.budget import Cost
from fedlangevin.config.settings import NOT_NEGATIVE, setting, whole_from
from fedlangevin.federation.messages import OneClient
from fedlangevin.federation.tasks import SUM, task
from fedlangevin.federation.transport import Transport
from fedlangevin.optim import Langevin
from fedlangevin.potentials.base import Batch, Estimate, Potential, batch_share
from fedlangevin.randomness import derive
from fedlangevin.samplers.runtime.base import LangevinSampler, MiniBatched
from fedlangevin.samplers.runtime.federated import LocalChains, Periodic, ServerState


@dataclass(kw_only=True)
class FSGLDClientState(LocalChains):
    """The state of the clients that host the chain. x is the visiting point, `[chains, 1, d]`."""

    surrogates: Tensor | None = None
    """Each client's Gaussian fit, as Λ_i and Λ_i m_i concatenated."""
    surrogate_sum: Tensor | None = None


@dataclass(kw_only=True, eq=False)
class FSGLD(Periodic, MiniBatched, LangevinSampler):
    """Federated SGLD with conducive gradients (El Mekkaoui et al., 2021).

    The chain visits client s with probability f_s = N_s/N, for `local_steps` steps of SGLD with

        ∇U^0(x) + ĝ^s_likelihood(x)/f_s + α [Σ_i Λ_i (x − m_i) − Λ_s (x − m_s)/f_s],

    where N(m_i, Λ_i⁻¹) is a diagonal fit to client i's likelihood. Targets exp(−U/T) as h goes
    to 0, and at any number of local steps if the fits are exact. α = 0 is DSGLD.
    """

    alpha: float = setting(
        1.0, NOT_NEGATIVE, "The weight of the correction from the other clients' fits (α)"
    )
    surrogate_steps: int = setting(200, whole_from(4), "The steps of each client's fit")
    batch_size: int = 64

    copies_per_client = 6

    def client_start(self, potential: Potential, x: Tensor) -> FSGLDClientState:
        x = x.clone()
        optimizer = Langevin([x], self.h, self.temperature)
        return FSGLDClientState(x=x, optimizer=optimizer, batches=self.batches_of(potential))

    @task()
    def client_update(self, state: FSGLDClientState, potential: Potential, steps: range) -> None:
        s, is_here = self.hosts(steps[0], state.x)
        f = self.block_shares(state.x)[s, None]
        if self.alpha:
            slope, offset = self.correction(state, s, f)
        for k in steps:
            likelihood, loss = self.without_prior(potential, state.x, state.batches(k, s))
            gradient = potential.prior.gradient(state.x) + likelihood / f
            if self.alpha:
                gradient.add_(slope * state.x - offset, alpha=self.alpha)
            self.move(state, k, gradient, self.shared("noise").normal_like(k, state.x))
        state.loss = None if loss is None else (loss / f[:, 0]).where(is_here[:, 0], 0)

    def correction(self, state: FSGLDClientState, s: Tensor, f: Tensor) -> tuple[Tensor, ...]:
        """Return the slope and offset in x of the conducive gradient, for each chain's host s."""
        assert state.surrogates is not None and state.surrogate_sum is not None
        of_host = state.surrogates[torch.arange(self.chains, device=s.device), s, None]
        return (state.surrogate_sum - of_host / f).chunk(2, 2)

    @task(SUM, "The weights, after the steps of one client", when_masked=False)
    def client_hand_over(self, state: FSGLDClientState, potential: Potential, k: int) -> OneClient:
        return OneClient(state.x.where(self.hosts(k, state.x)[1], 0))

    @task()
    def client_take_over(self, state: FSGLDClientState, potential: Potential, x: OneClient) -> None:
        state.x.copy_(x.values)

    def server_update(self, state: ServerState, clients: Transport, steps: range) -> Tensor | None:
        clients.tell(self.client_update, steps)
        if not self.is_round(steps[-1]):
            return None
        x = clients.sum(self.client_hand_over, steps[-1])
        clients.tell(self.client_take_over, OneClient(x))
        return x

    def server_prepare(self, state: ServerState, clients: Transport, x: Tensor) -> None:
        if self.alpha:
            clients.tell(self.client_learn_the_others, clients.sum(self.client_fit))

    @task(SUM, "A normal fit to its likelihood", when="Once")
    def client_fit(self, state: FSGLDClientState, potential: Potential) -> Tensor:
        means, precisions = self.swag(potential, state.x)
        state.surrogates = torch.cat([precisions, precisions * means], 2)
        return state.surrogates

    @task()
    def client_learn_the_others(
        self, state: FSGLDClientState, potential: Potential, total: Tensor
    ) -> None:
        state.surrogate_sum = total

    def swag(self, potential: Potential, start: Tensor) -> tuple[Tensor, Tensor]:
        """Return diagonal SWAG's mean and precision, from K steps of each client's SGD at h/f_i.

        So short a path shows no precision above 2 f_i/(K h), and Λ is held to that. The bound keeps
        the step stable, and where it binds, Λ_i (x − m_i) is client i's gradient at the start.
        """
        batches = potential.batches(derive(self.seed, "swag"), self.chains, self.batch_size)
        x, f = self.on_every_client(start), self.block_shares(start)
        mean, variance = torch.zeros_like(x), torch.zeros_like(x)
        for k in range(self.surrogate_steps):
            x.addcdiv_(self.without_prior(potential, x, batches(k))[0], f, value=-self.h)
            deviation = x - mean
            mean.add_(deviation, alpha=1 / (k + 1))
            variance.lerp_(deviation.mul_(x - mean), 1 / (k + 1))
        return mean, variance.reciprocal_().minimum(2 * f / (self.surrogate_steps * self.h))

    def without_prior(self, potential: Potential, x: Tensor, batch: Batch) -> Estimate:
        gradient, loss = potential.estimate(x, batch)
        return Estimate(gradient.sub_(potential.prior.gradient(x, 1 / self.plan.clients)), loss)

    def unmaskable(self) -> str | None:
        return "FSGLD"

    def cost(self) -> Cost:
        hand_over = Cost(1) + self.plan.vectors(2 / self.plan.clients)
        return self.round_count() * hand_over + bool(self.alpha) * (Cost(1) + self.plan.vectors(4))

    def passes(self) -> float:
        fits = (
            self.surrogate_steps * batch_share(self.plan.sizes, self.batch_size) * bool(self.alpha)
        )
        return super().passes() / self.plan.clients + fits

    def block_shares(self, like: Tensor) -> Tensor:
        """Return each of the block's clients' share f_i of all the examples, `[block, 1]`."""
        sizes = np.array(self.plan.sizes)
        return torch.from_numpy(sizes[self.plan.block, None] / sizes.sum()).to(like)

    def hosts(self, k: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the place of each chain's host at iteration k, and whether it is in this block."""
        uniform = self.shared("visits").uniform(k - k % self.local_steps, self.chains)[0]
        bounds = np.cumsum(np.array(self.plan.sizes) / sum(self.plan.sizes))[:-1]
        places = torch.from_numpy(np.searchsorted(bounds, uniform, "right") - self.plan.block.start)
        within = places.clamp(0, len(self.plan.block) - 1)
        return within.to(like.device), (within == places)[:, None, None].to(like.device)
