"""FALD whose own noise makes it differentially private (Wang, Fienberg and Smola, 2015)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fedlangevin.config.settings import BELOW_ONE, POSITIVE, PROBABILITY, setting, values_of
from fedlangevin.data.dataset import digest
from fedlangevin.data.images import crop_and_flip
from fedlangevin.errors import InputError
from fedlangevin.federation.privacy import Steps, epsilon
from fedlangevin.federation.tasks import task
from fedlangevin.kernels.steps import Move
from fedlangevin.networks.potential import NetworkPotential
from fedlangevin.potentials.base import Batch, Potential
from fedlangevin.randomness import Stream, derive, secret_normals, secret_words
from fedlangevin.records import encode
from fedlangevin.samplers.fald import FALD
from fedlangevin.samplers.runtime.federated import LocalChains, ServerState

_OVERFLOW = 1e-15
"""The chance that a batch is longer than there is room for."""


@dataclass(kw_only=True, eq=False)
class PrivateFALD(FALD):
    """FALD with differential privacy for each example. The run's `metrics` have each site's ε.

    FALD with ĝ^i = ∇U^0/b + Σ_j clip_C(∇U^i_j)/q_i, each example being in the sum with
    probability q_i = n/N_i. Against a step's sensitivity γC/q_i, the client's own noise is
    √(2γT(1−τ)) times a normal that the server cannot know.

    It does not target the posterior: an example whose gradient is clipped counts for less.
    """

    tau: float = setting(0.0, BELOW_ONE, "The share of the noise that clients have in common (τ)")
    clip: float = setting(1.0, POSITIVE, "The length to which one example's gradient is cut (C)")
    delta: float = setting(
        1e-5, PROBABILITY, "The probability of failure (δ) at which each site's ε is stated"
    )

    is_private = True

    def __post_init__(self) -> None:
        super().__post_init__()
        is_fixed = not isinstance(self.step_size, str) and self.step_schedule == "constant"
        if not is_fixed or self.temperature in (0, "auto") or self.whiten is True:
            raise InputError(
                "A private run chooses nothing from the data: give sampler.step_size and a "
                "temperature above 0 as numbers, with a constant step and no whitening."
            )

    def client_start(self, potential: Potential, x: Tensor) -> LocalChains:
        if not isinstance(potential, NetworkPotential):
            raise InputError(
                "Only a model's examples can be kept private: use data=sites or arrays."
            )
        if self.plan.privacy is not None:
            self._everything = encode([values_of(self), replace(self.plan, privacy=None)])
        # A simulation's noise follows from the seed, and so protects nothing.
        prior = [digest(v) if isinstance(v, Tensor) else v for v in vars(potential.prior).values()]
        self._secret = derive(0, self.seed, values_of(self), prior, digest(x))
        self._streams.clear()
        return super().client_start(potential, x)

    @task(when_private=True)
    def client_update(self, state: LocalChains, potential: Potential, steps: range) -> None:
        if (privacy := self.plan.privacy) is None:
            return super().client_update(state, potential, steps)
        assert isinstance(potential, NetworkPotential)
        (size,), iterations = potential.local_sizes, self.length.iterations
        step, x = self.mechanism(size, self.plan.clients, self.chains), state.x
        for k in steps:
            privacy.spend(step, iterations - k, iterations)
            # The point is in the key, so whatever the server has changed gives new noise.
            key = privacy.key(self._everything, encode([k, x]))
            gradient = potential.clipped_gradient(x, self._secret_batch(potential, key), self.clip)
            # The gradient is in the noise's key too, in case the server changed it some other way.
            key = privacy.key(key, encode(gradient))
            noise = secret_normals(key, 0, x.numel()).view(x.shape) * math.sqrt(self.private_share)
            shared = self.shared("noise").normal_like(k, x).cpu().double()
            noise += shared * math.sqrt(self.tau / self.plan.clients)
            gamma = self._local_step_size(self.plan.clients)
            # In float64, so that only the finished sum is rounded.
            move = math.sqrt(2 * gamma * self.temperature) * noise - gamma * gradient.cpu().double()
            x.copy_((x.cpu().double() + move).to(x.dtype))
        return None

    def _secret_batch(self, potential: NetworkPotential, key: bytes) -> Batch:
        """Draw a Poisson batch: each example joins each chain's batch by its own secret coin."""
        (size,), network = potential.local_sizes, potential.network
        rate, words = self.rate(size), secret_words(key, 1, self.chains * size)
        is_in = ((words >> np.uint64(11)) * 2.0**-53 < rate).reshape(self.chains, size)
        rows = np.argsort(~is_in, axis=1, kind="stable")[:, : max(1, is_in.sum(1).max())]
        weights = torch.from_numpy(np.take_along_axis(is_in, rows, 1) / rate)
        examples = potential.source.examples(rows.ravel())
        seeds = secret_words(key, 2, self.chains).copy() if network.engine.is_random else None
        inputs = examples.inputs
        if potential.source.data.augment:
            uniforms = (secret_words(key, 3, 3 * rows.size) >> np.uint64(40)) * 2.0**-24
            inputs = crop_and_flip(
                inputs, torch.from_numpy(uniforms).view(-1, 3).float().to(inputs.device)
            )
        by_chain = (
            part.unflatten(0, rows.shape) for part in (network.prepare(inputs), examples.targets)
        )
        return Batch(
            next(by_chain), next(by_chain), weights.to(potential.dtype).to(potential.device), seeds
        )

    def private(self, purpose: str) -> Stream:
        if (key := f"secret {purpose}") not in self._streams:
            self._streams[key] = Stream(self._secret, key, self.plan.clients, self.plan.block)
        return self._streams[key]

    def batches_of(self, potential: Potential) -> Callable[..., Batch]:
        """Return a function from the iteration to a Poisson batch.

        It takes a binomial number of examples, at random, from a larger uniform subset.
        """
        from scipy.stats import binom

        sizes = np.array(potential.local_sizes)[:, None]
        room = int(max(binom.isf(_OVERFLOW, n, self.rate(n)) for n in set(self.plan.sizes)))
        subsets, rates = (
            potential.batches(self._secret, self.chains, room),
            np.vectorize(self.rate)(sizes),
        )

        def batch(k: int) -> Batch:
            drawn = subsets(k)
            width = drawn.weights.shape[1]
            uniforms = self.private("batches").uniform(k, self.chains, 1 + width)
            counts = binom.ppf(uniforms[..., 0], sizes, rates)
            keys = np.where(np.arange(width) < sizes[..., None], uniforms[..., 1:], np.inf)
            is_in = keys.argsort(2).argsort(2) < counts[..., None]
            weights = (is_in / rates[..., None]).swapaxes(0, 1).reshape(-1, width)
            return drawn._replace(weights=torch.from_numpy(weights).to(drawn.weights))

        return batch

    def local_step(
        self, state: LocalChains, potential: Potential, move: Move, batch: Batch
    ) -> None:
        assert isinstance(potential, NetworkPotential)
        move.take(potential.clipped_gradient(state.x, batch, self.clip))

    def rate(self, size: int) -> float:
        """Return the probability q_i that an example of a site of this size is in a batch."""
        return min(1.0, self.batch_size / size)

    def potential_at(self, state: ServerState, iteration: int) -> Tensor:
        """Return NaN, since a private run may not ask the data for U."""
        return torch.full((self.chains,), math.nan, dtype=torch.float64)

    def _local_step_size(self, clients: int) -> float:
        return clients * self.step_scale * float(self.step_size)

    def mechanism(self, size: int, clients: int, steps: int) -> Steps:
        """Return the noise multiplier, sampling rate and count of a site's steps, for its ε."""
        gamma, rate = self._local_step_size(clients), self.rate(size)
        own_share = (1 - self.tau) * max(1, round(self.participation * clients)) / clients
        noise = math.sqrt(2 * gamma * self.temperature * own_share)
        return Steps(noise * rate / (gamma * self.clip), rate, steps)

    def epsilons(self) -> list[float]:
        """Return each site's ε, counting every step of every chain, whether or not it took part."""
        sizes, steps = self.plan.sizes, self.chains * self.length.iterations
        spent = {n: epsilon([self.mechanism(n, len(sizes), steps)], self.delta) for n in set(sizes)}
        return [spent[size] for size in sizes]

    def announcement(self) -> str:
        each = self.epsilons()
        return (
            f"The sites spend ε = {min(each):.3g} to {max(each):.3g} at δ = {self.delta:g}. "
            "Clipping changes the target: the draws are not of the exact posterior."
        )

    def summary(self) -> dict[str, float]:
        each = self.epsilons()
        return {"epsilon": max(each), "delta": self.delta} | {
            f"epsilon_{i}": e for i, e in enumerate(each)
        }
