"""Programs written against the release of commit 5bac33d, which use its public interface only.

`python tests/released/record.py`, with that commit installed, wrote what they gave there.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import nn

import fedlangevin as fl


def clients():
    source = torch.Generator().manual_seed(0)
    inputs = [torch.randn(size, 4, generator=source) for size in (30, 17, 5)]
    return [(x, (x[:, 0] > 0).long() + (x[:, 1] > 0).long()) for x in inputs]


def network(*middle):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(1)
        return nn.Sequential(nn.Linear(4, 4, bias=False), *middle, nn.Tanh(), nn.Linear(4, 3))


@dataclass(kw_only=True)
class HeavyBall(fl.LangevinSampler):
    """A sampler of the user's own, with a state on every client."""

    batch_size: int = 4

    def setup(self):
        self.x = self.on_every_client(self.x)
        self.velocity = torch.zeros_like(self.x)
        self.optimizer = self.langevin(self.h, self.private_noise)
        self.batches = self.potential.batches(self.seed, self.chains, self.batch_size)

    def step(self):
        self.velocity.lerp_(self.potential.gradient(self.x, self.batches(self.iteration)), 0.5)
        self.descend(self.velocity)
        if self.is_round(self.iteration):
            self.x.copy_(self.federation.average(self.x))

    def is_round(self, iteration):
        return iteration % 2 == 1

    def round_rate(self):
        return 0.5


@dataclass(kw_only=True)
class ClippedFALD(fl.VRFALDStar):
    def gradient(self, batch):
        return super().gradient(batch).clamp(-1, 1)

    def noise(self, x):
        return super().noise(x) / 2


@dataclass(kw_only=True)
class BoxedLSD(fl.LSD):
    def step(self):
        super().step()
        self.x.clamp_(-0.3, 0.3)


@dataclass(kw_only=True)
class CoolingFALD(fl.FALD):
    def setup(self):
        super().setup()
        self.floor = 0.2 * self.h

    def current_step_size(self):
        return max(self.floor, self.h * 0.9**self.iteration)


STEP = {"step_size": 2e-3}
SAMPLERS = {
    "fald": partial(fl.FALD, p_c=0.4, tau=0.5, step_schedule="cyclical", step_period=9, **STEP),
    "periodic": partial(fl.FALD, p_c=0.25, schedule="periodic", temperature=0.5, **STEP),
    "automatic": partial(fl.FALD, p_c=0.4),
    "vr_fald_star": partial(fl.VRFALDStar, p_c=0.4, q_c=0.2, **STEP),
    "sgld": partial(fl.SGLD, batch_size=8, step_schedule="polynomial", step_period=5, **STEP),
    "psgld": partial(fl.PSGLD, batch_size=8, step_size=1e-4),
    "fsgld": partial(fl.FSGLD, local_steps=3, surrogate_steps=10, batch_size=8, **STEP),
    "lsd": partial(fl.LSD, **STEP),
    "hmc": partial(fl.HMC, leapfrog_steps=2, step_size=1e-4),
    "qlsd": partial(fl.QLSD, **STEP),
    "qlsd_pp": partial(fl.QLSDPlusPlus, refresh_every=7, **STEP),
    "dglmc": partial(fl.DGLMC, local_steps=3, **STEP),
    "sgd": partial(fl.SGD, batch_size=8, **STEP),
    "heavy_ball": partial(HeavyBall, **STEP),
    "clipped": partial(ClippedFALD, p_c=0.4, q_c=0.2, **STEP),
    "boxed": partial(BoxedLSD, **STEP),
    "cooling": partial(CoolingFALD, p_c=0.4, **STEP),
}
WARM_STARTS = {
    "federated": partial(fl.FederatedWarmStart, epochs=8, learning_rate=0.05, local_steps=5),
    "pooled": partial(fl.PooledWarmStart, epochs=4, learning_rate=0.05, batch_size=16),
}
CHAINS = [*SAMPLERS, *WARM_STARTS, "dropout", "normalised"]


def chain(name, **options):
    middle = {"dropout": [nn.Dropout(0.2)], "normalised": [nn.BatchNorm1d(4)]}.get(name, [])
    return fl.sample(
        network(*middle),
        clients(),
        SAMPLERS.get(name, SAMPLERS["vr_fald_star"])(),
        warm_start=WARM_STARTS[name]() if name in WARM_STARTS else None,
        prior_variance=0.5,
        chains=2,
        seed=3,
        device="cpu",
        **{"iterations": 23, "burn_in": 4, "thinning": 4} | options,
    )


PATIENTS = "data=table data.file=patients.csv data.target=outcome data.client_column=site"
NETWORK = (
    f"{PATIENTS} model=mlp model.hidden=[3] model.engine=grouped chains=2 device=cpu "
    "run.iterations=60 run.thinning=10 run.checkpoint_every=30 sampler=vr_fald_star "
    "sampler.step_size=1e-4 sampler.q_c=0.1 warm_start.epochs=3 warm_start.cache=null"
)
