"""Streamed moments against a Gaussian posterior."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fedlangevin.metrics import gaussian_w2
from fedlangevin.potentials.gaussian import GaussianPotential
from fedlangevin.records import Tensors, prefixed
from fedlangevin.runs.evaluation.base import Evaluator
from fedlangevin.samplers import Sampler
from fedlangevin.theory.stationary import stationary_moments


class MomentEvaluator(Evaluator):
    """Compares the chains' moments with those of the exact Gaussian posterior.

    It uses every round after burn-in; thinning decides only what is stored.
    """

    def __init__(self, potential: GaussianPotential) -> None:
        self.potential = potential
        self._sums: Tensors = {}
        self._rounds = 0

    def observe(self, x: Tensor) -> None:
        offset = x - self.potential.mode
        terms = {"first": offset, "norm": offset.square().sum(1), "second": offset.T @ offset}
        self._sums = {name: term + self._sums.get(name, 0) for name, term in terms.items()}
        self._rounds += 1

    def add(self, x: Tensor, statistics: Tensor, potential: Tensor | None) -> Tensors:
        return {"potential": self.potential.pooled().value(x[:, None]).flatten().cpu()}

    def curves(self) -> dict[str, float]:
        return prefixed("average/", self._scores()) if self._rounds else {}

    def results(self, stored: Callable[[str], Tensor]) -> dict[str, float]:
        """Return the final metrics, with standard errors from the spread between the chains."""
        results = self._scores() | {"posterior_trace": float(self.potential.covariance.trace())}
        traces, means = self._sums["norm"] / self._rounds, self._sums["first"] / self._rounds
        results["trace"] = float(traces.mean())
        if len(traces) > 1:
            root = math.sqrt(len(traces))
            results["mse_se"] = float(self._squared_errors().std()) / root
            results["trace_se"] = float(traces.std()) / root
            results["mean_error_se"] = float(means.std(0).norm()) / root
        return results

    def exact_results(self, sampler: Sampler) -> dict[str, float]:
        if (moments := stationary_moments(sampler, self.potential)) is None:
            return {}
        mean, covariance = (moment.to(self._sums["first"]) for moment in moments)
        offset = mean - self.potential.mode
        trace = float(covariance.trace() + offset.square().sum())
        return prefixed("exact_", {"trace": trace} | self._distances(offset, covariance))

    def save(self) -> tuple[Tensors, Any]:
        return self._sums, self._rounds

    def restore(self, tensors: Tensors, numbers: Any, draws: object) -> None:
        self._sums = {name: tensor.to(self.potential.device) for name, tensor in tensors.items()}
        self._rounds = numbers

    def _squared_errors(self) -> Tensor:
        """Return each chain's squared error in its estimate of E‖x − x*‖² = tr Σ*."""
        return (self._sums["norm"] / self._rounds - self.potential.covariance.trace()).square()

    def _scores(self) -> dict[str, float]:
        offset = self._sums["first"].mean(0) / self._rounds
        second = self._sums["second"] / (self._rounds * len(self._sums["first"]))
        distances = self._distances(offset, second - offset.outer(offset))
        return {"mse": float(self._squared_errors().mean()), **distances}

    def _distances(self, offset: Tensor, covariance: Tensor) -> dict[str, float]:
        w2 = gaussian_w2(offset, covariance, torch.zeros_like(offset), self.potential.covariance)
        return {"mean_error": float(offset.norm()), "w2": w2}
