"""Ordered classes, with the cumulative logit: P(y ≤ k) = σ(θ_k − η), as in MASS and ordinal."""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor

from fedlangevin.federation.sums import Summable
from fedlangevin.regression.block import RowChunk
from fedlangevin.regression.design import Design
from fedlangevin.regression.families.base import AtRows
from fedlangevin.regression.families.binomial import Binomial

_LOG_GAP_STD = 1.5
_FAR = 1e4
"""A large number that stands for the infinite thresholds at the two ends."""


class Ordinal(Binomial):
    """The ordinal family, whose own parameters are the gaps between the thresholds.

    The thresholds' mean is minus the intercept.
    """

    name, link = "ordinal", "cumulative logit"
    most_classes, takes_trials, shows_intercept = 50, False, False

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self.extras = tuple(design.classes.values())[1:-1]

    def locate(self, sums: list[Summable]) -> tuple[float, float]:
        return 0.0, 1.0

    def at_rows(self, piece: RowChunk, eta: Tensor, extras: Tensor) -> AtRows:
        """Replace the extras by the thresholds below and above each row's class."""
        thresholds = F.pad(F.pad(_thresholds(extras), (1, 0), value=-_FAR), (0, 1), value=_FAR)
        rows = torch.arange(len(eta), device=eta.device) % len(thresholds)
        classes = piece.y[:, 0].long()
        below, above = thresholds[rows, :, classes], thresholds[rows, :, classes + 1]
        return AtRows(eta, torch.stack([below, above]), (-(below - above).expm1()).log())

    def log_density(self, eta: Tensor, y: Tensor, trials: Tensor, extras: Tensor) -> Tensor:
        return F.logsigmoid(eta - extras[0]) + F.logsigmoid(extras[1] - eta)

    def slopes(
        self, eta: Tensor, y: Tensor, trials: Tensor, extras: Tensor
    ) -> tuple[Tensor, Tensor]:
        lower, higher = (extras[0] - eta).sigmoid(), (eta - extras[1]).sigmoid()
        return lower - higher, lower * (1 - lower) + higher * (1 - higher)

    def extras_prior(self, extras: Tensor, is_rstanarm: bool) -> Tensor:
        return (extras / _LOG_GAP_STD).square() / 2

    def extras_law(self, is_rstanarm: bool) -> str:
        return "log-normal on the gaps between thresholds" if self.extras else ""

    def reported(self, intercept: Tensor, extras: Tensor) -> dict[str, Tensor]:
        names = ("|".join(pair) for pair in pairwise(self.design.classes.values()))
        thresholds = _thresholds(extras) - intercept[..., None]
        return dict(zip(names, thresholds.unbind(-1), strict=True))

    def mean(self, eta: Tensor, extras: Tensor) -> Tensor:
        at_most = (_thresholds(extras) - eta[..., None]).sigmoid()
        return F.pad(F.pad(at_most, (1, 0)), (0, 1), value=1).diff(dim=-1)


def _thresholds(log_gaps: Tensor) -> Tensor:
    from_first = F.pad(log_gaps.exp().cumsum(-1), (1, 0))
    return from_first - from_first.mean(-1, keepdim=True)
