"""The built-in samplers as `setup` and `step`, for users' subclasses that extend that form.

No built-in run uses these. `stepwise.py` inserts one between such a subclass and its parent, so
that every method which the subclass may override is called. Tests check that the two forms agree.
"""

# The attributes are made in `setup`, as that form has it.
# mypy: ignore-errors

import math

import numpy as np
import torch
from torch import Tensor

from fedlangevin.potentials.base import Batch
from fedlangevin.randomness import derive
from fedlangevin.samplers import dglmc, fald, fsgld, hmc, lsd, qlsd, qlsd_pp, sgd, vr_fald_star
from fedlangevin.samplers.runtime.normalisation import estimate_statistics


class FALD(fald.FALD):
    def setup(self) -> None:
        self.x, self.batches = self.on_every_client(self.x), self.batches_of(self.potential)
        self.optimizer = self.langevin(self.potential.clients * self.h, self.noise)

    def step(self) -> None:
        self.descend(self.gradient(self.batches(self.iteration)))
        if self.is_round(self.iteration):
            self.x.copy_(self.federation.average(self.x))

    def gradient(self, batch: Batch) -> Tensor:
        return self.potential.gradient(self.x, batch)

    def noise(self, x: Tensor) -> Tensor:
        shared = self.shared_noise(x) * math.sqrt(self.tau / self.potential.clients)
        return shared if self.tau == 1 else self.private_noise(x) * math.sqrt(1 - self.tau) + shared


class VRFALDStar(vr_fald_star.VRFALDStar, FALD):
    def prepare(self) -> None:
        self.refresh(self.x[:, :1].clone(), key=-1)

    def step(self) -> None:
        next_y = self.mean(self.x) if self.refreshes(self.iteration) else None
        super().step()
        if next_y is not None:
            self.refresh(next_y, key=self.iteration)

    def gradient(self, batch: Batch) -> Tensor:
        return super().gradient(batch).sub_(self.potential.gradient(self.y, batch)).add_(self.c)

    def refresh(self, y: Tensor, key: int) -> None:
        gradients = self.potential.full_gradient(y, derive(self.seed, "refresh", key))
        self.y, self.c = y, self.mean(gradients)

    def mean(self, messages: Tensor) -> Tensor:
        return self.federation.transport.exchange(messages) / self.potential.clients


class LSD(lsd.LSD):
    def setup(self) -> None:
        self.optimizer = self.langevin(self.h)

    def step(self) -> None:
        self.descend(self.federation.sum(self.potential.full_gradient(self.x)))


class QLSD(qlsd.QLSD):
    def setup(self) -> None:
        self.optimizer, self.batches = self.langevin(self.h), self.batches_of(self.potential)
        level_bits = math.ceil(math.log2(2 * self.levels + 1))
        self.bits = 8 * self.x.element_size() + self.potential.dimension * level_bits

    def step(self) -> None:
        gradients = self.potential.gradient(self.x, self.batches(self.iteration))
        self.descend(self.federation.sum(self.quantise(gradients), self.bits))

    def quantise(self, v: Tensor) -> Tensor:
        return self.quantised(v, self.iteration).values


class QLSDPlusPlus(qlsd_pp.QLSDPlusPlus, QLSD):
    def setup(self) -> None:
        super().setup()
        self.a, self.eta_sum = self.memory_rate(self.x), torch.zeros_like(self.x)
        self.eta = self.on_every_client(self.eta_sum)

    def step(self) -> None:
        delta = self.quantise(self.innovation(self, self.potential, self.x, self.iteration))
        delta_sum = self.federation.sum(delta, self.bits)
        self.descend(self.eta_sum + delta_sum)
        self.eta.add_(delta, alpha=self.a)
        self.eta_sum.add_(delta_sum, alpha=self.a)


class DGLMC(dglmc.DGLMC):
    def setup(self) -> None:
        self.theta, self.x = self.x, self.on_every_client(self.x)
        self.optimizer = self.langevin(self.potential.clients * self.h, self.private_noise)
        self.batches = self.batches_of(self.potential)

    def step(self) -> None:
        gradient = self.potential.gradient(self.x, self.batches(self.iteration))
        self.descend(gradient.add_(self.x - self.theta, alpha=1 / self.tolerance))
        if self.is_round(self.iteration):
            spread = math.sqrt(self.temperature * self.tolerance / self.potential.clients)
            self.theta = self.federation.average(self.x) + spread * self.shared_noise(self.theta)

    def server_point(self) -> Tensor:
        return self.theta


class FSGLD(fsgld.FSGLD):
    def setup(self) -> None:
        self.optimizer, self.batches = self.langevin(self.h), self.batches_of(self.potential)
        self.f, self.shares = (
            self.block_shares(self.x),
            np.divide(self.plan.sizes, sum(self.plan.sizes)),
        )

    def prepare(self) -> None:
        if self.alpha:
            means, precisions = self.fit_surrogates()
            self.surrogates = torch.cat([precisions, precisions * means], 2)
            self.surrogate_sum = self.federation.sum(self.surrogates)

    def step(self) -> None:
        self.visit(self.hosts(self.iteration, self.x)[0])
        likelihood = self.likelihood_gradient(self.x, self.batches(self.iteration, self.s))
        gradient = self.potential.prior.gradient(self.x) + likelihood / self.f[self.s, None]
        self.descend(gradient.add_(self.conducive(), alpha=self.alpha) if self.alpha else gradient)
        if self.is_round(self.iteration):
            self.federation.hand_over(self.x)

    def visit(self, s: Tensor) -> None:
        self.s = s
        if self.alpha:
            self.slope, self.offset = self.correction(self, s, self.f[s, None])

    def conducive(self) -> Tensor:
        return self.slope * self.x - self.offset

    def likelihood_gradient(self, x: Tensor, batch: Batch) -> Tensor:
        return self.without_prior(self.potential, x, batch).gradient

    def fit_surrogates(self) -> tuple[Tensor, Tensor]:
        return self.swag(self.potential, self.x)


class HMC(hmc.HMC):
    def setup(self) -> None:
        vars(self).update(vars(self.server_start(self.x)))

    def prepare(self) -> None:
        self.u, self.g = self.value(self.x), self.gradient(self.x)

    def step(self) -> None:
        momentum = self.fresh_momentum(self, self.iteration)
        x, p, g = self.leapfrog(self.x, momentum, self.g)
        self.metropolis(self, self.iteration, momentum, x, p, g, self.value(x))

    def leapfrog(self, x: Tensor, p: Tensor, g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.trajectory(self.iteration, self.epsilon, x, p, g, self.gradient)

    def gradient(self, x: Tensor) -> Tensor:
        return self.federation.sum(self.potential.full_gradient(x))

    def value(self, x: Tensor) -> Tensor:
        return self.federation.sum(self.potential.value(x))

    def summary(self) -> dict[str, float]:
        return self.acceptance(self)


class SGD(sgd.SGD):
    def setup(self) -> None:
        self.target, self.potential = self.potential, self.potential.for_training()
        self.optimizer = torch.optim.SGD([self.x], self.h, self.momentum)
        self.batches = self.batches_of(self.potential)

    def step(self) -> None:
        self.optimizer.param_groups[0]["lr"] = self.step_size_at(self.iteration)
        self.descend(self.potential.gradient(self.x, self.batches(self.iteration)))
        self.communicate()
        if self.is_round(self.iteration):
            clients = self.federation.transport
            self.statistics = estimate_statistics(clients, self.x, self.statistics, self.seed)

    def communicate(self) -> None:
        """Do nothing, since pooled data needs no communication."""


FORMS: dict[type, type] = {
    form.__base__: form
    for form in (FALD, VRFALDStar, LSD, QLSD, QLSDPlusPlus, DGLMC, FSGLD, HMC, SGD)
}
