"""The exact posterior of a small logistic regression."""

from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from fedlangevin.errors import InputError
from fedlangevin.models.linear import Logistic
from fedlangevin.potentials.network import NetworkPotential

_LARGEST_DIMENSION = 5
_NODES = 12
_PROPOSAL_FREEDOM = 10


def with_intercept(inputs: Tensor) -> Tensor:
    return F.pad(inputs.cpu().double().flatten(1), (0, 1), value=1.0)


class LogisticPosterior:
    """Gauss–Hermite quadrature about the mode. It shares no arithmetic with the samplers."""

    def __init__(self, potential: NetworkPotential, nodes: int = _NODES) -> None:
        module = potential.predictor.model.module
        is_binary = isinstance(module, Logistic) and module.out_features == 1
        if (
            not is_binary
            or potential.dimension > _LARGEST_DIMENSION
            or len(potential.local) < potential.clients
        ):
            raise InputError(
                "evaluation.reference=exact needs model=logistic with two classes and at most "
                f"{_LARGEST_DIMENSION - 1} features, in one process. Give a run of HMC as the "
                "reference, or evaluation.reference=null."
            )
        examples = potential.data.examples
        signed = with_intercept(examples.inputs) * (2.0 * examples.targets.cpu()[:, None] - 1)
        self._rows, counts = signed.unique(dim=0, return_counts=True)
        self._counts, self._prior_precision = counts.double(), potential.prior_precision
        self.mode, hessian = self._newton()
        self._root = torch.linalg.cholesky(torch.linalg.inv(hessian))
        roots, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(nodes))
        grid = torch.cartesian_prod(*[torch.arange(nodes)] * len(self.mode)).view(
            -1, len(self.mode)
        )
        self._points = self.mode + roots[grid] @ self._root.T
        corrections = weights[grid].log().sum(1) + roots[grid].square().sum(1) / 2
        self._weights = (corrections - self.potential(self._points)).softmax(0)

    @cached_property
    def mean(self) -> Tensor:
        return self._weights @ self._points

    @cached_property
    def std(self) -> Tensor:
        return (self._weights @ (self._points - self.mean).square()).sqrt()

    def potential(self, points: Tensor) -> Tensor:
        losses = [F.softplus(-part @ self._rows.T) @ self._counts for part in points.split(4096)]
        return torch.cat(losses) + self._prior_precision * points.square().sum(1) / 2

    def predict(self, inputs: Tensor) -> Tensor:
        rows, back = with_intercept(inputs).unique(dim=0, return_inverse=True)
        positive = torch.cat(
            [(part @ self._points.T).sigmoid() @ self._weights for part in rows.split(64)]
        )
        return torch.stack([1 - positive, positive], 1)[back]

    def sample(self, count: int, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Independent draws and their U, by rejection from a Student t about the mode.

        Its tails are heavier than the posterior's, and the bound on their ratio is the largest
        among several times `count` proposals.
        """
        d, nu, tries = len(self.mode), _PROPOSAL_FREEDOM, 3 * count
        standard = torch.from_numpy(
            random.standard_normal((tries, d)) / np.sqrt(random.chisquare(nu, (tries, 1)) / nu)
        )
        points = self.mode + standard @ self._root.T
        potentials = self.potential(points)
        log_ratio = (nu + d) / 2 * (standard.square().sum(1) / nu).log1p() - potentials
        accepted = torch.from_numpy(random.random(tries)) < (log_ratio - log_ratio.max()).exp()
        return points[accepted][:count], potentials[accepted][:count]

    def _newton(self) -> tuple[Tensor, Tensor]:
        x = torch.zeros(self._rows.shape[1], dtype=torch.float64)
        prior = self._prior_precision * torch.eye(len(x), dtype=torch.float64)
        for _ in range(50):
            miss = (-self._rows @ x).sigmoid()
            hessian = prior + self._rows.T * (self._counts * miss * (1 - miss)) @ self._rows
            x = x - torch.linalg.solve(hessian, prior @ x - (self._counts * miss) @ self._rows)
        return x, hessian
