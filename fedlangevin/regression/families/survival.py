"""Proportional hazards, with one smooth baseline that all sites share."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from fedlangevin.federation.sums import Added, Summable
from fedlangevin.regression.block import Block, RowChunk
from fedlangevin.regression.design import BASELINE, Design
from fedlangevin.regression.families.base import AtRows
from fedlangevin.regression.families.poisson import Poisson

_DEGREE = 2


class Survival(Poisson):
    """The hazard is exp(η) Σ_l γ_l B_l(t), for B-splines B that stay level after the last knot.

    Its own parameters are the steps of log γ, which is a random walk with mean zero. Given the
    baseline, a row's event is a Poisson count with the row's cumulative hazard as its mean.
    """

    name, link, ratio = "survival", "log hazard", "hazard_ratio"
    shows_intercept = False

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._knots = design.knots.get(BASELINE, [])
        self.extras = (BASELINE,) * (self._knots != []) * (len(self._knots) + _DEGREE - 2)

    def outcome_sums(self, block: Block) -> Summable:
        exposure = np.diff(block.times)[:, 0] @ np.exp(block.offsets)
        return Added([float(block.outcomes.sum()), float(exposure)])

    def prepared(self, block: Block, device: torch.device) -> Any:
        """Evaluate the splines once for each distinct start and end, which many rows share."""
        pairs, places = np.unique(block.times, axis=0, return_inverse=True)
        (_, before), (heights, areas) = map(self._splines, pairs.T)
        return [torch.from_numpy(a).to(device) for a in (heights, areas - before, places.ravel())]

    def at_rows(self, piece: RowChunk, eta: Tensor, extras: Tensor) -> AtRows:
        (heights, areas, places), weights = piece.own, _weights(extras)
        if len(weights) > 1:  # Each site is at a point of its own.
            heights, areas, places = heights[places], areas[places], slice(None)
        hazard, cumulative = (
            (weights @ splines[..., None])[..., 0] if len(weights) > 1 else splines @ weights[0].T
            for splines in (heights, areas)
        )
        log_cumulative = cumulative.clamp(min=1e-100).log()  # A row may end at its start.
        rest = piece.y * (hazard.log() - log_cumulative)[places]
        return AtRows(eta + log_cumulative[places], extras, rest)

    def extras_prior(self, extras: Tensor, is_rstanarm: bool) -> Tensor:
        return extras.square() / 2

    def extras_law(self, is_rstanarm: bool) -> str:
        return "a random walk on the log of the baseline's spline weights" if self.extras else ""

    def reported(self, intercept: Tensor, extras: Tensor) -> dict[str, Tensor]:
        return {}

    def variance(self, mean: Tensor, extras: Tensor) -> Tensor:
        return torch.zeros_like(mean)

    def expected(self, block: Block, eta: Tensor, extras: Tensor) -> Tensor:
        start, end = (self.cumulative_baseline(times, extras) for times in block.times.T)
        return eta.exp() * (end - start)

    def cumulative_baseline(self, times: np.ndarray, extras: Tensor) -> Tensor:
        """Return the cumulative hazard where η is 0, as `[times, points]`."""
        return torch.from_numpy(self._splines(times)[1]).to(extras) @ _weights(extras).T

    def _splines(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each B-spline's height at these times, and its area up to them."""
        from scipy.interpolate import BSpline

        padded = np.pad(self._knots, _DEGREE, mode="edge")
        splines = BSpline(padded, np.eye(len(self.extras) + 1), _DEGREE)
        heights = splines(inside := times.clip(max=self._knots[-1]))
        return heights, splines.antiderivative()(inside) + heights * (times - inside)[:, None]


def _weights(steps: Tensor) -> Tensor:
    """Return the baseline's spline weights γ, from the steps of their centred logarithms."""
    walk = F.pad(steps.cumsum(-1), (1, 0))
    return (walk - walk.mean(-1, keepdim=True)).exp()
