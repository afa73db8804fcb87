"""What the numbers of a regression's draw stand for.

A draw is the coefficients of the standardised design, output after output; then the log of the
family's own parameter; then the square root of the sites' spread, whose own log has a tail too
long for a proposal to cover.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from fedlangevin.data.formulas.design import INTERCEPT, Design
from fedlangevin.potentials.families import FAMILIES

_USUAL_STD = 2.5


class Coordinates:
    def __init__(self, design: Design) -> None:
        self.design, self.family = design, FAMILIES[design.family]
        self.outputs, self.features = max(1, len(design.classes) - 1), len(design.features)
        self.coefficients = self.outputs * self.features
        self.has_intercepts = design.formula.group is not None
        self.dimension = self.coefficients + bool(self.family.extra) + self.has_intercepts

    def start(self) -> Tensor:
        x = torch.zeros(self.dimension, dtype=torch.float64)
        x[-1] = 0.7 * self.has_intercepts
        return x

    def predictor(self, matrix: Tensor, offsets: Tensor, x: Tensor) -> Tensor:
        """η without the site's intercept, `[rows, points]`. x is `[points, d]`, or one a row."""
        weights = x[..., : self.coefficients].unflatten(-1, (self.outputs, self.features))
        eta = torch.einsum(
            "nf,kof->nko" if x.ndim == 2 else "nf,nkof->nko",
            matrix,
            weights * self.design.outcome_scale,
        )
        return (
            eta
            if self.outputs > 1
            else eta[..., 0] + (offsets + self.design.outcome_centre)[:, None]
        )

    def extra(self, x: Tensor) -> Tensor:
        """The log of the family's own parameter, in the outcome's units."""
        own = x[..., self.coefficients] if self.family.extra else torch.zeros_like(x[..., 0])
        return own + math.log(self.design.outcome_scale)

    def spread(self, x: Tensor) -> Tensor:
        return x[..., -1].square() * self.design.outcome_scale

    def in_original_units(self, x: Tensor) -> Tensor:
        """The coefficients, the family's own parameter and the spread."""
        weights = x[..., : self.coefficients].unflatten(-1, (self.outputs, self.features))
        matrix, shift = (part.to(x) for part in self._to_original)
        parts = [(weights @ matrix.T + shift).flatten(-2)]
        parts += [self.extra(x).exp()[..., None]] if self.family.extra else []
        return torch.cat(parts + ([self.spread(x)[..., None]] if self.has_intercepts else []), -1)

    def prior(self, x: Tensor, std: float | None, spread_scale: float) -> Tensor:
        """U^0. By default rstanarm's: N(0, 2.5²) on each coefficient of the standardised design,
        and Exponential(1) on the family's own parameter. The spread is half-normal.
        """
        if std is None:
            weights = x[..., : self.coefficients]
            if self.design.family != "gaussian":  # The intercept's prior is about 0, not the data.
                weights = weights + self._to_original[1].to(x).repeat(self.outputs)
            value = (weights / _USUAL_STD).square().sum(-1) / 2
        else:
            value = (self.in_original_units(x)[..., : self.coefficients] / std).square().sum(-1) / 2
        if self.family.extra:
            value = value + x[..., self.coefficients].exp() - x[..., self.coefficients]
        if self.has_intercepts:
            unit = spread_scale * (self.design.outcome_scale if std is None else 1)
            value = value + (self.spread(x) / unit).square() / 2 - x[..., -1].abs().log()
        return value

    def prior_stds(self, std: float | None) -> Tensor:
        """Of the standardised design's coefficients, the intercept's aside."""
        scales = torch.tensor(self.design.scales * self.outputs) / self.design.outcome_scale
        return torch.full_like(scales, _USUAL_STD) if std is None else std * scales

    @cached_property
    def _to_original(self) -> tuple[Tensor, Tensor]:
        design = self.design
        centres, scales = (
            torch.tensor(v, dtype=torch.float64) for v in (design.centres, design.scales)
        )
        is_intercept = torch.tensor([name == INTERCEPT for name in design.features]).double()
        matrix = (1 / scales).diag() - is_intercept.outer(centres / scales)
        return matrix * design.outcome_scale, is_intercept * design.outcome_centre
