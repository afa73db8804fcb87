"""How `Exact` explores a posterior: by a fitted proposal, or else by whitened HMC."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fedlangevin.config.settings import Record
from fedlangevin.federation.transport import Transport
from fedlangevin.samplers.adaptation.laplace import values_and_gradients

_WIDE_SHARE, _WIDE_SCALE, _WIDE_FREEDOM = 0.1, 1.5, 4
"""The share, scale and degrees of freedom of each component's wide part, for unseen tails."""
_COMPONENTS, _EM_STEPS, _ENOUGH = 4, 8, 600


@dataclass(frozen=True)
class Proposal(Record):
    """A mixture of Student's t distributions that approximates the posterior."""

    shares: Tensor
    centres: Tensor
    roots: Tensor
    """Each component's lower-triangular scale matrix, `[components, d, d]`."""

    @classmethod
    def about(cls, centre: Tensor, root: Tensor) -> "Proposal":
        return cls(centre.new_ones(1), centre[None], root[None])

    def on_host(self) -> "Proposal":
        return Proposal(self.shares.cpu(), self.centres.cpu(), self.roots.cpu())

    @property
    def freedom(self) -> int:
        """The degrees of freedom of each component's main Student's t.

        They grow with d: in many dimensions a normal's points lie on a thin shell, which the t must
        not miss.
        """
        return max(30, 10 * self.centres.shape[1])

    def points(self, key: int, count: int) -> Tensor:
        """Draw `count` points from this key. Every side gets the same, so only the key travels."""
        random, (components, d) = np.random.default_rng(key), self.centres.shape
        which = random.choice(components, count, p=self.shares.cpu().numpy())
        is_wide = random.random(count) < _WIDE_SHARE
        freedom = np.where(is_wide, _WIDE_FREEDOM, self.freedom)
        radii = np.sqrt(freedom / random.chisquare(freedom)) * np.where(is_wide, _WIDE_SCALE, 1)
        points = torch.from_numpy(random.standard_normal((count, d)) * radii[:, None])
        for index, (centre, root) in enumerate(
            zip(self.centres.cpu(), self.roots.cpu(), strict=True)
        ):
            points[which == index] = centre + points[which == index] @ root.T
        return points

    def log_density(self, points: Tensor) -> Tensor:
        return self._by_component(points).logsumexp(0)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the mixture's mean and, approximately, its covariance."""
        mean = self.shares @ self.centres
        between = (self.centres - mean).T * self.shares @ (self.centres - mean)
        return mean, between + torch.einsum("c,cij,ckj->ik", self.shares, self.roots, self.roots)

    def refitted(self, points: Tensor, weights: Tensor) -> "Proposal":
        """Refit to weighted points by EM, shrinking each component towards the last fit.

        The fewer points a component has, the more it is shrunk.
        """
        points, weights = points[weights > 0], weights[weights > 0]
        mean, covariance = self.moments()
        fit = _fitted(points, weights[None], mean, covariance)
        if effective_size(weights) < _COMPONENTS * max(30, points.shape[1] ** 2 / 2):
            return fit
        # EM starts from slices along the direction of the skew, where a funnel widens.
        white = torch.linalg.solve_triangular(fit.roots[0], (points - fit.centres).T, upper=False).T
        order = (white @ ((weights * white.square().sum(1)) @ white)).argsort()
        slices = torch.empty_like(order)
        slices[order] = (weights[order].cumsum(0) * _COMPONENTS).long().clamp(max=_COMPONENTS - 1)
        memberships, (mean, covariance) = (
            torch.nn.functional.one_hot(slices, _COMPONENTS).T,
            fit.moments(),
        )
        for _ in range(_EM_STEPS):
            fit = _fitted(points, weights * memberships, mean, covariance)
            memberships = fit._by_component(points).softmax(0)
        return fit

    def _by_component(self, points: Tensor) -> Tensor:
        d, offsets = points.shape[1], (points - self.centres[:, None]).mT
        squares = torch.linalg.solve_triangular(self.roots, offsets, upper=False).square().sum(1)

        def student(share: float, scale: float, freedom: int) -> Tensor:
            constant = math.lgamma((freedom + d) / 2) - math.lgamma(freedom / 2)
            constant += math.log(share) - d / 2 * math.log(freedom * math.pi * scale**2)
            return constant - (freedom + d) / 2 * (squares / (freedom * scale**2)).log1p()

        both = student(1 - _WIDE_SHARE, 1, self.freedom).logaddexp(
            student(_WIDE_SHARE, _WIDE_SCALE, _WIDE_FREEDOM)
        )
        return (
            both + (self.shares.log() - self.roots.diagonal(dim1=1, dim2=2).log().sum(1))[:, None]
        )


def _fitted(points: Tensor, memberships: Tensor, mean: Tensor, covariance: Tensor) -> Proposal:
    d, shares, centres, roots = len(mean), [], [], []
    for weights in (weights for weights in memberships if weights.sum() > 1e-3):
        size, normalised = effective_size(weights), weights / weights.sum()
        centre = normalised @ points
        spread = (points - centre).T * normalised @ (points - centre)
        shares.append(weights.sum())
        centres.append(mean.lerp(centre, size / (size + d)))
        roots.append(torch.linalg.cholesky(covariance.lerp(spread, size / (size + 5 + d * d / 4))))
    return Proposal(torch.stack(shares) / sum(shares), torch.stack(centres), torch.stack(roots))


def pooled_trials(trials: list[tuple[Proposal, Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Return all trials' points, weighted against their proposals' mean (Cornuet et al., 2012).

    Weights that leave too few points to learn from are flattened, so that a fit moves part of the
    way and does not collapse.
    """
    proposals, parts, values = zip(*trials, strict=True)
    points = torch.cat(parts)
    densities = torch.stack([proposal.log_density(points) for proposal in proposals])
    log_weights = -torch.cat(values) - densities.logsumexp(0)
    for power in (0.85**k for k in range(10)):
        if effective_size(weights := (power * log_weights).softmax(0)) >= _ENOUGH:
            break
    return points, weights


def effective_size(weights: Tensor) -> float:
    return float(weights.sum() ** 2 / weights.square().sum())


def pareto_k(weights: Tensor) -> float:
    """Estimate the shape of the weights' tail (Vehtari et al., 2024). Above 0.7, they mislead."""
    from scipy.stats import genpareto

    largest = weights.sort().values[-int(3 * math.sqrt(len(weights))) - 1 :].numpy()
    excess = largest[1:] - largest[0]
    return (
        float(genpareto.fit(excess / excess.mean(), 0.3, floc=0)[0]) if excess[0] > 0 else math.inf
    )


WALKERS = 128
_ADAPTING, _TARGET_ACCEPTANCE = 25, 0.8
_DURATION, _MOST_LEAPS = math.pi / 2, 32
"""A trajectory's duration, in which a whitened normal forgets its position, and its most steps."""


@dataclass
class Walkers:
    """Parallel HMC chains, whitened by `root`, with the leapfrog step `leap`."""

    clients: Transport
    x: Tensor
    root: Tensor
    leap: float

    def __post_init__(self) -> None:
        self.u, self.g = self._at(self.x)

    def warm_up(self, random: np.random.Generator) -> None:
        """Adapt the step, refit the whitening to the points visited, and adapt the step again."""
        for is_first in (True, False):
            visited = []
            for _ in range(_ADAPTING):
                self.leap *= math.exp(self.step(random) - _TARGET_ACCEPTANCE)
                visited.append(self.x)
            if is_first:
                points, d = torch.cat(visited[_ADAPTING // 3 :]), self.x.shape[1]
                trust = len(points) / (len(points) + 20 * d)
                covariance = (self.root @ self.root.T).lerp(points.T.cov().view(d, d), trust)
                self.root = torch.linalg.cholesky(covariance)

    def step(self, random: np.random.Generator) -> float:
        """Give each walker one trajectory of jittered length. Return the mean acceptance."""
        momentum = torch.from_numpy(random.standard_normal(tuple(self.x.shape)))
        leaps = math.ceil(random.uniform(0.6, 1.4) * min(_DURATION / self.leap, _MOST_LEAPS))
        sizes = self.leap * torch.from_numpy(random.uniform(0.5, 1.2, (len(self.x), 1)))
        x, p, g = self.x, momentum, self.g
        for _ in range(leaps):
            p = p - sizes / 2 * (g @ self.root)
            x = x + sizes * (p @ self.root.T)
            u, g = self._at(x)
            p = p - sizes / 2 * (g @ self.root)
        log_ratio = self.u - u + (momentum.square() - p.square()).sum(1, keepdim=True) / 2
        chance = log_ratio.nan_to_num(nan=-math.inf).clamp(max=0).exp()
        accept = torch.from_numpy(random.random((len(x), 1))) < chance
        self.x, self.u, self.g = (
            new.where(accept, old) for new, old in ((x, self.x), (u, self.u), (g, self.g))
        )
        return float(chance.mean())

    def _at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        sums = self.clients.sum(values_and_gradients, x)[:, 0].cpu()
        return sums[:, :1], sums[:, 1:]
