"""A new sampler in one file: SGLD whose gradient is sent by half of the clients at a time."""

from dataclasses import dataclass

import torch

import fedlangevin


@dataclass(kw_only=True)
class PartialSGLD(fedlangevin.LangevinSampler):
    """x ← x − (h/s) Σ_i B_i ĝ^i(x) + √(2hT) Z, where B_i is 1 with probability s = `share`."""

    share: float = 0.5
    batch_size: int = 8

    def setup(self):
        self.optimizer = self.langevin(self.h)
        self.batches = self.potential.batches(self.seed, self.chains, self.batch_size)

    def step(self):
        gradients = self.potential.gradient(self.x, self.batches(self.iteration))
        uniform = self.private("presence").uniform_like(self.iteration, gradients[..., :1])
        # A vector of zeros is not sent, and so costs no bytes.
        self.descend(self.federation.sum(gradients * (uniform < self.share)) / self.share)


if __name__ == "__main__":
    torch.manual_seed(0)
    x = torch.randn(400, 3)
    y = x @ torch.tensor([1.0, -2.0, 0.0]) + 0.5 * torch.randn(400)
    posterior = fedlangevin.sample(
        torch.nn.Linear(3, 1),
        list(zip(x.chunk(4), y.chunk(4), strict=True)),
        PartialSGLD(step_scale=0.2),
        likelihood=fedlangevin.Gaussian(noise_std=0.5),
    )
    print("Posterior mean:", posterior.samples().mean((0, 1)))
